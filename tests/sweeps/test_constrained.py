"""Constraints in a sweep: only feasible points count, and the violation shows."""

from pathlib import Path

import numpy as np
import pytest
from driving import Tracked, printed, results
from support import planned, send, stored

import orchestrator
from optimizer.errors import InputError
from orchestrator.plan.narrowing import narrowed

OUT = Path("marginlab-results")
PROBLEMS = """
from benchmarks import Problem
from optimizer import Integer, Real

def both(dim, limit=2.0):
    space = [Real(-5, 5)] * (dim - 1) + [Integer(-3, 3)]
    def objective(x):
        assert x[0] >= 1
        return x @ x, [limit - x[1]]
    return Problem(objective, space, f_optimum=5, constraints=lambda x: [1 - x[0]])

impossible = Problem(sum, [Integer(0, 3)] * 2, f_optimum=0, constraints=lambda x: [1 + x[0]])
"""


@pytest.fixture
def swept(here, monkeypatch):
    monkeypatch.setattr("optimizer.driver.search._MAX_CHECKS", 300)
    (here / "mine.py").write_text(PROBLEMS)

    def run(**flags):
        common = {"name": "s", "trials": 3, "budget": [3000], "optimizer": ["auto", "elitist-cmawm"]}
        folder = stored(OUT, planned(**common | flags))
        send(folder)
        printed("report")
        printed("export", "--format", "ioh", "--to", "exported")
        return orchestrator.load(), (OUT / "reports/s/report.html").read_text()

    return run


def test_only_feasible_points_count_and_traces_show_the_violation(swept):
    loaded, page = swept(problem=["mine.py:both"], dim=[3], params={"limit": [2.0, 6.0]}, target=[1e-4])
    met, unmet = (trials for _, trials in loaded.trials.groupby("params.limit"))
    assert (
        (met.violation == 0).all() and (met.best_f >= 5).all() and met[met.optimizer == "auto"].success.all()
    )
    assert np.allclose(unmet.violation, 1) and unmet.best_f.isna().all() and not unmet.success.any()
    assert sorted(loaded.cells.feasible) == [0, 0, 3, 3] and "6 trials found no feasible point" in page
    for trial in loaded.trials.itertuples():
        trace = loaded.trace(trial.trial_id)
        assert (np.isfinite(trace.f_best) == (trace.violation == 0)).all()
        assert trace.evaluations.is_unique and trace.evaluations.iloc[-1] == trial.evaluations
    assert "least violation" in [axes.get_title() for axes in loaded.figures()["traces-1"].axes]
    tracked = Tracked("s")
    for run in tracked.runs("cell"):
        is_met = run.data.params["limit"] == "2.0"
        assert tracked.history(run, "trace/violation")[-1][1] == pytest.approx(0 if is_met else 1)
        assert ("f_median" in run.data.metrics, run.data.metrics["feasible"]) == (is_met, 3 * is_met)


def test_known_constraints_that_nothing_meets_are_a_result(swept):
    loaded, _ = swept(problem=["mine.py:impossible"])
    assert set(zip(loaded.trials.stop_reason, loaded.trials.evaluations, strict=True)) == {("infeasible", 0)}
    assert "0/3" in printed("results") and {row["violation"] for row in results("--per-trial")} == {1}
    assert "violation" in printed("results", "--per-trial")
    printed("replay", loaded.trials.trial_id[0])
    assert "no trial there has a feasible, finite value" in printed("sensitivity")


def test_a_star_names_a_whole_suite():
    names = {cell.problem for cell in planned(problem=["Design/*", "onemax"]).cells}
    assert len(names) == 16 and "design/spring" in names
    assert len(narrowed(planned(problem=["design/*", "onemax"]).cells, {"problem": "design/*"})) == 15


def test_an_option_that_one_optimizer_refuses_names_it():
    with pytest.raises(InputError, match=r"'active'.*for auto on onemax"):
        planned(
            problem=["onemax"],
            optimizer=["elitist-cmawm", "auto"],
            options={"constraint_handling": ["active"]},
        )
