"""The default of `minimize`. docs/auto.md says what each of its ideas is worth.

compiled    `schedule` has `climb`, `population` and `jumps` take turns, with a `memory` of points; `crawl` ends a climb
in Python   `guide` adds a `model` and scripts, by `turns`, and `overlap` adds pending points
scripts     `descent`, `local_search` and `roughness` are generators that ask for values; they work with `tangents`
"""
