"""Evaluates a user's objective again at stored points, to detect a change in an input that marginlab cannot see.

A check of one cell has two parts. It repeats the first evaluations of a stored trial, which come out the
same even if the objective draws from the generators that each trial seeds. And it evaluates the best
points of one or two trials, twice each, which shows whether the objective agrees with itself.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from optimizer.arrays import Flags, Floats, Integers
from orchestrator.execution.messages import Done, Job
from orchestrator.execution.processor import other_processor
from orchestrator.execution.scheduler import Runner
from orchestrator.grouping import first_rows
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Dataset
from orchestrator.store.gaps import BITS, Gaps
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store

SECONDS = 0.5  # that the checks of a sweep may take, beyond those that `choose` must make
MAX_PROBLEMS = 16  # that are checked beyond those
MIN_STEPS = 2  # evaluations at the start of a trial
MAX_STEPS = 6
MAX_STEPS_ON_OUR_PROBLEMS = 200  # where only the optimizer is the user's
NOISE_FACTOR = 100  # a difference of so many times the spread of repeated values is no noise
ROUNDING = 1e-6  # relative to the largest value, on another kind of processor

_TRIALS_READ = 64
_CHEAP_SECONDS = 0.01  # for one evaluation


class Finding(Enum):
    """The result of one cell's check, for `freshness`."""

    SAME = auto()
    CHANGED = auto()
    NOISY = auto()  # the objective disagrees with itself, and the stored values are within its noise
    FAILED = auto()


class _Values(NamedTuple):
    start: Floats  # the best value after each of a trial's first evaluations
    points: Floats  # repeat × point × (value, violation); NaN for a point that cannot be rebuilt
    made_by: str | None


@dataclass(frozen=True)
class _CheckPlan:
    trial: int
    steps: int
    points: list[str]  # as JSON
    stored: _Values


def choose(store: Store, cells: Cells, origin: Integers, will_grow: Flags) -> Integers:
    """Return the rows to check, among cells that each stand for one problem.

    They include one of each origin, and all that will get further trials. Others follow while they are cheap.
    """
    is_chosen = will_grow.copy()
    shuffled = np.random.default_rng(0).permutation(len(cells))
    is_chosen[shuffled[first_rows(origin[shuffled])]] = True
    others = shuffled[~is_chosen[shuffled]][:MAX_PROBLEMS]
    costs = [_seconds_per_evaluation(_stored_trials(store, cell)) for cell in cells.take(others)]
    is_chosen[others[2 * MAX_STEPS * np.cumsum(costs) <= SECONDS]] = True
    return np.flatnonzero(is_chosen)


def reevaluate(store: Store, cells: Cells, sweep: Sweep, attempts: Sequence[Runner]) -> list[Finding]:
    """Check each cell. One that seems to have changed is checked again, by each further runner in turn."""
    checks = [_plan_check(store, cell, SECONDS / len(cells)) for cell in cells]
    findings = [Finding.FAILED if check else Finding.SAME for check in checks]
    observed: list[list[_Values]] = [[] for _ in checks]
    for run in attempts:
        suspect = {
            row: check
            for row, check in enumerate(checks)
            if check and findings[row] in (Finding.CHANGED, Finding.FAILED)
        }
        if not suspect:
            break
        for row, values in _observe(cells, suspect, sweep, run):
            observed[row].append(values)
            findings[row] = _judge(suspect[row].stored, observed[row])
    return findings


def _stored_trials(store: Store, cell: Cell) -> list[dict[str, Any]]:
    """Return some of the cell's first trials that evaluated anything."""
    found = store.index(Dataset.TRIALS).find(Ranges.one(cell.id, range(2**31 - 1)))
    first = int(found.first[0]) if len(found.first) else 0
    columns = ["trial", "evaluations", "seconds", "best_f", "best_x", "violation", "made_by"]
    rows = store.trials(Ranges.one(cell.id, range(first, first + _TRIALS_READ)), columns)[1].to_pylist()
    return [row for row in rows if row["evaluations"]]


def _seconds_per_evaluation(trials: list[dict[str, Any]]) -> float:
    return sum(row["seconds"] for row in trials) / max(sum(row["evaluations"] for row in trials), 1)


