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
    """Ranges of consecutive trials that lack the same datasets. A rerun writes only those, so nothing is
    stored twice.
    """

    row: Integers  # the cell's index in its `Cells`
    first: Integers
    stop: Integers
    datasets: Integers  # the missing ones, as a mask of `BITS`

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
    trials = dict(stored)[Dataset.TRIALS]
    first_format = trials.take(store.index(Dataset.TRIALS).formats(trials) == 1)

    # All cells' trials are laid end to end on one axis, which is cut wherever a stored stretch begins or ends.
    starts = offsets_of(cells.trials)
    ends = (starts[found.owner] + end for _, found in stored for end in (found.first, found.stop))
    cuts = np.unique(np.concatenate([starts, *ends]))

    def covered_by(found: Found) -> Any:
        """Return for each segment between two cuts whether more of these sorted ranges have begun than ended."""
        begun = np.searchsorted(starts[found.owner] + found.first, cuts[:-1], "right")
        return begun > np.searchsorted(starts[found.owner] + found.stop, cuts[:-1], "right")

    lacking = np.sum([BITS[dataset] * ~covered_by(found) for dataset, found in stored], axis=0)
    # The stored format 1 has no dataset of improvements. Its trials do not run again if that is all they lack.
    lacking[(lacking == BITS[Dataset.IMPROVEMENTS]) & covered_by(first_format)] = 0

    # Adjacent segments of one cell that lack the same datasets are merged into one gap.
    row = np.searchsorted(starts, cuts[:-1], "right") - 1
    gap_starts = np.flatnonzero((np.diff(row, prepend=-1) != 0) | (np.diff(lacking, prepend=-1) != 0))
    row = row[gap_starts]
    stops = np.append(cuts[gap_starts[1:]], cuts[-1:])[: len(row)]
    gaps = Gaps(row, cuts[gap_starts] - starts[row], stops - starts[row], lacking[gap_starts])
    return gaps.take(gaps.datasets > 0)
