import re
from dataclasses import replace

import pytest
from support import planned, stored

from orchestrator.report.page import write_page
from orchestrator.report.sweep_page import sweep_page
from orchestrator.store.folder import Folder

UNKNOWN_OPTIMUM = """
from benchmarks import Problem
from optimizer import Real, Space

def make(dim):
    return Problem(objective=lambda x: float(x @ x) - 5, space=Space([Real(-1, 2)] * dim))

class Still:
    def __init__(self, space, x0, label=""):
        self.ask, self.tell = lambda: x0, lambda x, f: None
"""


def html_of(folder, sweep):
    return write_page(sweep_page(folder, sweep), folder.root / "page").read_text()


def headings(html):
    return re.findall(r"<h2[^>]*>(.*?)</h2>", html)


def test_a_full_report_needs_no_other_file(tmp_path):
    options = {"alpha": ["0.3/N", "1/N"], "ties": ["success", "failure"]}
    sweep = planned(problem=["sphere-int"], dim=[4, 6], trials=4, options=options)
    html = html_of(stored(tmp_path, sweep), sweep)
    assert headings(html) == [
        "Cells",
        "Convergence",
        "Run-time distributions",
        "Scaling with N",
        "Expected running time",
        "Comparisons",
        "Sensitivity",
    ]
    assert all(link.startswith(("data:", "#")) for link in re.findall(r'(?:src|href)="([^"]*)', html))
    assert (
        len(list(tmp_path.glob("page/*.pdf"))) == len(list(tmp_path.glob("page/*.png"))) == html.count("<img")
    )


@pytest.mark.parametrize("done", [0, 1, 3])
def test_an_unfinished_sweep_without_successes_counts_what_is_missing(tmp_path, done):
    sweep = planned(problem=["sphere-int"], trials=5, budget=[20], optimizer=["elitist-cmawm", "cmawm"])
    if done:
        stored(tmp_path, replace(sweep, cells=(replace(sweep.cells[0], trials=done),)))
    assert f"{10 - done} trials missing" in html_of(Folder(tmp_path), sweep)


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
    html = html_of(stored(here / "out", sweep), sweep)
    assert "best f median" in html and "A is better" in html and "Expected running time" not in headings(html)
    assert "<b>" not in html and "<script>" not in html and "label=&lt;b&gt;" in html