def _plan_check(store: Store, cell: Cell, seconds: float) -> _CheckPlan | None:
    trials = _stored_trials(store, cell)
    if not trials:
        return None
    first = trials[0]
    cost = _seconds_per_evaluation(trials)
    most = MAX_STEPS if cell.problem_code else MAX_STEPS_ON_OUR_PROBLEMS
    steps = min(max(int(seconds / max(cost, 1e-9)), MIN_STEPS), most, first["evaluations"])
    start = np.empty(0)
    if store.has(Dataset.IMPROVEMENTS, cell.id, first["trial"]):
        improvements = store.trace(cell.id, first["trial"], Dataset.IMPROVEMENTS)
        start = _best_so_far(improvements, steps)

    # The worst come first, since an optimum of zero stays zero under many changes.
    usable = [row for row in trials if math.isfinite(row["violation"] or row["best_f"])]
    usable.sort(key=lambda row: -row["best_f"])
    ends = list({row["best_x"]: row for row in usable[:1] + usable[-1:]}.values())
    count = 2 if cost < _CHEAP_SECONDS else 1
    ends = ends[:count] if cell.problem_code else []
    values = np.array([[row["best_f"], row["violation"] or 0.0] for row in ends]).reshape(1, -1, 2)
    points = [row["best_x"] for row in ends]
    return _CheckPlan(first["trial"], steps, points, _Values(start, values, first["made_by"]))


def _observe(
    cells: Cells, checks: dict[int, _CheckPlan], sweep: Sweep, run: Runner
) -> Iterator[tuple[int, _Values]]:
    """Run the checks of the cells in some rows, and yield the values of those that do not fail."""
    rows = list(checks)
    trials = np.array([check.trial for check in checks.values()])
    datasets = np.full(len(rows), BITS[Dataset.TRIALS] | BITS[Dataset.IMPROVEMENTS])
    job = Job(
        cells.take(rows),
        Gaps(np.arange(len(rows)), trials, trials + 1, datasets),
        "none",
        sweep.timeout,
        sweep.needs,
        stop_after=np.array([check.steps for check in checks.values()]),
        points=[2 * check.points for check in checks.values()],
    )
    for batch, done in run(job):
        if not (isinstance(done, Done) and done.values):
            continue
        outcomes, improvements = (
            pq.read_table(pa.BufferReader(done.parts[dataset]))
            for dataset in (Dataset.TRIALS, Dataset.IMPROVEMENTS)
        )
        for position, values in done.values.items():
            row = rows[batch.rows[position]]
            own = improvements.filter(pc.equal(improvements["cell_id"], batch.job.cells[position].id))
            points = np.array(values).reshape(2, len(checks[row].points), 2)
            yield row, _Values(_best_so_far(own, checks[row].steps), points, outcomes["made_by"][0].as_py())


def _best_so_far(improvements: pa.Table | None, steps: int) -> Floats:
    if improvements is None:
        return np.full(steps, np.inf)
    latest = np.searchsorted(improvements["evaluations"].to_numpy(), np.arange(1, steps + 1), "right")
    return np.append(np.inf, improvements["f_best"].to_numpy())[latest]


def _judge(stored: _Values, observed: list[_Values]) -> Finding:
    tolerance = 0.0
    if other_processor(stored.made_by, observed[-1].made_by):
        every = np.concatenate([stored.start, stored.points.ravel()])
        tolerance = ROUNDING * np.abs(every[np.isfinite(every)]).max(initial=0)

    starts = np.array([own.start[: len(stored.start)] for own in observed])
    start_offset = _distance(starts[-1], stored.start)
    points = np.concatenate([own.points for own in observed])
    points_offset = _distance(observed[-1].points, stored.points)
    if start_offset > max(tolerance, NOISE_FACTOR * _distance(starts, starts[:, np.newaxis])):
        return Finding.CHANGED
    # Noise biases a best value without limit, so those values count only if they repeat.
    if points_offset > tolerance and _distance(points, points[0]) <= tolerance:
        return Finding.CHANGED
    return Finding.NOISY if max(start_offset, points_offset) > tolerance else Finding.SAME


def _distance(first: Floats, second: Floats) -> float:
    """Return the largest difference. Equal infinities have none, and NaN stands for a value that is not known."""
    with np.errstate(invalid="ignore", over="ignore"):
        return float(np.nanmax(np.abs(first - second), initial=0))
