"""A large sweep in MLflow. The budgets are made small here, so that a dozen cells are many."""

import dataclasses
import re
import shutil
from pathlib import Path

import pandas as pd
import pytest
from driving import Tracked, printed, results
from support import planned, send, stored

import orchestrator
from orchestrator.tracking import selection

OUT = Path("marginlab-results")
ALPHAS = [f"{k / 10:g}/N" for k in range(1, 13)]


@pytest.fixture(autouse=True)
def _small_budget(here, monkeypatch):
    budget = dataclasses.replace(
        selection.DEFAULT_DATABASE, full_cells=4, featured_cells=3, points=18 * 12 * 5
    )
    monkeypatch.setattr(selection, "DEFAULT_DATABASE", budget)
    monkeypatch.setattr(selection, "FEW_PICTURES", 0)


def synced(**flags):
    sweep = planned(
        **{"name": "s", "problem": ["sphere-int"], "dim": [4], "trials": 9, "options": {"alpha": ALPHAS}}
        | flags
    )
    send(stored(OUT, sweep))
    return sweep, Tracked("s")


def by_alpha(tracked, kind="cell"):
    return {run.info.run_name.removeprefix("alpha=").partition(",")[0]: run for run in tracked.runs(kind)}


def test_every_cell_keeps_its_run_and_names_and_the_notable_ones_keep_all():
    sweep, tracked = synced()
    runs = by_alpha(tracked)
    costs = dict(zip(ALPHAS, (row["ert"] for row in results()), strict=True))
    featured = {min(costs, key=costs.get), "1/N", max(costs, key=costs.get)}
    lengths = {alpha: len(tracked.history(run, "trace/sigma")) for alpha, run in runs.items()}
    assert {alpha for alpha in ALPHAS if lengths[alpha] != 5} == featured == by_alpha(tracked, "trial").keys()
    assert len({(frozenset(run.data.params), frozenset(run.data.metrics)) for run in runs.values()}) == 1
    assert "at most 5 points" in selection.Policy.of(sweep, True).describe(sweep)

    alpha = next(alpha for alpha in ALPHAS if alpha not in featured)
    thinned = tracked.history(runs[alpha], "trace/sigma")
    printed("sync", "--only", f"alpha={alpha}")
    printed("sync")
    full = tracked.history(runs[alpha], "trace/sigma")
    assert set(thinned) < set(full) and len(full) > 40 and thinned[-1] == full[-1]
    assert by_alpha(tracked, "trial").keys() == {*featured, alpha}


def test_artifacts_are_served_from_the_store_also_after_a_move(here, monkeypatch):
    sweep, _ = synced(trial_runs=0)
    assert not any(path.is_file() for path in (OUT / "artifacts").rglob("*"))
    (here / "new 100%").mkdir()
    shutil.move(OUT, here / "new 100%")
    monkeypatch.chdir("new 100%")
    printed("sync")
    tracked = Tracked("s")
    run = by_alpha(tracked)["0.5/N"]
    tracked.client.log_text(run.info.run_id, "mine", "notes.txt")
    listed = [file.path for file in tracked.client.list_artifacts(run.info.run_id)]
    assert listed == ["notes.txt", "sweep", "traces.parquet", "trials.parquet"]
    cell = sweep.cells[4]
    assert pd.read_parquet(tracked.download(run, "trials.parquet")).trial_id.tolist() == [
        cell.trial_id(k) for k in range(9)
    ]
    expected = pd.concat([orchestrator.load().trace(cell.trial_id(k)) for k in range(9)], ignore_index=True)
    pd.testing.assert_frame_equal(pd.read_parquet(tracked.download(run, "traces.parquet")), expected)
    assert "0.5/N" in (tracked.download(run, "") / "sweep/sweep.toml").read_text()


def test_past_the_limit_only_notable_cells_get_runs_until_more_are_asked_for(monkeypatch):
    monkeypatch.setattr(selection, "MAX_CELL_RUNS", 8)
    monkeypatch.setattr(selection, "NOTABLE_CELLS", 5)
    sweep, tracked = synced()
    shown = by_alpha(tracked).keys()
    assert len(shown) == 5 and "1/N" in shown and re.search(r"not yet in MLflow +0", printed("status"))
    other = next(cell for cell in sweep.cells if cell.written["alpha"] not in shown)
    printed("sync", "--only", f"cell_id={other.id}")
    printed("sync")
    tracked.assert_each_run_once(cells=6, trials=4)

    _, tracked = synced(trial_runs=2)
    tracked.assert_each_run_once(cells=12, trials=24)
