"""Reads trials, traces and failures from a results folder, which is safe while a sweep is writing to it.

Each dataset is a set of Parquet files called *parts*, and its `index` says which trials each one holds.
"""

import functools
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from optimizer.arrays import Flags, Integers
from orchestrator.grouping import members, offsets_of, ranges
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, Ids
from orchestrator.store import files, tables
from orchestrator.store.failures import Failures, read_failures
from orchestrator.store.folder import DATASETS, Dataset, Folder
from orchestrator.store.index import Found, Index, Ranges
from orchestrator.store.parts import state_of

# The pair (owner, table), where owner[i] is the index of the wanted range that the table's row i belongs to.
Piece = tuple[Integers, pa.Table]

_GROUPS_IN_A_SMALL_READ = 2
_KEPT_GROUPS = 12


class Store:
    """Reads a results folder. It sees new parts after `refresh`, and refreshes by itself if a part has gone."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._indexes: dict[Dataset, Index] = {}
        self._stale: set[Dataset] = set()
        self._failures: Failures | None = None
        self._decoded: dict[object, pa.Table] = {}  # row groups, with the latest used last
        self._lock = threading.RLock()

    def refresh(self) -> None:
        with self._lock:
            self._stale = set(self._indexes)
            self._failures = None
            self._decoded.clear()

    def index(self, dataset: Dataset) -> Index:
        with self._lock:
            if dataset in self._stale or dataset not in self._indexes:
                self._indexes[dataset] = Index(self.folder, dataset, self._indexes.get(dataset))
                self._stale.discard(dataset)
            return self._indexes[dataset]

    def count(self, dataset: Dataset, cells: Cells) -> Integers:
        """Return how many of each cell's trials the dataset holds."""
        return self.index(dataset).count(Ranges.of_cells(cells))

    def has(self, dataset: Dataset, cell_id: str, trial: int) -> bool:
        return bool(self.index(dataset).count(Ranges.one(cell_id, range(trial, trial + 1)))[0])

    def has_trials(self, ids: Ids) -> Flags:
        """Return for each cell whether any dataset has any of its trials."""
        return np.any([self.index(dataset).has_any(ids) for dataset in DATASETS["full"]], axis=0)

    def bytes_of(self, wanted: Ranges) -> int:
        """Estimate the disk space of these trials from their share of each part's rows."""
        total = 0.0
        for index in map(self.index, DATASETS["full"]):
            found = index.find(wanted)
            spans = index.spans[found.span]
            rows = spans["rows"] * (found.stop - found.first) / (spans["stop"] - spans["first"])
            row_bytes = np.array([part.state[0] / max(part.spans["rows"].sum(), 1) for part in index.parts])
            total += rows @ row_bytes[index.part[found.span]]
        return round(total)

    def read(
        self, dataset: Dataset, wanted: Ranges, columns: list[str] | None = None, by_row_group: bool = False
    ) -> Iterator[Piece]:
        """Yield the rows of these trials, a part at a time. `columns` must include "trial".

        Pieces come in no useful order, but within one a trial's rows are together and in order.
        `by_row_group` makes the pieces small, and may split a trial between them.
        """
        index = self.index(dataset)
        found = index.find(wanted)
        gone = []
        for rows in members(index.part[found.span]):
            part = index.parts[index.part[found.span[rows[0]]]]
            try:
                with files.open_parquet(part.path) as file:
                    if state_of(part.path) != part.state:
                        gone.append(rows)
                        continue
                    decode = functools.partial(self._decode, file, part.path, columns)
                    yield from _read_part(file.metadata, decode, index, found.take(rows), by_row_group)
            except FileNotFoundError:
                gone.append(rows)
            except files.Unreadable as error:
                self.folder.report(error)
        if gone:
            # Compaction or `remove` has moved those trials since the index was made.
            self.refresh()
            rest = found.take(np.concatenate(gone))
            again = Ranges(wanted.ids[rest.owner], rest.first, rest.stop)
            for owner, table in self.read(dataset, again, columns, by_row_group):
                yield rest.owner[owner], table

    def trials(self, wanted: Ranges, columns: list[str] | None = None) -> Piece:
        """Return the outcomes of these trials, in order."""
        names = columns or tables.TRIALS.names
        pieces = [
            (np.empty(0, np.int64), tables.TRIALS.empty_table()),
            *self.read(Dataset.TRIALS, wanted, columns),
        ]
        owner = np.concatenate([owner for owner, _ in pieces])
        table = pa.concat_tables(tables.conformed(table, names) for _, table in pieces)
        order = np.lexsort((table["trial"].to_numpy(), owner))
        return owner[order], table.take(order)

    def trials_of(self, cell: Cell, columns: list[str] | None = None) -> pa.Table:
        return self.trials(Ranges.of_cell(cell), columns)[1]

    def trace(self, cell_id: str, trial: int, dataset: Dataset = Dataset.TRACES) -> pa.Table | None:
        """Return one trial's trace, or None if it is not stored or has no row."""
        pieces = list(self.read(dataset, Ranges.one(cell_id, range(trial, trial + 1))))
        return tables.without_other_cells_columns(pieces[0][1]) if pieces else None

    def own_traces(self, cells: Cells) -> tuple[str, ...]:
        """Return the names of the custom traces of these cells' optimizers, and of any cell that shares a
        part with them.
        """
        index = self.index(Dataset.TRACES)
        if not any(tables.own_columns(part.columns) for part in index.parts):
            return ()
        held_in = np.unique(index.part[index.find(Ranges.of_cells(cells)).span])
        return tables.own_columns(
            dict.fromkeys(name for part in held_in for name in index.parts[part].columns)
        )

    def exclusive_files(self, dataset: Dataset, wanted: Ranges) -> list[tuple[range, Path | None]]:
        """Return the stored pieces of one range, each with its part's path if that holds nothing else."""
        index = self.index(dataset)
        found = index.find(wanted)
        parts = [index.parts[part] for part in index.part[found.span]]
        return [
            (range(first, stop), part.path if is_whole and len(part.spans) == 1 else None)
            for first, stop, part, is_whole in zip(
                found.first, found.stop, parts, index.is_whole(found), strict=True
            )
        ]

    def live_traces(self, cell_id: str) -> Iterator[tuple[int, pa.Table]]:
        """Yield the number and the trace so far of each running trial of a cell."""
        for path in sorted((self.folder.live / cell_id).glob("[!.]*.parquet")):
            with self.folder.skipping_unreadable():
                yield int(path.stem), files.read_parquet(path)

    @property
    def failures(self) -> Failures:
        """The trials whose latest attempt failed. A trial with a stored outcome is not one, even if a rerun
        for its trace failed.
        """
        with self._lock:
            if self._failures is None:
                self._failures = read_failures(self.folder).without(self.index(Dataset.TRIALS))
            return self._failures

    def _decode(
        self, file: pq.ParquetFile, path: Path, columns: list[str] | None, groups: list[int]
    ) -> pa.Table:
        """Read row groups, without the columns that the file lacks.

        Those of small reads are kept for a while, since the next trial or cell usually lies in them too.
        """
        if len(groups) > _GROUPS_IN_A_SMALL_READ:
            return file.read_row_groups(groups, columns, use_threads=False)
        pieces = []
        for group in groups:
            key = path, group, columns and tuple(columns)
            with self._lock:
                piece = self._decoded.pop(key, None)
            pieces.append(
                file.read_row_groups([group], columns, use_threads=False) if piece is None else piece
            )
            with self._lock:
                self._decoded[key] = pieces[-1]
                if len(self._decoded) > _KEPT_GROUPS:
                    del self._decoded[next(iter(self._decoded))]
        return pa.concat_tables(pieces)


