"""Sweeps of many cells: their table, the order of their trials, and their analysis."""

import json
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from driving import printed
from hypothesis import given
from hypothesis import strategies as st
from support import InProcess, invented, planned, run_here, store_with, stored, together

import orchestrator
from benchmarks.trials.trial import Trial
from orchestrator.analysis import rows, shortlist
from orchestrator.api import sweeping
from orchestrator.execution import freshness, worker
from orchestrator.execution.backlog import Backlog
from orchestrator.execution.messages import Ended, Job
from orchestrator.grouping import group_quartiles, offsets_of
from orchestrator.plan.cell import Cell
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.report.sweep_page import sweep_page
from orchestrator.store import footprint
from orchestrator.store.folder import Folder
from orchestrator.store.gaps import find_gaps
from orchestrator.store.reader import Store

RANGES = {"alpha": {"low": "0.2/N", "high": "2/N", "log": True}, "p_target": {"low": 0.1, "high": 0.3}}


def sampled(samples, **flags):
    return planned(
        **{"problem": ["sphere-int"], "dim": [4], "trials": 2, "samples": samples, "options": RANGES} | flags
    )


def test_the_tables_ids_and_options_are_those_of_each_cell_alone():
    options = RANGES | {
        "population": {"low": 4, "high": 40, "integer": True},
        "constraint_handling": ["ranking", "active"],
    }
    sweep = sampled(16, optimizer=["elitist-cmawm", "cmawm"], dim=[6, 9], options=options)
    assert [cell.id for cell in sweep.cells] == [Cell(**cell.as_dict()).id for cell in sweep.cells]
    assert len(sweep.cells) == 2 * (32 + 16) and len(sweep.cells.templates) == 4
    derived = planned(problem=["onemax"], optimizer=["cmawm"], options={"population": [4, 8]}).cells
    assert [cell.options["alpha"] for cell in derived] == [1 / 40, 1 / 80]


def test_ids_are_those_that_format_2_gave():
    """The reference sweep's first and last cell, as commit 37c6030 stored them."""
    cells = plan(Request(Path(orchestrator.__file__).parent / "sweeps/reference.toml")).cells
    assert (cells[0].id, cells[-1].id) == ("3883ee4004938598", "e4b6196d1bfc1642")


@given(st.lists(st.lists(st.floats(-1e9, 1e9) | st.just(np.nan), max_size=6), min_size=1, max_size=8))
def test_quartiles_by_group_are_numpys(groups):
    known = [[value for value in group if not np.isnan(value)] for group in groups]
    expected = [np.quantile(own, [0.25, 0.5, 0.75]) if own else [np.nan] * 3 for own in known]
    found = group_quartiles(np.array([*sum(groups, [])], float), offsets_of(list(map(len, groups))))  # noqa: RUF017
    np.testing.assert_array_equal(found.T, expected)


def batches_in_order(sweep, seconds_of, tmp_path):
    gaps = find_gaps(Store(Folder(tmp_path)), sweep.cells, "none")
    backlog = Backlog(Job(sweep.cells, gaps, "none", None, sweep.needs))
    while backlog:
        batch = backlog.take(2, 1)
        sizes = batch.gaps.stop - batch.gaps.first
        costs = np.array(list(map(seconds_of, batch.job.cells)))
        backlog.measure(batch.gaps, costs * sizes)
        yield from zip(np.repeat(costs, sizes), [batch] * sizes.sum(), strict=True)


@pytest.mark.parametrize(
    ("flags", "is_slow"),
    [
        ({"dim": [4, 6, 8], "samples": 200}, lambda cell: cell.dim == 6),
        ({"samples": 1000}, lambda cell: cell.options["p_target"] > 0.275),
        ({"samples": 20, "trials": 60}, lambda cell: cell.sample == 17),
    ],
    ids=["a dimension", "a range of an option", "one cell"],
)
def test_slow_cells_start_first_and_quick_ones_share_batches(tmp_path, flags, is_slow):
    sweep = sampled(**flags)
    costs, batches = zip(
        *batches_in_order(sweep, lambda cell: 0.3 if is_slow(cell) else 0.001, tmp_path), strict=True
    )
    slow = np.flatnonzero(np.array(costs) == 0.3)
    assert len(costs) == sweep.trials and slow[-1] < len(slow) + 0.1 * sweep.trials
    assert max(len(batch.rows) for batch in set(batches)) > 4


class Crashing(InProcess):
    def __init__(self, trial_id):
        super().__init__()
        self.trial_id = trial_id
        self.tasks = 0

    def receive(self, timeout):
        self.tasks += 1
        job = self.waiting[0].job
        ids = (
            cell.trial_id(k)
            for cell, first, stop in zip(job.cells, *job.gaps[1:3], strict=True)
            for k in range(first, stop)
        )
        if self.trial_id in ids:
            return [(self.waiting.pop(0), Ended("its worker process died"))]
        return super().receive(timeout)


