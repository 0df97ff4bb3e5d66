"""Reads the stored outcomes of trials into arrays, which every analysis starts from: of a sweep, and of one cell."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from optimizer.arrays import Flags, Floats, Integers
from orchestrator.grouping import group_sums, offsets_of, ranges
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store


@dataclass(frozen=True, eq=False)
class Outcomes:
    """An entry for each trial that finished. Trials that failed are neither successes nor misses."""

    trial: Integers
    success: Flags
    evaluations: Integers
    best_f: Floats
    violation: Floats  # of the best point; NaN without constraints
    seconds: Floats

    def columns(self, rows: Any) -> dict[str, Any]:
        return {name: getattr(self, name)[rows] for name in _DTYPES}


_DTYPES = {
    "trial": np.int32,
    "success": bool,
    "evaluations": np.int64,
    "best_f": float,
    "violation": float,
    "seconds": float,
}


@dataclass(frozen=True, eq=False)
class CellResults(Outcomes):
    """The outcomes of one cell's trials."""

    cell: Cell
    targets_reached: float  # the share of the problem's milestones, over all the trials
    failures: dict[int, str]
    read_milestones: Callable[[], Integers]  # they are large, and seldom needed

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def missing(self) -> int:
        return self.cell.trials - len(self) - len(self.failures)

    def scalars(self, trial: int) -> dict[str, float]:
        row = int(np.searchsorted(self.trial, trial))
        names = [
            name
            for name in _DTYPES
            if name != "trial" and (name != "success" or self.cell.target is not None)
        ]
        return {name: float(getattr(self, name)[row]) for name in names}


@dataclass(frozen=True, eq=False)
class SweepResults(Outcomes):
    """The outcomes of many cells, one after another. Iterating gives each cell's own."""

    cells: Cells
    offsets: Integers  # cell i has the entries offsets[i] : offsets[i + 1]
    targets_reached: Floats  # for each cell
    failures: dict[int, dict[int, str]]  # by the cell's row and the trial's number
    read_milestones: Callable[[Cell], Integers]

    def __len__(self) -> int:
        return len(self.cells)

    def __iter__(self) -> Iterator[CellResults]:
        offsets = self.offsets.tolist()
        for row, cell in enumerate(self.cells):
            yield CellResults(
                **self.columns(slice(offsets[row], offsets[row + 1])),
                cell=cell,
                targets_reached=float(self.targets_reached[row]),
                failures=self.failures.get(row, {}),
                read_milestones=functools.partial(self.read_milestones, cell),
            )

    def take(self, rows: Integers) -> "SweepResults":
        if np.array_equal(rows, np.arange(len(self))):
            return self
        return replace(
            self,
            **self.columns(self.entries_of(rows)),
            cells=self.cells.take(rows),
            offsets=offsets_of(self.counts[rows]),
            targets_reached=self.targets_reached[rows],
            failures={new: self.failures[rows[new]] for new in np.flatnonzero(self.failed[rows]).tolist()},
        )

    def entries_of(self, rows: Integers) -> Integers:
        """Return the positions of these cells' trials in the arrays of outcomes."""
        return ranges(self.offsets[rows], self.counts[rows])

    # The next properties have an entry for each cell.

    @cached_property
    def counts(self) -> Integers:
        return np.diff(self.offsets)

    @cached_property
    def successes(self) -> Integers:
        return group_sums(self.success, self.offsets)

    @cached_property
    def failed(self) -> Integers:
        failed = np.zeros(len(self), np.int64)
        failed[list(self.failures)] = list(map(len, self.failures.values()))
        return failed

    @property
    def missing(self) -> Integers:
        return self.cells.trials - self.counts - self.failed

    @cached_property
    def has_target(self) -> Flags:
        return self.cells.by_template(lambda cell: cell.target is not None, bool)

    @cached_property
    def instance(self) -> Integers:
        """The instance, or zero for a problem without instances."""
        return self.cells.by_template(lambda cell: cell.instance or 0, np.int64)

    @cached_property
    def optimum(self) -> Floats:
        """The least value, or zero where it is unknown, so that a gap is then the value itself."""
        return self.cells.by_template(lambda cell: cell.f_optimum or 0, float)


def read_results(store: Store, cells: Cells, with_targets: bool = True) -> SweepResults:
    """Read the cells' outcomes in one pass. Counting the targets reached takes most of the time."""
    # Each planned trial has a slot, so the parts can be read in any order.
    starts = offsets_of(cells.trials)
    columns = {name: np.zeros(starts[-1], dtype) for name, dtype in _DTYPES.items()}
    is_stored = np.zeros(starts[-1], bool)
    reached = np.zeros(len(cells))
    targets = np.zeros(len(cells))
    names = [*_DTYPES, "reached_at"] if with_targets else list(_DTYPES)
    for owner, piece in store.read(Dataset.TRIALS, Ranges.of_cells(cells), names):
        table = tables.conformed(piece, names)
        slots = starts[owner] + table["trial"].to_numpy()
        is_stored[slots] = True
        for name, values in columns.items():
            values[slots] = (table[name].fill_null(False) if name == "success" else table[name]).to_numpy()
        if with_targets:
            lists = table["reached_at"].combine_chunks()
            sizes = lists.value_lengths().to_numpy()
            np.add.at(targets, owner, sizes.astype(float))
            np.add.at(
                reached, owner, group_sums(lists.flatten().to_numpy() > 0, offsets_of(sizes)).astype(float)
            )
    if not is_stored.all():
        columns = {name: values[is_stored] for name, values in columns.items()}
        starts = offsets_of(group_sums(is_stored, starts))
    return SweepResults(
        **columns,
        cells=cells,
        offsets=starts,
        targets_reached=np.divide(reached, targets, out=np.full(len(cells), np.nan), where=targets > 0),
        failures=store.failures.among(cells),
        read_milestones=functools.partial(_read_milestones, store),
    )


def _read_milestones(store: Store, cell: Cell) -> Integers:
    """Return for each trial and target value the evaluation that first reached it, or 0."""
    column = store.trials_of(cell, ["trial", "reached_at"])["reached_at"].combine_chunks()
    values = column.flatten().to_numpy()
    return values.reshape(len(column), len(values) // max(len(column), 1))