def _read_part(
    metadata: pq.FileMetaData,
    decode: Callable[[list[int]], pa.Table],
    index: Index,
    found: Found,
    by_row_group: bool,
) -> Iterator[Piece]:
    """Decode the row groups of one part that overlap the found ranges, and yield the rows of those trials."""
    found = found.take(np.argsort(index.first_row[found.span], kind="stable"))
    starts = index.first_row[found.span]
    stops = starts + index.spans["rows"][found.span]
    edges = offsets_of(np.array([metadata.row_group(k).num_rows for k in range(metadata.num_row_groups)]))
    first_groups = np.searchsorted(edges, starts, "right") - 1
    needed = np.unique(ranges(first_groups, np.searchsorted(edges, stops) - first_groups))
    # Row groups that are neighbours are read together, so that none of their trials is split.
    breaks = np.arange(1, len(needed)) if by_row_group else np.flatnonzero(np.diff(needed) > 1) + 1
    for groups in filter(len, np.split(needed, breaks)):
        table = decode(groups.tolist())
        low = edges[groups[0]]
        high = edges[groups[-1] + 1]
        first = np.clip(starts, low, high) - low
        sizes = np.clip(stops, low, high) - low - first
        rows = ranges(first, sizes)
        range_of_row = np.repeat(np.arange(len(sizes)), sizes)
        if not index.is_whole(found).all():
            trial = table["trial"].to_numpy()[rows]
            is_wanted = (found.first[range_of_row] <= trial) & (trial < found.stop[range_of_row])
            rows = rows[is_wanted]
            range_of_row = range_of_row[is_wanted]
        if len(rows):
            is_contiguous = bool(np.all(np.diff(rows) == 1))
            yield (
                found.owner[range_of_row],
                table.slice(rows[0], len(rows)) if is_contiguous else table.take(rows),
            )
