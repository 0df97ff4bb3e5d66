"""A benchmark of the check that a user's stored trials are still valid, before a sweep reuses them."""

import statistics

from benchmarks.speed.command import measured_program, scratch
from benchmarks.speed.scoring import Scores

_PROBLEM = """
from benchmarks import Problem
from optimizer import Integer, Real, Variant

def bowl(dim):
    return Problem(lambda x: x @ x, [Real(-1, 2), Integer(-3, 9)] * (dim // 2), f_optimum=0)

class Halved(Variant):
    def margin(self):
        self.alpha = 0.5 / self.n
        Variant.margin(self)
"""
_COMMAND = "from orchestrator.cli import main; main()"
_WITHOUT_THE_CHECK = (
    "from orchestrator.execution.freshness import Matching; Matching.reevaluate = lambda *_: None; "
)


def with_the_check(scores: Scores) -> None:
    """Time the rerun of a finished sweep of a cheap objective with and without the check, by the median of five."""
    with scratch() as folder:
        (file := folder / "mine.py").write_text(_PROBLEM)
        arguments = [
            "run",
            "--problem",
            f"{file}:bowl",
            "--dim",
            "4,10",
            "--trials",
            "10",
            "--out",
            str(folder / "out"),
        ]
        arguments += ["--optimizer", f"elitist-cmawm,cmawm,{file}:Halved", "--budget", "1000"]
        programs = [["-c", prefix + _COMMAND, *arguments] for prefix in (_WITHOUT_THE_CHECK, "")]
        measured_program(programs[1])
        rounds = [[measured_program(program).seconds for program in programs] for _ in range(5)]
    without, checked = map(statistics.median, zip(*rounds, strict=True))
    scores.show("without the check", without, "s")
    scores.show("with it", checked / without, "×", most=2)
