site_name: marginlab
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # it would come from the network
extra_css: [site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
markdown_extensions: [tables, fenced_code]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            show_signature: false
            members_order: source
            filters: ["!^_", "!^(axis|value)$"]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - To study optimizers:
      [tutorial.md, sweeps.md, problems.md, algorithms.md, variants.md, peers.md, mlflow.md, analysis.md, tuning.md,
       history.md, cluster.md, format.md, reuse.md]
  - To solve a problem: [library.md, choosing.md, auto.md, constraints.md, parallel.md, optuna.md]
  - Reference: [glossary.md, api.md]
  - About the project: [paper.md, study.md, published-variants.md, speed.md, contributing.md]
