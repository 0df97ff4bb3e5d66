"""Reruns some stored trials for `freshness`, to see whether changed software still gives the same results."""

import itertools
import logging
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Done, Job
from orchestrator.execution.processor import other_processor
from orchestrator.execution.scheduler import Runner
from orchestrator.grouping import members
from orchestrator.plan import limits
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.gaps import BITS, Gaps
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Piece, Store
from orchestrator.usercode.watching import Seen

log = logging.getLogger(__name__)

# A cell's first trials are rerun for this share of its stored time, within the next two limits.
SHARE = 0.02
MIN_SECONDS = 0.25
MAX_TRIALS = 200
# Its longest trial, which exercises the most code, is cut short after this long. Without a trace only a
# trial's end can be compared, so its quickest trial then runs in full instead.
LONGEST_SECONDS = 30.0


class SpotCheck(NamedTuple):
    """The result of one cell's spot check."""

    difference: str | None  # why the cell failed the check, or None if it passed
    seen: Seen  # the files that the user's code read and wrote meanwhile


class _Rerun(NamedTuple):
    row: int
    first: int
    stop: int
    stop_after: int  # evaluations, or 0 for whole trials


def spot_check(store: Store, inputs: Inputs, cells: Cells, sweep: Sweep, run: Runner) -> list[SpotCheck]:
    """Check each of these cells by running a few of its stored trials again."""
    reruns = list(_choose(store, cells))
    checks = [SpotCheck("no trial is left to check", Seen())] * len(cells)
    for rerun in reruns:
        checks[rerun.row] = SpotCheck(None, Seen())
    row, first, stop, stop_after = np.array(reruns, np.int64).reshape(-1, 4).T
    datasets = np.full(len(row), BITS[Dataset.TRIALS] | BITS[Dataset.TRACES])
    gaps = Gaps(np.arange(len(row)), first, stop, datasets)
    explanations: set[str] = set()
    for batch, done in run(Job(cells.take(row), gaps, "thinned", sweep.timeout, sweep.needs, stop_after)):
        if isinstance(done, Done):
            for position, difference in enumerate(_differences(store, inputs, batch, done, explanations)):
                cell = row[batch.rows[position]]
                earlier, seen = checks[cell]
                for positions, more in done.seen:
                    seen = seen.union(more) if position in positions else seen
                checks[cell] = SpotCheck(earlier or difference, seen)
    for explanation in sorted(explanations):
        log.warning(
            "some trials came out differently, which proves nothing: %s. Their stored results are kept",
            explanation,
        )
    return checks


def _choose(store: Store, cells: Cells) -> Iterator[_Rerun]:
    # Trials past the sweep's count would be reused by a later one, so they are checked too.
    every_trial = Ranges.of_cells(cells)._replace(stop=np.full(len(cells), limits.TRIALS_IN_CELL))
    owner, stored = store.trials(every_trial, ["trial", "seconds", "evaluations"])
    columns = [column.to_numpy() for column in stored.columns]
    for positions in members(owner):
        row = int(owner[positions[0]])
        trial, seconds, evaluations = (column[positions] for column in columns)
        affordable = np.cumsum(seconds) <= max(SHARE * seconds.sum(), MIN_SECONDS)
        count = min(int(np.sum(affordable & (trial - trial[0] == np.arange(len(trial))))), MAX_TRIALS)
        if count:
            yield _Rerun(row, trial[0], trial[0] + count, 0)
        extra = int(np.argmax(evaluations))
        stop_after = 0
        if seconds[extra] > LONGEST_SECONDS:
            if store.has(Dataset.TRACES, cells[row].id, trial[extra]):
                stop_after = max(int(evaluations[extra] * LONGEST_SECONDS / seconds[extra]), 10)
            else:
                extra = int(np.argmin(seconds))
        if extra >= count:
            yield _Rerun(row, trial[extra], trial[extra] + 1, stop_after)


def _differences(
    store: Store, inputs: Inputs, batch: Batch, done: Done, explanations: set[str]
) -> Iterator[str | None]:
    """Yield for each of the batch's cells that ran how its trials differ from the stored ones, or None.

    A difference that another processor explains does not count, and its cause is added to `explanations`.
    """
    assert batch.job.stop_after is not None
    errors = {failure.cell_id: f"a trial now fails ({failure.error})" for failure in done.failures}
    disagreement = inputs.disagreement(done)
    new = {dataset: pq.read_table(pa.BufferReader(content)) for dataset, content in done.parts.items()}
    for position, first, stop, _ in zip(*batch.job.gaps.split(done.count)[0], strict=True):
        cell_id = batch.job.cells[position].id
        if known := errors.get(cell_id) or disagreement:
            yield known
            continue
        wanted = Ranges.one(cell_id, range(first, stop))
        outcomes, traces = (
            _rows_of(new[dataset], cell_id, first, stop) for dataset in (Dataset.TRIALS, Dataset.TRACES)
        )
        stored = store.trials(wanted, ["trial", "made_by", *tables.REPRODUCIBLE])[1]
        differing = _trials_with_other_traces(store.read(Dataset.TRACES, wanted), traces)
        difference = "they now take other steps"
        if not batch.job.stop_after[position] and (ended := _trials_with_other_outcomes(stored, outcomes)):
            differing |= ended
            difference = "they now end differently"
        if not differing:
            yield None
            continue
        made_by = dict(zip(stored["trial"].to_pylist(), stored["made_by"].to_pylist(), strict=True))
        causes = [other_processor(made_by.get(trial), outcomes["made_by"][0].as_py()) for trial in differing]
        if all(causes):
            explanations.update(filter(None, causes))
            yield None
        else:
            yield difference


def _trials_with_other_outcomes(stored: pa.Table, new: pa.Table) -> set[int]:
    """Return the numbers of the trials whose outcomes differ."""
    then, now = (table.select(["trial", *tables.REPRODUCIBLE]).to_pylist() for table in (stored, new))
    return {(old or row)["trial"] for old, row in itertools.zip_longest(then, now) if old != row}


def _rows_of(table: pa.Table, cell_id: str, first: int, stop: int) -> pa.Table:
    trial = table["trial"].to_numpy()
    return table.filter(pc.equal(table["cell_id"], cell_id).to_numpy() & (first <= trial) & (trial < stop))


def _trials_with_other_traces(pieces: Iterable[Piece], new: pa.Table) -> set[int]:
    """Return the numbers of the trials whose traces differ in a stored value, at an evaluation that both have."""
    differing = set()
    for _, stored in pieces:
        places: Any = [
            np.rec.fromarrays([t["trial"].to_numpy(), t["evaluations"].to_numpy()]) for t in (stored, new)
        ]
        _, first, second = np.intersect1d(places[0], places[1], assume_unique=True, return_indices=True)
        if len(first):
            then, now = (
                tables.as_trace(table.drop_columns(list(tables.own_columns(table.column_names)))).rows[rows]
                for table, rows in ((stored, first), (new, second))
            )
            trials = stored["trial"].to_numpy()[first]
            if then.shape == now.shape:
                trials = trials[~np.all((then == now) | np.isnan(then), axis=1)]
            differing |= set(trials.tolist())
    return differing
