"""Adds Parquet files (*parts*) to one dataset of the results folder, and compacts the small ones.

Each batch of trials becomes a part at once, so a kill loses nothing that has arrived. Small parts collect in
a subfolder of their own, which is then swapped atomically for one that holds their merged rows.
"""

import shutil
import time
from pathlib import Path

import numpy as np
import pyarrow as pa

from orchestrator.store import files, parts
from orchestrator.store.folder import Dataset, Folder

# A part past a size threshold is never merged. Merging costs time, so the threshold rises only with the file count.
LARGE_BYTES = 2**17
_THRESHOLD_STEP_BYTES = 2**11  # for each large part so far
_MAX_THRESHOLD_BYTES = 2**22
# A large cluster sends parts faster than the driver can merge them, and busy cores matter more than few
# files.
_BUSY_SHARE = 0.1  # of the time so far, spent merging
_MAX_THRESHOLD_WHEN_BUSY_BYTES = 2**19
MERGE_AT = 64  # small parts
MERGE_AT_THE_END = 8
_MAX_IN_A_SUBFOLDER = 1000


class Appender:
    """Writes the parts of one dataset. Only the holder of the folder's lock may have one."""

    def __init__(self, folder: Folder, dataset: Dataset) -> None:
        self._folder = folder
        self._root = folder.root / dataset
        self._small: list[Path] = []  # the parts in the current subfolder for small ones
        self._large: list[Path] = []
        self._large_count = 0
        self._began = time.monotonic()
        self._seconds_merging = 0.0
        # Subfolders from before format 3 are named by a cell's id, which has 16 digits.
        numbered = [
            path for path in parts.subfolders(self._root) if path.name.isdigit() and len(path.name) < 16
        ]
        stops = (parts.numbers_in(name).stop for path in numbered for name in parts.names_in(path))
        self._next = max([1, *stops, *(int(path.name) + 1 for path in numbered)])

    def add(self, content: bytes) -> None:
        group = self._group_for(len(content))
        path = self._next_path(group)
        files.write_atomically(path, content)
        self._added(group, path)

    def adopt(self, draft: Path) -> None:
        """Move a finished file into the dataset."""
        group = self._group_for(draft.stat().st_size)
        path = self._next_path(group)
        path.parent.mkdir(parents=True, exist_ok=True)
        draft.replace(path)
        self._added(group, path)

    def finish(self) -> None:
        """Merge what is left, if that is worth it. Later parts go to new subfolders."""
        if len(self._small) >= MERGE_AT_THE_END:
            self._compact()
        self._small = []
        self._large = []
        self._large_count = 0

    @property
    def _large_bytes(self) -> int:
        is_busy = self._seconds_merging > _BUSY_SHARE * (time.monotonic() - self._began)
        largest = _MAX_THRESHOLD_WHEN_BUSY_BYTES if is_busy else _MAX_THRESHOLD_BYTES
        return min(LARGE_BYTES + _THRESHOLD_STEP_BYTES * self._large_count, largest)

    def _group_for(self, size: int) -> list[Path]:
        return self._small if size < self._large_bytes else self._large

    def _next_path(self, group: list[Path]) -> Path:
        subfolder = group[0].parent if group else self._root / f"{self._next:06d}"
        return subfolder / parts.name_of(range(self._next, self._next + 1))

    def _added(self, group: list[Path], path: Path) -> None:
        self._next += 1
        group.append(path)
        if group is self._large:
            self._large_count += 1
        if len(self._small) >= MERGE_AT:
            began = time.monotonic()
            self._compact()
            self._seconds_merging += time.monotonic() - began
        if len(self._large) >= _MAX_IN_A_SUBFOLDER:
            self._large = []

    def _compact(self) -> None:
        """Merge the small parts into one."""
        # If a part turns out to be damaged, they all stay as they are, and the next run repairs that.
        sources = self._small
        self._small = []
        with self._folder.skipping_unreadable():
            content = _merged(sources)
            numbers = range(parts.numbers_in(sources[0].name).start, parts.numbers_in(sources[-1].name).stop)
            merged = sources[0].with_name(parts.name_of(numbers))
            staged = self._folder.staging / self._root.name
            files.write_atomically(staged / merged.name, content, durable=True)
            if not files.exchange(staged, merged.parent):
                # Its name covers theirs, so our readers skip them from here on.
                (staged / merged.name).replace(merged)
                for source in sources:
                    source.unlink()
            shutil.rmtree(staged, ignore_errors=True)
            if len(content) < self._large_bytes:
                self._small = [merged]
            else:
                self._large_count += 1


def _merged(paths: list[Path]) -> bytes:
    tables = []
    spans = []
    for path in paths:
        with files.open_parquet(path) as file:
            tables.append(file.read(use_threads=False))
            spans.append(parts.spans_in(file, path))
    # Traces may differ in their own columns.
    return parts.encode(pa.concat_tables(tables, promote_options="default"), np.concatenate(spans))
