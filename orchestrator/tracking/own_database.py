"""What MLflow's API cannot do, done in SQL. This touches only a results folder's own database."""

import contextlib
import re
import sqlite3
from collections.abc import Iterator

from orchestrator.store.folder import Folder, file_name
from orchestrator.tracking.address import DATABASE

_ARTIFACTS = "artifacts"


def artifact_location(folder: Folder, sweep_name: str) -> str:
    return (folder.root / _ARTIFACTS / file_name(sweep_name)).as_uri()


@contextlib.contextmanager
def _opened(folder: Folder) -> Iterator[sqlite3.Connection]:
    with contextlib.closing(sqlite3.connect(folder.root / DATABASE, timeout=30)) as database, database:
        yield database


def use_write_ahead_log(folder: Folder) -> None:
    """It makes writing faster, and lets the UI read meanwhile."""
    with _opened(folder) as database:
        database.execute("PRAGMA journal_mode = WAL")


def checkpoint(folder: Folder) -> None:
    """Empty the write-ahead log, so that the database is whole in its one file."""
    with _opened(folder) as database:
        database.execute("PRAGMA busy_timeout = 500")
        database.execute("PRAGMA wal_checkpoint(TRUNCATE)")


def follow_move(folder: Folder) -> None:
    """MLflow stores absolute paths to artifacts. Point them at where the folder is now."""
    with _opened(folder) as database:
        for id, name, old in database.execute(
            "SELECT experiment_id, name, artifact_location FROM experiments"
        ).fetchall():
            new = artifact_location(folder, name)
            if old != new and re.fullmatch(rf"file:.*/{_ARTIFACTS}/[^/]+", old):
                new = f"{new.rpartition('/')[0]}/{old.rpartition('/')[2]}"
                database.execute(
                    "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (new, id)
                )
                database.execute(
                    "UPDATE runs SET artifact_uri = ? || substr(artifact_uri, ?) WHERE experiment_id = ?",
                    (new, len(old) + 1, id),
                )


def forget_metrics(folder: Folder, run_id: str) -> None:
    """Otherwise a curve that is logged again is drawn through both its old and its new points."""
    with _opened(folder) as database:
        database.execute("DELETE FROM metrics WHERE run_uuid = ?", (run_id,))
        database.execute("DELETE FROM latest_metrics WHERE run_uuid = ?", (run_id,))
