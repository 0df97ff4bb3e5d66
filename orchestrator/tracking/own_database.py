"""The `Client` that writes a results folder's own MLflow database directly in SQL. No other is touched this way.

MLflow's API takes seconds to import, and ten times as long for a metric point. This client writes the rows
that the API would write, for the one schema of the version that we pin, and a test compares the two.
"""

import contextlib
import re
import secrets
import shutil
import sqlite3
import time
import urllib.parse
import urllib.request
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

from orchestrator.store.files import link
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import ARTIFACTS, Address, artifact_location
from orchestrator.tracking.runs import (
    EXPERIMENT_KIND,
    KEY,
    KIND,
    SERVED_SCHEME,
    Change,
    Client,
    Experiment,
    TrackedRun,
    TrackingError,
)
from orchestrator.tracking.sqlite_file import SqliteFile

_NAME = "mlflow.runName"
_OWN_LOCATION = rf"file:.*/{ARTIFACTS}/[^/]+"
_NEW_RUN = """
    INSERT INTO runs (
        run_uuid, name, start_time, artifact_uri, experiment_id,
        status, lifecycle_stage, source_type, user_id, source_name, entry_point_name, source_version
    ) VALUES (?, ?, ?, ?, ?, 'RUNNING', 'active', 'UNKNOWN', 'unknown', '', '', '')"""
_ROWS_IN_A_STATEMENT = 256


class _Insert(NamedTuple):
    """An INSERT of many rows, each of which has the `shared` numbered parameters and `width` parameters of
    its own.
    """

    head: str
    shared: str
    width: int
    tail: str = ""

    def statement(self, rows: int) -> str:
        return f"{self.head} VALUES {', '.join([f'({self.shared}{_OWN * self.width})'] * rows)} {self.tail}"


_OWN = ", ?"
_PARAMS = _Insert("INSERT INTO params (run_uuid, key, value)", "?1", 2)
_TAGS = _Insert("INSERT OR REPLACE INTO tags (run_uuid, key, value)", "?1", 2)
_METRICS = _Insert("INSERT OR IGNORE INTO metrics (run_uuid, timestamp, key, step, value)", "?1, ?2", 3)
_LATEST = _Insert(
    "INSERT INTO latest_metrics (run_uuid, timestamp, is_nan, key, step, value)",
    "?1, ?2, 0",
    3,
    """ON CONFLICT DO UPDATE SET value = excluded.value, timestamp = excluded.timestamp, step = excluded.step
    WHERE (excluded.step, excluded.timestamp, excluded.value) > (step, timestamp, value)""",
)


def _now() -> int:
    return int(time.time() * 1000)


def schema_version(database: sqlite3.Connection) -> str | None:
    if database.execute("SELECT 1 FROM sqlite_master WHERE name = 'alembic_version'").fetchone():
        return (database.execute("SELECT version_num FROM alembic_version").fetchone() or [None])[0]
    return None


