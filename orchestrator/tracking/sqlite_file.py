"""Opens the SQLite file of a results folder's own MLflow, with the locking and the journal that its disk allows."""

import contextlib
import os
import sqlite3
import threading
from collections.abc import Iterator
from pathlib import Path

from orchestrator.store import disks
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE

LOCK = ".mlflow-lock"
WITHOUT_LOCKS = "vfs=unix-none" if os.name == "posix" else "nolock=1"  # a parameter of SQLite's URIs


class SqliteFile:
    """A connection, which may be used only within `access`.

    Where SQLite's own locks fail or hold on one machine only, it takes none, and `access` holds one of ours.
    """

    def __init__(self, folder: Folder) -> None:
        self._lock = None if disks.has_byte_range_locks(folder.root) else disks.lock_at(folder.root / LOCK)
        self._in_use = threading.RLock()
        self._is_locked = False
        self.connection = sqlite3.connect(
            (folder.root / DATABASE).as_uri() + (f"?{WITHOUT_LOCKS}" if self._lock else ""),
            uri=True,
            timeout=30,
            isolation_level=None,
            check_same_thread=False,
            cached_statements=1024,
        )
        if self._lock or disks.is_remote(folder.root):
            # A write-ahead log needs shared memory, which a network disk lacks.
            # Exclusive mode needs none to end the log of a database that was copied here.
            journal = ["locking_mode = EXCLUSIVE"] if self._lock else []
            journal += ["journal_mode = DELETE", "locking_mode = NORMAL", "synchronous = FULL"]
        else:
            # The log lets the UI read meanwhile, and what a power cut loses, `sync` makes again.
            journal = ["journal_mode = WAL", "synchronous = NORMAL", "wal_autocheckpoint = 16000"]
        with self.access():
            for setting in [*journal, "temp_store = MEMORY", "cache_size = -64000"]:
                self.connection.execute(f"PRAGMA {setting}")

    @contextlib.contextmanager
    def access(self) -> Iterator[None]:
        with self._in_use, contextlib.ExitStack() as stack:
            if self._lock and not self._is_locked:
                stack.enter_context(self._lock)
                stack.callback(setattr, self, "_is_locked", False)
                self._is_locked = True
            yield

    def copy_to(self, path: Path) -> None:
        with self.access(), contextlib.closing(sqlite3.connect(path)) as copy:
            self.connection.backup(copy)
