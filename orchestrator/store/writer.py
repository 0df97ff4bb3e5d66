"""Changing a results folder. One process at a time may, and it holds the folder's lock."""

import contextlib
import itertools
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from filelock import FileLock, Timeout

from benchmarks.trials.trace import TraceLevel
from optimizer.errors import InputError
from orchestrator.plan.sweep import Cell
from orchestrator.store import files, tables
from orchestrator.store.folder import Dataset, Folder, Part
from orchestrator.waiting import remarking

log = logging.getLogger(__name__)

DATASETS: dict[TraceLevel, tuple[Dataset, ...]] = {
    "none": (Dataset.TRIALS, Dataset.IMPROVEMENTS),
    "thinned": (Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES),
    "full": (Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES, Dataset.FULL_TRACES),
}
_MERGE_ABOVE = 8  # parts


@dataclass(frozen=True)
class Gap:
    """Consecutive trials that lack the same things. Only those are written, so nothing is doubled."""

    trials: range
    datasets: frozenset[Dataset]


def gaps(folder: Folder, cell: Cell, trace: TraceLevel) -> list[Gap]:
    datasets = DATASETS[trace]
    lacking = np.full(cell.trials, 2 ** len(datasets) - 1, np.uint8)  # a bit for each dataset
    for bit, dataset in enumerate(datasets):
        for part in folder.parts(dataset, cell):
            lacking[part.trials.start : part.trials.stop] &= 255 ^ 1 << bit
    alone = lacking == 1 << datasets.index(Dataset.IMPROVEMENTS)
    if alone.any():
        # Format 1 had no improvements, and its trials are not run again for those alone.
        stored = folder.trials(cell, ["trial", "made_by"])
        old = stored["trial"].filter(stored["made_by"].is_null()).to_numpy()
        lacking[old[alone[old]]] = 0
    edges = [0, *(np.flatnonzero(np.diff(lacking)) + 1).tolist(), cell.trials]
    return [
        Gap(range(start, stop), frozenset(s for bit, s in enumerate(datasets) if lacking[start] >> bit & 1))
        for start, stop in itertools.pairwise(edges)
        if lacking[start]
    ]


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator["Writer"]:
    """The lock is the operating system's, so it ends with its process, however that ends."""
    try:
        folder.root.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder.root / ".lock")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            log.warning("waiting: another marginlab command is writing to %s", folder.root)
            with remarking(f"another marginlab command is still writing to {folder.root}"):
                lock.acquire()
    except OSError as error:
        raise InputError(f"cannot write results to {folder.root}: {error.strerror}") from None
    writer = Writer(folder)
    try:
        writer.clear_live()
        shutil.rmtree(folder.staging, ignore_errors=True)
        yield writer
    finally:
        writer.close()
        lock.release()


def is_being_written(folder: Folder) -> bool:
    try:
        with FileLock(folder.root / ".lock", timeout=0):
            return False
    except Timeout:
        return True
    except OSError:
        return False


class Writer:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder
        self._open_traces: dict[Path, tuple[Path, pq.ParquetWriter]] = {}

    def repair(self, cell: Cell) -> None:
        """Set damaged parts aside, so that their trials run again, and drop what a kill left behind."""
        for dataset in DATASETS["full"]:
            for draft in (self.folder.root / dataset / cell.id).glob(f"{files.UNFINISHED}*"):
                draft.unlink()
            reached = 0
            for part in self.folder.every_part(dataset, cell):
                if part.trials.stop <= reached:
                    part.path.unlink()
                elif self._is_sound(part, dataset):
                    reached = part.trials.stop

    def _is_sound(self, part: Part, dataset: Dataset) -> bool:
        try:
            with files.open_parquet(part.path) as file:
                # Reading every trace would make a resume slow; a reader that trips over one marks it.
                if dataset == Dataset.TRIALS or files.suspect_mark(part.path).exists():
                    file.scan_contents()
        except files.Damaged as error:
            log.warning("%s; it is set aside, and its trials run again", error)
            part.path.replace(part.path.with_name(f".damaged-{part.path.stem}"))
            return False
        finally:
            files.suspect_mark(part.path).unlink(missing_ok=True)
        return True

    def forget_failures(self, cell: Cell) -> None:
        for trial in self.folder.failures(cell):
            self.folder.failure_path(cell, trial).unlink()

    def add_part(self, dataset: Dataset, cell: Cell, trials: range, content: bytes) -> None:
        files.write_atomically(self.folder.part_path(dataset, cell, trials), content)

    def add_failure(self, cell: Cell, trial: int, error: str, details: str) -> None:
        content = {"trial": trial, "error": error, "traceback": details}
        files.write_json(self.folder.failure_path(cell, trial), content)

    def extend_full_trace(self, cell: Cell, trial: int, rows: pa.Table) -> None:
        path = self._full_trace_path(cell, trial)
        if path not in self._open_traces:
            draft = files.unfinished(path)
            self._open_traces[path] = draft, tables.parquet_writer(str(draft), tables.TRACES)
        self._open_traces[path][1].write_table(rows)

    def end_full_trace(self, cell: Cell, trial: int, keep: bool) -> None:
        path = self._full_trace_path(cell, trial)
        if keep:
            draft, writer = self._open_traces[path]
            writer.close()
            draft.replace(path)
        self._discard(path)

    def drop_full_trace(self, cell: Cell, trial: int) -> None:
        self._full_trace_path(cell, trial).unlink(missing_ok=True)

    def end_live_trace(self, cell: Cell, trial: int) -> None:
        self.folder.part_path(Dataset.LIVE, cell, range(trial, trial + 1)).unlink(missing_ok=True)

    def merge_trials(self, cell: Cell) -> None:
        """Make a finished cell's many small parts one, so that it opens quickly ever after."""
        parts = self.folder.parts(Dataset.TRIALS, cell)
        if len(parts) <= _MERGE_ABOVE or parts[-1].trials.stop != cell.trials:
            return
        table = self.folder.trials(cell)
        if len(table) == cell.trials:
            path = self.folder.part_path(Dataset.TRIALS, cell, range(cell.trials))
            files.write_atomically(path, tables.encode(table.combine_chunks()), durable=True)
            for part in parts:
                part.path.unlink()

    def clear_live(self) -> None:
        shutil.rmtree(self.folder.root / Dataset.LIVE, ignore_errors=True)

    def close(self) -> None:
        for path in list(self._open_traces):
            self._discard(path)
        self.clear_live()

    def _discard(self, path: Path) -> None:
        if path in self._open_traces:
            draft, writer = self._open_traces.pop(path)
            with contextlib.suppress(OSError):
                writer.close()
            draft.unlink(missing_ok=True)

    def _full_trace_path(self, cell: Cell, trial: int) -> Path:
        return self.folder.part_path(Dataset.FULL_TRACES, cell, range(trial, trial + 1))