class OwnDatabase(Client):
    keeps_files_here = can_delete_points = True

    def __init__(self, folder: Folder, address: Address) -> None:
        super().__init__(folder, address)
        self._last_start = 0
        with self._reporting_errors():
            self._file = SqliteFile(folder)
        self._sql = self._file.connection
        if self.schema_version():
            self._follow_move()

    def schema_version(self) -> str | None:
        with self._request():
            return schema_version(self._sql)

    def transaction(self) -> contextlib.AbstractContextManager[None]:
        return contextlib.nullcontext() if self._sql.in_transaction else self._new_transaction()

    @contextlib.contextmanager
    def _new_transaction(self) -> Iterator[None]:
        with self._request():
            self._sql.execute("BEGIN IMMEDIATE")
            with self._sql:
                yield

    def flush(self) -> None:
        """Empty the write-ahead log, so that the database is whole in its one file."""
        with self._request():
            self._sql.executescript(
                "PRAGMA busy_timeout = 500; PRAGMA wal_checkpoint(TRUNCATE); PRAGMA busy_timeout = 30000"
            )

    def tag_experiment(self, experiment: str, tags: dict[str, str | None]) -> None:
        with self.transaction():
            for key, value in tags.items():
                self._sql.execute(
                    "DELETE FROM experiment_tags WHERE key = ? AND experiment_id = ?", (key, experiment)
                )
                if value is not None:
                    self._insert("experiment_tags", key=key, value=value, experiment_id=experiment)

    def runs(
        self, experiment: str, kind: str | None = None, status: str | None = None, key_prefix: str = ""
    ) -> Iterator[TrackedRun]:
        where = "experiment_id = ? AND status = coalesce(?, status)"
        among = [experiment, status]
        for key, value in ((KIND, kind), (KEY, key_prefix and f"{key_prefix}*")):
            if value:
                where += " AND run_uuid IN (SELECT run_uuid FROM tags WHERE key = ? AND value GLOB ?)"
                among += [key, value]
        tags: dict[str, dict[str, str]] = defaultdict(dict)
        with self._request():
            rows = self._sql.execute(
                f"""SELECT run_uuid, name, status, start_time, artifact_uri, lifecycle_stage = 'deleted',
                    EXISTS (SELECT 1 FROM params WHERE params.run_uuid = runs.run_uuid)
                FROM runs WHERE {where} ORDER BY start_time, run_uuid""",
                among,
            ).fetchall()
            for id, key, value in self._sql.execute(
                f"SELECT run_uuid, key, value FROM runs JOIN tags USING (run_uuid) WHERE {where}", among
            ):
                tags[id][key] = value
        for id, name, status, started, uri, deleted, has_params in rows:
            if KEY in tags[id]:
                yield TrackedRun(id, name, status, started, uri, tags[id], bool(has_params), bool(deleted))

    def create_run(
        self, experiment: Experiment, name: str, tags: dict[str, str], served: bool = False
    ) -> TrackedRun:
        # Runs get rising times and ids, so that their rows are appended to each index and not spread over it.
        self._last_start = max(_now(), self._last_start + 1)
        id = f"{self._last_start:012x}{secrets.token_hex(10)}"
        place = experiment.artifact_location
        uri = f"{place}/{id}/artifacts"
        if served and re.fullmatch(_OWN_LOCATION, place):
            uri = f"{SERVED_SCHEME}:{place.removeprefix('file:')}/{tags[KEY]}"
        run = TrackedRun(id, name, "RUNNING", self._last_start, uri, dict(tags))
        with self.transaction():
            self._sql.execute(_NEW_RUN, (id, name, run.started, uri, experiment.id))
            self._set_tags(run, tags | {_NAME: name})
        return run

    def log_folder(self, run: TrackedRun, folder: Path) -> dict[str, str]:
        """Make hard links. A file that is there already may be one too, so it is replaced and never written into."""
        target = Path(urllib.request.url2pathname(urllib.parse.urlsplit(run.artifact_uri).path))
        target.mkdir(parents=True, exist_ok=True)
        for source in folder.iterdir():
            if (place := target / source.name).is_dir():
                shutil.rmtree(place)
            place.unlink(missing_ok=True)
            if source.is_dir():
                shutil.copytree(source, place, copy_function=link)
            else:
                link(source, place)
        return {}

    def set_deleted(self, run: TrackedRun, deleted: bool) -> None:
        stage, when = ("deleted", _now()) if deleted else ("active", None)
        with self.transaction():
            self._sql.execute(
                "UPDATE runs SET lifecycle_stage = ?, deleted_time = ? WHERE run_uuid = ?",
                (stage, when, run.id),
            )
        run.deleted = deleted

    def _experiment(self, name: str) -> Experiment | None:
        with self._request():
            for id, created, stage, place in self._sql.execute(
                """SELECT experiment_id, creation_time, lifecycle_stage, artifact_location
                FROM experiments WHERE name = ?""",
                (name,),
            ).fetchall():
                tags = self._sql.execute(
                    "SELECT key, value FROM experiment_tags WHERE experiment_id = ?", (id,)
                )
                return Experiment(str(id), dict(tags), created, stage == "deleted", place)
        return None

    def _create_experiment(self, name: str) -> None:
        with self.transaction():
            times = dict.fromkeys(("creation_time", "last_update_time"), _now())
            location = artifact_location(self.folder, name)
            id = str(
                self._insert(
                    "experiments", name=name, artifact_location=location, lifecycle_stage="active", **times
                )
            )
            self.tag_experiment(id, dict(EXPERIMENT_KIND))

    def _change(self, run: TrackedRun, change: Change) -> None:
        sql = self._sql
        stamp = change.stamp
        with self.transaction():
            self._insert_all(_PARAMS, [word for item in change.params.items() for word in item], run.id)
            if change.replaces:
                # Otherwise a curve is drawn through both its old and its new points.
                for table in ("metrics", "latest_metrics"):
                    sql.executemany(
                        f"DELETE FROM {table} WHERE run_uuid = ? AND key = ?",
                        [(run.id, key) for key in change.metrics],
                    )
            points: list[Any] = []
            latest: list[Any] = []
            for key, (steps, values) in change.metrics.items():
                for step, value in zip(steps, values, strict=True):
                    points += key, step, value
                if steps:
                    latest += points[-3:]
            self._insert_all(_METRICS, points, run.id, stamp)
            self._insert_all(_LATEST, latest, run.id, stamp)
            self._set_tags(run, change.tags | ({_NAME: change.name} if change.name else {}))
            if change.name:
                sql.execute("UPDATE runs SET name = ? WHERE run_uuid = ?", (change.name, run.id))
            if change.status:
                ended = None if change.status == "RUNNING" else max(_now(), run.started)
                sql.execute(
                    "UPDATE runs SET status = ?, end_time = coalesce(?, end_time) WHERE run_uuid = ?",
                    (change.status, ended, run.id),
                )

    def _set_tags(self, run: TrackedRun, tags: dict[str, str]) -> None:
        self._insert_all(_TAGS, [word for item in tags.items() for word in item], run.id)

    def _insert_all(self, insert: _Insert, values: list[Any], *shared: Any) -> None:
        """Insert many rows with each statement, which is faster than `executemany`."""
        for start in range(0, len(values), insert.width * _ROWS_IN_A_STATEMENT):
            some = values[start : start + insert.width * _ROWS_IN_A_STATEMENT]
            self._sql.execute(insert.statement(len(some) // insert.width), (*shared, *some))

    def _insert(self, table: str, **row: Any) -> int | None:
        return self._sql.execute(
            f"INSERT INTO {table} ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})", [*row.values()]
        ).lastrowid

    def _follow_move(self) -> None:
        """MLflow stores absolute paths to artifacts. Point them at where the folder is now."""
        with self._request():
            places = self._sql.execute("SELECT experiment_id, artifact_location FROM experiments").fetchall()
        for id, old in places:
            new = f"{(self.folder.root / ARTIFACTS).as_uri()}/{old.rpartition('/')[2]}"
            if old != new and re.fullmatch(_OWN_LOCATION, old):
                with self.transaction():
                    self._sql.execute(
                        "UPDATE experiments SET artifact_location = ? WHERE experiment_id = ?", (new, id)
                    )
                    # Without the scheme, which may also be ours.
                    self._sql.execute(
                        "UPDATE runs SET artifact_uri = replace(artifact_uri, ?, ?) WHERE experiment_id = ?",
                        (old.removeprefix("file"), new.removeprefix("file"), id),
                    )

    @contextlib.contextmanager
    def _request(self) -> Iterator[None]:
        with self._reporting_errors(), self._file.access():
            yield

    @contextlib.contextmanager
    def _reporting_errors(self) -> Iterator[None]:
        try:
            yield
        except sqlite3.Error as error:
            raise TrackingError(f"MLflow at {self.address}: {error}") from None
