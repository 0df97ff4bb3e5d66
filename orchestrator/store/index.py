"""An in-memory index of where each stored trial of one dataset lies, built from the footers of its Parquet files.

`parts` explains *parts* and *spans*.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Flags, Integers
from orchestrator.grouping import join, offsets_of
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, Ids, id_numbers
from orchestrator.store import files, parts
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.parts import Part

_TRIAL_BITS = 32


class Ranges(NamedTuple):
    """Ranges of trials to look up: `first[i] <= trial < stop[i]` of the cell `ids[i]`."""

    ids: Ids
    first: Integers
    stop: Integers

    @classmethod
    def of_cells(cls, cells: Cells) -> "Ranges":
        return cls(cells.ids, np.zeros(len(cells), np.int64), cells.trials)

    @classmethod
    def one(cls, cell_id: str, trials: range) -> "Ranges":
        return cls(id_numbers([cell_id]), np.array([trials.start]), np.array([trials.stop]))

    @classmethod
    def of_cell(cls, cell: Cell) -> "Ranges":
        return cls.one(cell.id, range(cell.trials))


class Found(NamedTuple):
    """The stored pieces of some `Ranges`, in the order of the ranges and then of the trials."""

    owner: Integers  # the position of the range that it belongs to
    first: Integers
    stop: Integers
    span: Integers  # the position in the index of the span that holds it

    def take(self, rows: Any) -> "Found":
        return Found(*(column[rows] for column in self))


class Index:
    """A snapshot of a dataset. It gives each trial once, even if two parts hold it."""

    def __init__(self, folder: Folder, dataset: Dataset, earlier: "Index | None" = None) -> None:
        """Read the dataset's footers, except those that an `earlier` index has read and that have not changed."""
        known = {part.path: part for part in earlier.parts} if earlier else {}
        subfolders = sorted(parts.subfolders(folder.root / dataset))
        self.parts: list[Part] = [
            part for subfolder in subfolders for part in _parts_in(folder, subfolder, known)
        ]

        spans = np.concatenate([np.empty(0, parts.SPAN), *(part.spans for part in self.parts)])
        sizes = np.array([len(part.spans) for part in self.parts], np.int64)
        rows_before = offsets_of(spans["rows"])
        order = np.lexsort((-spans["stop"], spans["first"], spans["cell"]))
        self.spans = spans[order]
        self.part = np.repeat(np.arange(len(sizes), dtype=np.int32), sizes)[order]
        self.position = (order - offsets_of(sizes)[self.part]).astype(np.int32)  # among its part's spans
        self.first_row = rows_before[order] - rows_before[offsets_of(sizes)[self.part]]
        self._cell = np.ascontiguousarray(self.spans["cell"])

        # Where spans overlap, a span counts only from where its cell's earlier spans end.
        base = np.cumsum(np.append(False, self._cell[1:] != self._cell[:-1])[: len(spans)]) << _TRIAL_BITS
        reached = np.append(0, np.maximum.accumulate(base + self.spans["stop"]))[:-1]
        self._first_new = np.maximum(self.spans["first"], reached - base).astype(np.int32)

    def find(self, wanted: Ranges) -> Found:
        owner, span = join(wanted.ids, self._cell)
        first = np.maximum(self._first_new[span], wanted.first[owner])
        stop = np.minimum(self.spans["stop"][span], wanted.stop[owner])
        return Found(owner, first, stop, span).take(first < stop)

    def count(self, wanted: Ranges) -> Integers:
        """Return how many trials of each range are stored."""
        found = self.find(wanted)
        return np.bincount(found.owner, found.stop - found.first, len(wanted.ids)).astype(np.int64)

    def has_any(self, ids: Ids) -> Flags:
        return np.searchsorted(self._cell, ids) < np.searchsorted(self._cell, ids, "right")

    def formats(self, found: Found) -> Integers:
        return np.array([part.format for part in self.parts], np.int64)[self.part[found.span]]

    def is_whole(self, found: Found) -> Flags:
        """Return whether each found piece is all of its span."""
        spans = self.spans[found.span]
        return (found.first == spans["first"]) & (found.stop == spans["stop"])


def _parts_in(folder: Folder, subfolder: Path, known: dict[Path, Part]) -> list[Part]:
    """Return a subfolder's readable parts, without those that a merged one replaces."""
    found = []
    reached = 0
    names = parts.names_in(subfolder)
    for name in names:
        stop = parts.numbers_in(name).stop
        if stop > reached:
            path = subfolder / name
            try:
                found.append(parts.read_footer(path, known.get(path)))
                reached = stop
            except FileNotFoundError:
                if parts.names_in(subfolder) != names:  # it was merged into another meanwhile
                    return _parts_in(folder, subfolder, known)
            except files.Unreadable as error:
                folder.report(error)
    return found
