"""Writes to a results folder. Only one process at a time may do so, and it holds the folder's lock."""

import contextlib
import logging
import shutil
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import pyarrow as pa

from optimizer.errors import InputError
from optimizer.locking import Lock
from orchestrator.store import disks, files, parts
from orchestrator.store.appender import Appender
from orchestrator.store.folder import Dataset, Folder
from orchestrator.waiting import warn_if_slow

log = logging.getLogger(__name__)

TrialKey = tuple[str, int]  # a cell's id and a trial's number


_LOCK = ".lock"
_GLANCE_SECONDS = 0.1  # for which `is_being_written` may block the lock


@contextlib.contextmanager
def locked(folder: Folder) -> Iterator["Writer"]:
    """Hold the folder's lock, and wait for it if another process has it. A killed process does not keep it."""
    with contextlib.ExitStack() as stack:
        try:
            folder.root.mkdir(parents=True, exist_ok=True)
            lock = disks.lock_at(folder.root / _LOCK)
            stack.callback(lock.release)
            _acquire(lock, folder)
        except OSError as error:
            raise InputError(f"cannot write results to {folder.root}: {error.strerror}") from None
        writer = stack.enter_context(contextlib.closing(Writer(folder, lock)))
        writer.clear_live()
        shutil.rmtree(folder.staging, ignore_errors=True)
        yield writer


def _acquire(lock: Lock, folder: Folder) -> None:
    if lock.acquire(timeout=_GLANCE_SECONDS):
        return
    log.warning("waiting: another marginlab command is writing to %s", folder.root)
    with warn_if_slow(f"another marginlab command is still writing to {folder.root}"):
        lock.acquire()


def is_being_written(folder: Folder) -> bool:
    return Lock(folder.root / _LOCK).is_taken()


@dataclass
class _StreamedTrace:
    """A full trace that arrives in pieces, since it may not fit in memory."""

    draft: Path
    writer: parts.PartWriter
    rows: int = 0


class Writer:
    """Adds parts and full traces to a folder's datasets. `locked` makes one."""

    def __init__(self, folder: Folder, lock: Lock) -> None:
        self.folder = folder
        self._lock = lock
        self._appenders: dict[Dataset, Appender] = {}
        self._streamed: dict[TrialKey, _StreamedTrace] = {}

    def add_part(self, dataset: Dataset, content: bytes) -> None:
        self._appender(dataset).add(content)

    def adopt_part(self, dataset: Dataset, draft: Path) -> None:
        self._appender(dataset).adopt(draft)

    def finish_parts(self) -> None:
        """Compact the small parts that are left, at the end of a sweep."""
        for dataset in self._appenders:
            self._appender(dataset).finish()

    def extend_full_trace(self, key: TrialKey, rows: pa.Table) -> None:
        if key not in self._streamed:
            draft = files.unfinished(self.folder.staging / "{}-{}".format(*key))
            self._streamed[key] = _StreamedTrace(draft, parts.PartWriter(str(draft), rows.schema))
        self._streamed[key].writer.write_table(rows)
        self._streamed[key].rows += len(rows)

    def keep_full_trace(self, key: TrialKey) -> None:
        trace = self._streamed[key]
        trace.writer.write_spans(parts.spans_of([key[0]], [key[1]], [trace.rows]))
        trace.writer.close()
        del self._streamed[key]
        self.adopt_part(Dataset.FULL_TRACES, trace.draft)

    def drop_full_trace(self, key: TrialKey) -> None:
        if trace := self._streamed.pop(key, None):
            with contextlib.suppress(OSError):
                trace.writer.close()
            trace.draft.unlink(missing_ok=True)

    def clear_live(self) -> None:
        shutil.rmtree(self.folder.live, ignore_errors=True)

    def close(self) -> None:
        for key in list(self._streamed):
            self.drop_full_trace(key)
        if not self._lock.is_lost:
            self.clear_live()

    def _appender(self, dataset: Dataset) -> Appender:
        if self._lock.is_lost:
            raise InputError(
                f"another marginlab command took {self.folder.root} over while this one was suspended"
            )
        if dataset not in self._appenders:
            self._appenders[dataset] = Appender(self.folder, dataset)
        return self._appenders[dataset]
