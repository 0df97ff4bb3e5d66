"""Beside what the tools' own loggers write for the same evaluations."""

import json
import shutil
from pathlib import Path

import cocoex
import ioh
import numpy as np
import pytest
from driving import printed
from editing import objective
from support import first_release, planned, store_with, stored

import orchestrator
from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.problems.problem import GAPS
from benchmarks.trials.trial import Trial
from optimizer.errors import InputError
from orchestrator.export.writing import export
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import load_sweep

pytestmark = pytest.mark.usefixtures("here")


def runs_in(path):
    """Each as rows of numbers. Both formats begin a run with a line of words."""
    runs = []
    for line in Path(path).read_text().splitlines():
        if line[0].isdigit():
            runs[-1].append(line.split())
        else:
            runs.append([])
    return [np.array(rows, float) for rows in runs]


def run_again(cell, trial, objective):
    problem = FAMILIES[cell.problem].build(cell.dim, cell.instance)
    assert len(problem.milestones) == 51  # now, since finding them may take evaluations
    object.__setattr__(problem, "objective", objective)
    limits = {"budget": cell.budget, "target": cell.target}
    Trial(problem, METHODS[cell.optimizer], cell.options, seed=cell.trial_seed(trial), **limits).finish()


def run_times(rows):
    return [rows[rows[:, 2] <= gap, 0].min(initial=np.inf) for gap in GAPS], rows[-1, 0]


@pytest.mark.parametrize("improvements", ["stored", "lacking"])
def test_coco_gets_the_run_times_that_its_own_observer_notes(improvements, caplog):
    flags = {"problem": ["bbob-mixint/f2"], "dim": [5], "instance": [1, 3], "budget": [700], "target": [1e-8]}
    sweep = planned(**flags, trials=2, trace="none")
    folder = stored(Path("out"), sweep)
    if improvements == "lacking":
        shutil.rmtree("out/improvements")
    printed("export", "--format", "coco", "--to", "ours", "--out", folder.root)
    assert ("exact only for the 51 usual targets" in caplog.text) == (improvements == "lacking")

    observer = cocoex.Observer("bbob-mixint", "result_folder: theirs")
    for cell in sweep.cells:
        suite = cocoex.Suite("bbob-mixint", f"instances:{cell.instance}", "dimensions:5 function_indices:2")
        for trial in range(2):
            with suite.get_problem(0, observer) as problem:
                run_again(cell, trial, problem)
    places = Path("ours/elitist-cmawm"), Path("exdata/theirs")
    ours, theirs = ([run_times(rows) for rows in runs_in(p / "data_f2/bbobexp_f2_DIM5.dat")] for p in places)
    assert ours == theirs and len(ours) == 4
    assert len({(place / "bbobexp_f2.info").read_text().splitlines()[2] for place in places}) == 1


@pytest.mark.parametrize("instance", [1, 3, 52])
def test_ioh_gets_what_its_own_logger_notes(instance):
    sweep = planned(problem=["pbo/f2"], dim=[20], instance=[instance], budget=[150], trials=3, trace="none")
    (place,) = export(store_with(Path("out"), sweep, part_size=2), sweep, "ioh", Path("ours"))
    problem = ioh.get_problem(2, instance, 20, problem_class=ioh.ProblemClass.PBO)
    problem.attach_logger(logger := ioh.logger.Analyzer(root=".", folder_name="theirs"))
    for trial in range(3):
        run_again(sweep.cells[0], trial, lambda x: -problem(x.astype(int).tolist()))
        problem.reset()
    logger.close()

    def read(place):
        described = json.loads(next(place.glob("*.json")).read_text())
        (scenario,) = described["scenarios"]
        rows = [
            (r[:, 0].tolist(), np.maximum.accumulate(r[:, 1]).tolist())
            for r in runs_in(place / scenario["path"])
        ]
        ends = [
            (run["instance"], run["evals"], run["best"]["evals"], run["best"]["y"])
            for run in scenario["runs"]
        ]
        return described["function_id"], described["maximization"], rows, ends

    assert read(place) == read(Path("theirs"))


def test_for_ioh_all_instances_of_bbob_share_their_optimum():
    sweep = planned(problem=["bbob-mixint/f1"], dim=[5], instance=[1, 2, 3], trials=1, trace="none")
    export(store_with(Path("out"), sweep), sweep, "ioh", Path("to"))
    runs = runs_in(*Path("to").rglob("*.dat"))
    assert len(runs) == 3 and all(rows[-2, 1] > 1e-10 >= rows[-1, 1] >= 0 for rows in runs)


def test_a_trial_without_a_feasible_point_is_exported_as_a_miss(caplog):
    objective("return 0", keywords="constraints=lambda x: [1]")
    sweep = planned(problem=["obj.py:problem"], budget=[5], trials=2)
    export(store_with(Path("out"), sweep), sweep, "ioh", Path("to"))
    assert [rows.tolist() for rows in runs_in(*Path("to").rglob("*.dat"))] == [
        [[1, 1e300]]
    ] * 2 and "lack" not in caplog.text


@pytest.mark.parametrize("lost", [[], ["full-traces"], ["full-traces", "traces"]])
def test_the_first_format_gives_what_it_has_and_says_what_it_lacks(lost, caplog):
    folder = first_release(Path("out"))
    for name in lost:
        shutil.rmtree(folder.root / name)
    export(Store(folder), load_sweep(folder), "ioh", Path("to"))
    runs = [
        rows for path in sorted(Path("to").rglob("*.dat"), key=lambda p: p.name) for rows in runs_in(path)
    ]
    trials = orchestrator.load("out").trials.dropna(subset="best_f")
    assert [rows[-1].tolist() for rows in runs] == trials[["evaluations", "best_f"]].to_numpy().tolist()
    assert all(rows[0, 0] == 1 and (np.diff(rows[:, 1]) <= 0).all() for rows in runs)
    assert ("stored by marginlab 0.1" in caplog.text) == bool(lost) and "missing or failed" in caplog.text


def test_only_our_own_export_is_replaced():
    sweep = planned(problem=["onemax"], trials=1, optimizer=["cga", "pbil"])
    store = store_with(Path("out"), sweep)
    assert export(store, sweep, "ioh", Path("to")) == export(store, sweep, "ioh", Path("to"))
    Path("other/pbil").mkdir(parents=True)
    with pytest.raises(InputError, match="pbil exists and"):
        export(store, sweep, "ioh", Path("other"))
    with pytest.raises(InputError, match="use --format ioh"):
        export(store, sweep, "coco", Path("other"))
    assert list(Path("other").rglob("*")) == [Path("other/pbil")]
