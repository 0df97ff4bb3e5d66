import re
import shutil
import subprocess
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from support import planned, store_with

import orchestrator
from benchmarks.trials.trace import SCALARS, Trace
from optimizer.errors import InputError
from orchestrator.plan.cells import Cells
from orchestrator.report.latex import latex
from orchestrator.report.page import write_page
from orchestrator.report.style import panels
from orchestrator.report.sweep_page import sweep_page
from orchestrator.report.text import Table
from orchestrator.report.trace_figure import draw_trace
from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store

UNKNOWN_OPTIMUM = """
from benchmarks import Problem
from optimizer import Real, Space

def make(dim):
    return Problem(objective=lambda x: float(x @ x) - 5, space=Space([Real(-1, 2)] * dim))

class Still:
    def __init__(self, space, x0, label=""):
        self.ask, self.tell = lambda: x0, lambda x, f: None
"""


def html_of(store, sweep):
    return write_page(sweep_page(store, sweep), store.folder.root / "page").read_text()


def headings(html):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", html)


@pytest.fixture(scope="module")
def swept(tmp_path_factory):
    options = {"alpha": ["0.3/N", "1/N"], "p_target": [0.1, 0.1818]}
    sweep = planned(problem=["sphere-int"], dim=[4, 6], trials=4, budget=["500*N"], seed=7, options=options)
    return store_with(tmp_path_factory.mktemp("swept"), sweep), sweep


def prose(page):
    return " ".join(block for block in page.blocks if isinstance(block, str))


def test_a_full_report_opens_with_the_answer_and_needs_no_other_file(swept):
    html, files = html_of(*swept), swept[0].folder.root / "page"
    assert headings(html)[:3] == ["What was run", "The answer", "Verdicts"] and "Sensitivity" in headings(
        html
    )
    opening = html.partition("<img")[0]
    for fact in (
        "elitist-cmawm",
        "500*N",
        "1e-10",
        "seed 7",
        f"marginlab {orchestrator.__version__}",
        "ranks first",
    ):
        assert fact in opening
    assert "default setting was not run" not in html and re.search(r"[0-3] of 3 other settings", html)
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', html))
    for ending in ("pdf", "png", "csv"):
        assert len(list(files.glob(f"*.{ending}"))) == html.count("<img")
    assert (
        all(len(pd.read_csv(path)) for path in files.glob("*.csv")) and (files / "table-cells.tex").exists()
    )
    drawn, cells = pd.read_csv(files / "scaling.csv"), orchestrator.load(swept[0].folder.root).cells
    assert sorted(drawn.y[np.isfinite(drawn.y)]) == pytest.approx(sorted(cells.ert.dropna()))


def test_a_notebook_gets_the_figures_and_keeps_its_style(swept):
    with mpl.rc_context({"font.size": 20}):
        figures = orchestrator.load(swept[0].folder.root).figures(only={"dim": 4, "p_target": [0.1]})
        assert mpl.rcParams["font.size"] == 20
    assert [panel.get_title() for panel in figures["convergence"].axes] == ["sphere-int, N = 4"]
    assert len(figures["convergence"].axes[0].lines) == 2
    assert max(figures[name].get_figwidth() for name in ("convergence", "traces-1", "ecdf-solved")) <= 3.5


@pytest.mark.parametrize("words", ["alpha=1/N p_target=0.1", "p_target=0.10,alpha=1.0/n"])
def test_the_baseline_is_what_the_others_are_compared_with(swept, words):
    page = sweep_page(*swept, words, {"dim": ["6"]})
    (table,) = [block for block in page.blocks if getattr(block, "name", "") == "comparisons"]
    assert [row[2] for row in table.rows] == ["alpha=1/N p_target=0.1"] * 3 and "the baseline" in prose(page)


@pytest.mark.parametrize(
    ("baseline", "only", "cause"),
    [
        ("elitist-cmawm", {}, "fits several"),
        ("cmawm", {}, "none of the configurations: 'alpha=0.3/N"),
        (None, {"alfa": ["1/N"]}, "alpha"),
        (None, {"dim": ["5"]}, "there are 4, 6"),
    ],
)
def test_words_that_pick_nothing_are_refused(swept, baseline, only, cause):
    with pytest.raises(InputError, match=cause):
        sweep_page(*swept, baseline, only)


