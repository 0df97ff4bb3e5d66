"""Finds the trials of a sweep that the store lacks, and which of their datasets are missing. Only those are run."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks.trials.trace import TraceLevel
from optimizer.arrays import Integers
from orchestrator.grouping import offsets_of
from orchestrator.plan.cells import Cells
from orchestrator.store.folder import DATASETS, Dataset
from orchestrator.store.index import Found, Ranges
from orchestrator.store.reader import Store

BITS = {dataset: 1 << bit for bit, dataset in enumerate(DATASETS["full"])}


class Gaps(NamedTuple):
    """Ranges of consecutive trials that lack the same datasets. Only those datasets are written, so no row is
    doubled.
    """

    row: Integers  # of the cell in its table
    first: Integers
    stop: Integers
    datasets: Integers  # a sum of `BITS`

    @property
    def trials(self) -> int:
        return int((self.stop - self.first).sum())

    def take(self, rows: Any) -> "Gaps":
        return Gaps(*(column[rows] for column in self))

    def split(self, count: int) -> tuple["Gaps", "Gaps"]:
        """Return the first `count` trials, and the others."""
        cut = np.clip(self.first + count - offsets_of(self.stop - self.first)[:-1], self.first, self.stop)
        return self._replace(stop=cut).take(self.first < cut), self._replace(first=cut).take(cut < self.stop)

    @classmethod
    def concatenate(cls, *tables: "Gaps") -> "Gaps":
        return cls(*map(np.concatenate, zip(*tables, strict=True)))


def find_gaps(store: Store, cells: Cells, trace: TraceLevel) -> Gaps:
    """Return the trials of these cells that lack any dataset of this trace level."""
    wanted = Ranges.of_cells(cells)
    stored = [(dataset, store.index(dataset).find(wanted)) for dataset in DATASETS[trace]]
    # Format 1 had no improvements, and its trials do not run again for those alone.
    trials = stored[0][1]
    first_format = trials.take(store.index(Dataset.TRIALS).formats(trials) == 1)

    # All cells' trials are laid end to end on one axis, which is cut wherever a stored stretch begins or ends.
    starts = offsets_of(cells.trials)
    ends = (starts[found.owner] + end for _, found in stored for end in (found.first, found.stop))
    cuts = np.unique(np.concatenate([starts, *ends]))

    def is_within(found: Found) -> Any:
        begun = np.searchsorted(starts[found.owner] + found.first, cuts[:-1], "right")
        return begun > np.searchsorted(starts[found.owner] + found.stop, cuts[:-1], "right")

    lacking = np.sum([BITS[dataset] * ~is_within(found) for dataset, found in stored], axis=0)
    lacking[(lacking == BITS[Dataset.IMPROVEMENTS]) & is_within(first_format)] = 0

    row = np.searchsorted(starts, cuts[:-1], "right") - 1
    firsts = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(lacking, prepend=-1) != 0))
    row = row[firsts]
    stops = np.append(cuts[firsts[1:]], cuts[-1:])[: len(row)]
    gaps = Gaps(row, cuts[firsts] - starts[row], stops - starts[row], lacking[firsts])
    return gaps.take(gaps.datasets > 0)
