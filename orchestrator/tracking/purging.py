"""Deletes a sweep's runs for good from the folder's own MLflow, for `marginlab remove`. MLflow's API cannot.

Tables are found by their columns, so this works on the schema of any version.
"""

import contextlib
import shutil
import sqlite3
from collections.abc import Collection, Iterator
from typing import NamedTuple

from orchestrator.store.folder import Folder
from orchestrator.tracking import views
from orchestrator.tracking.address import ARTIFACTS, DATABASE
from orchestrator.tracking.ownership import OWNER, mark_of
from orchestrator.tracking.runs import KEY, KIND, TrackingError
from orchestrator.tracking.sqlite_file import SqliteFile

_OWN_RUNS = """
    SELECT run_uuid, experiment_id, artifact_location, key.value, kind.value
    FROM runs JOIN experiments USING (experiment_id)
    JOIN (SELECT run_uuid, value FROM tags WHERE key = :key) AS key USING (run_uuid)
    JOIN (SELECT run_uuid, value FROM tags WHERE key = :kind) AS kind USING (run_uuid)
    LEFT JOIN (SELECT run_uuid, value FROM tags WHERE key = :owner) AS owner USING (run_uuid)
    WHERE owner.value = :mark OR (owner.value IS NULL AND experiments.name = :name)"""


class RunToPurge(NamedTuple):
    id: str
    experiment: int
    artifact_location: str  # the experiment's


def runs_to_purge(
    folder: Folder, sweep_name: str, kept_cells: Collection[str] | None = None
) -> list[RunToPurge]:
    """Return all the runs of a sweep, or only those of its cells and trials whose cell is not among `kept_cells`."""
    if not (folder.root / DATABASE).exists():
        return []
    names = {
        "key": KEY,
        "kind": KIND,
        "owner": OWNER,
        "mark": mark_of(folder, sweep_name),
        "name": sweep_name,
    }
    with _opened(folder) as sql:
        rows = sql.execute(_OWN_RUNS, names).fetchall()
    return [
        RunToPurge(*run)
        for *run, key, kind in rows
        if kept_cells is None or (kind in ("cell", "trial") and key.partition("-")[0] not in kept_cells)
    ]


def purge(folder: Folder, runs: Collection[RunToPurge], whole_sweeps: Collection[str]) -> None:
    """Delete these runs with their files, the views of these sweeps, and any experiment that this leaves empty."""
    if not runs:
        return
    places = {
        run.experiment: folder.root / ARTIFACTS / run.artifact_location.rpartition("/")[2] for run in runs
    }
    for run in runs:
        shutil.rmtree(places[run.experiment] / run.id, ignore_errors=True)
    with _opened(folder) as sql:
        sql.execute("CREATE TEMP TABLE doomed (id TEXT PRIMARY KEY)")
        sql.execute("BEGIN IMMEDIATE")
        with sql:
            sql.executemany("INSERT INTO doomed VALUES (?)", [(run.id,) for run in runs])
            for table in _tables_with(sql, "run_uuid"):
                sql.execute(f'DELETE FROM "{table}" WHERE run_uuid IN (SELECT id FROM doomed)')
            for name in whole_sweeps:
                mark = mark_of(folder, name)
                own_tags = "instr(key, ?) OR instr(key, ?) OR (key = ? AND value = ?)"
                sql.execute(
                    f"DELETE FROM experiment_tags WHERE {own_tags}", (mark, views.key_of(mark), OWNER, mark)
                )
            emptied = [experiment for experiment in places if _delete_if_empty(sql, experiment)]
        for experiment in emptied:
            shutil.rmtree(places[experiment], ignore_errors=True)
        # The UI may be reading. The file then stays large, and later runs reuse the space.
        with contextlib.suppress(sqlite3.OperationalError):
            sql.executescript("PRAGMA temp_store = FILE; VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")


def _delete_if_empty(sql: sqlite3.Connection, experiment: int) -> bool:
    own = ("experiment_tags", "experiments")
    others = (table for table in _tables_with(sql, "experiment_id") if table not in own)
    queries = (f'SELECT 1 FROM "{table}" WHERE experiment_id = ? LIMIT 1' for table in others)
    # MLflow needs its experiment 0.
    if experiment == 0 or any(sql.execute(query, (experiment,)).fetchone() for query in queries):
        return False
    for table in own:
        sql.execute(f"DELETE FROM {table} WHERE experiment_id = ?", (experiment,))
    return True


def _tables_with(sql: sqlite3.Connection, column: str) -> list[str]:
    query = """SELECT own.name FROM sqlite_master AS own JOIN pragma_table_info(own.name) AS columns
        WHERE own.type = 'table' AND columns.name = ?"""
    return [name for (name,) in sql.execute(query, (column,))]


@contextlib.contextmanager
def _opened(folder: Folder) -> Iterator[sqlite3.Connection]:
    try:
        file = SqliteFile(folder)
        with contextlib.closing(file.connection), file.access():
            yield file.connection
    except sqlite3.Error as error:
        raise TrackingError(f"{folder.root / DATABASE}: {error}; if it is damaged, delete it") from None