def test_a_stalled_variant_squashes_no_other(tmp_path):
    sweep = planned(
        problem=["sphere-int"], dim=[4], trials=4, budget=[50_000], optimizer=["elitist-cmawm", "random"]
    )
    (picture,) = [
        p for p in sweep_page(store_with(tmp_path, sweep), sweep).pictures if p.name == "convergence"
    ]
    assert picture.figure.axes[0].get_xlim()[1] < 2000 and "past the right edge" in picture.caption
    assert max(x for _, _, x, *_ in picture.figure.numbers) == 50_000


@pytest.mark.parametrize(("count", "has_markers"), [(3, True), (11, False)])
def test_a_legend_has_markers_only_if_the_curves_do(tmp_path, count, has_markers):
    alphas = [0.01 * (1 + k) for k in range(count)]
    sweep = planned(problem=["sphere-int"], dim=[4], trials=2, options={"alpha": alphas})
    (figure,) = [
        p.figure for p in sweep_page(store_with(tmp_path, sweep), sweep).pictures if p.name == "convergence"
    ]
    lines = [*figure.axes[0].lines, *figure.legends[0].get_lines()]
    assert {line.get_marker() != "" for line in lines} == {has_markers}


def test_a_distribution_says_what_it_covers_and_ends_at_the_budget(here):
    (here / "mine.py").write_text(UNKNOWN_OPTIMUM)
    sweep = planned(problem=["mine.py:make", "onemax"], dim=[20], trials=6, budget=[150])
    page = sweep_page(store_with(here / "out", sweep), sweep)
    pictures = {picture.name: picture for picture in page.pictures}
    assert "of onemax. That is 1 of 2 problems" in pictures[
        "ecdf-targets"
    ].caption and "one configuration" in prose(page)
    assert max(x for _, _, x, *_ in pictures["ecdf-solved"].figure.numbers) == 150


def test_latex_keeps_text_as_text(tmp_path):
    texts = [r"\input{x} 50% $a_b$ & #1 ~^", '[1] *<|>"', "a--b α·∞\n"]
    source = latex(Table(["name", "f"], [[text, "-1.5e-05"] for text in texts]))
    assert r"\textbackslash{}input\{x\} 50\% \$a\_b\$ \& \#1" in source and "$-$1.5e-05" in source
    if not shutil.which("pdflatex"):
        pytest.skip("compiling it needs pdflatex")
    (tmp_path / "t.tex").write_text(rf"\documentclass{{article}}\begin{{document}}{source}\end{{document}}")
    assert subprocess.run(["pdflatex", "-halt-on-error", "t.tex"], cwd=tmp_path, input=b"").returncode == 0


@pytest.mark.parametrize("done", [0, 1, 3])
def test_an_unfinished_sweep_without_successes_counts_what_is_missing(tmp_path, done):
    sweep = planned(problem=["sphere-int"], trials=5, budget=[20], optimizer=["elitist-cmawm", "cmawm"])
    if done:
        store_with(tmp_path, replace(sweep, cells=Cells.of([replace(sweep.cells[0], trials=done)])))
    assert f"{10 - done} trials missing" in html_of(Store(Folder(tmp_path)), sweep)


def test_an_unknown_optimum_is_compared_by_best_value_and_text_stays_text(here):
    (here / "mine.py").write_text(UNKNOWN_OPTIMUM)
    optimizers, labels = ["elitist-cmawm", "mine.py:Still"], {"label": ["<b>", r"$\nope$"]}
    sweep = planned(
        name="<script>",
        problem=["mine.py:make"],
        dim=[2, 3],
        optimizer=optimizers,
        options=labels,
        trials=8,
        budget=[60],
    )
    html = html_of(store_with(here / "out", sweep), sweep)
    assert (
        "best f median" in html
        and "Worse (2 of 2): “Still" in html
        and "Expected running time" not in headings(html)
    )
    assert "<b>" not in html and "<script>" not in html and "label=&lt;b&gt;" in html


def test_a_gap_that_rounding_makes_negative_keeps_the_log_axis():
    rows = np.ones((3, len(SCALARS) + 2))
    rows[:, 0] = [1, 2, 3]
    rows[:, SCALARS.index("violation")] = np.nan
    rows[:, SCALARS.index("f_mean")] = 80 + np.array([100, 1e-4, -1e-12])
    figure, axes = panels([""] * 4, [])
    draw_trace(figure, axes, Trace(rows), 80.0, "r")
    np.testing.assert_allclose(axes[0].lines[0].get_ydata(), [2, -4, -np.inf])