def test_a_trial_that_kills_its_worker_is_found_among_many_cells_in_few_tasks(tmp_path):
    sweep = sampled(500, budget=[5], trace="none")
    cluster = Crashing(sweep.cells[333].trial_id(1))
    run_here(tmp_path, sweep, cluster=cluster)
    trials = orchestrator.load(tmp_path).trials
    assert len(trials) == 1000 and trials.trial_id[trials.error.notna()].tolist() == [cluster.trial_id]
    assert cluster.tasks < 150


@pytest.mark.parametrize("changes_trials", [False, True])
def test_of_many_unverified_cells_a_sample_decides(tmp_path, monkeypatch, changes_trials):
    sweep = sampled(60, budget=[30])
    before = run_here(tmp_path, sweep).cells.ids
    monkeypatch.setattr(freshness, "CHECKED_CELLS", 5)
    monkeypatch.setattr("orchestrator.execution.inputs.source_digest", lambda: "edited")
    monkeypatch.setattr(worker, "SOURCE", "edited")
    if changes_trials:
        monkeypatch.setattr(
            "optimizer.engine.margin.initial_spread", lambda domain, start, sigma: 0.5 * start.spread
        )
    with mock.patch.object(Trial, "finish", autospec=True, side_effect=Trial.finish) as finish:
        after = run_here(tmp_path, sweep).cells.ids
        run_here(tmp_path, sweep)
    assert finish.call_count == 5 * 2 + (120 if changes_trials else 0)
    assert np.isin(after, before).tolist() == [not changes_trials] * 60


def test_a_shortlist_keeps_the_ranks_and_verdicts_of_the_whole_field(tmp_path, monkeypatch):
    sweep = sampled(24, problem=["sphere-int", "onemax"], trials=6, budget=[300], trace="none")
    store = store_with(tmp_path, sweep)

    def ranking():
        page = sweep_page(store, sweep)
        return page, next(block for block in page.blocks if getattr(block, "name", "") == "ranking").rows

    _, whole = ranking()
    monkeypatch.setattr(shortlist, "MAX_CONFIGURATIONS", 10)
    monkeypatch.setattr(shortlist, "BEST_KEPT", 5)
    page, short = ranking()
    assert 5 <= len(short) <= 7 and [row[:7] for row in short[:5]] == [row[:7] for row in whole[:5]]
    assert "All 24 configurations are ranked" in page.warnings[0]
    assert any("among 24" in block for block in page.blocks if isinstance(block, str))


def test_a_shortlist_keeps_the_leader_of_the_last_of_many_problems(monkeypatch):
    sweep = planned(problem=["sphere-int"], dim=[4, 5, 6, 7], trials=3, options={"alpha": [0.1, 0.2, 0.3]})
    cost = {0.1: 10, 0.2: 20, 0.3: 30}
    results = together(
        [
            invented(
                cell, 5 if (cell.dim, cell.options["alpha"]) == (7, 0.3) else cost[cell.options["alpha"]]
            )
            for cell in sweep.cells
        ]
    )
    monkeypatch.setattr(shortlist, "MAX_CONFIGURATIONS", 2)
    monkeypatch.setattr(shortlist, "BEST_KEPT", 1)
    kept = shortlist.shortlist(results, sweep.labels, sweep.labels.configuration_codes, None)
    assert {cell.options["alpha"] for cell in sweep.cells.take(kept.rows)} == {0.1, 0.3}


def test_tables_are_the_same_when_they_are_made_in_pieces(here, monkeypatch):
    sweep = planned(
        problem=["sphere-int"], dim=[2, 30], optimizer=["cmawm", "elitist-cmawm"], budget=[400], trials=3
    )
    stored(here / "marginlab-results", sweep)
    whole = orchestrator.load()
    expected = whole.cells, whole.trials
    monkeypatch.setattr(rows.in_lists, "__defaults__", (1,))
    monkeypatch.setattr(rows, "_TRIALS_AT_A_TIME", 4)
    monkeypatch.setattr(sweeping, "_LONGEST_TABLE", 3)
    monkeypatch.setattr(sweeping, "_ROWS_SHOWN", 2)
    pd.testing.assert_frame_equal(orchestrator.load().cells, expected[0])
    pd.testing.assert_frame_equal(orchestrator.load().trials, expected[1])
    assert (
        printed("results").count("sphere-int") == 2
        and len(json.loads(printed("results", "--format", "json"))) == 4
    )


@pytest.mark.parametrize("trace", ["none", "thinned", "full"])
def test_the_estimate_of_disk_space_is_about_right(tmp_path, trace):
    sweep = planned(problem=["sphere-int", "ellipsoid-onemax"], trials=60, trace=trace)
    least, usual = footprint.bytes_to_store(
        sweep.cells, find_gaps(Store(Folder(tmp_path)), sweep.cells, trace)
    )
    stored(tmp_path, sweep)
    size = sum(path.stat().st_size for path in tmp_path.glob("*/*/*.parquet"))
    assert least < size and 1 / 3 < usual / size < 3
