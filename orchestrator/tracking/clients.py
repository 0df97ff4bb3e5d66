"""Connects to MLflow with the right `Client`, and creates a results folder's own database if it has none."""

import contextlib
import functools
import sqlite3
import subprocess
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path

from optimizer.compiler import cache
from optimizer.processes.children import child
from orchestrator.store.disks import lock_at
from orchestrator.store.files import write_atomically
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.client import ApiClient
from orchestrator.tracking.own_database import OwnDatabase, schema_version
from orchestrator.tracking.ownership import identity
from orchestrator.tracking.runs import Client, TrackingError
from orchestrator.tracking.sqlite_file import LOCK, WITHOUT_LOCKS
from orchestrator.usercode.contents import short_hash
from orchestrator.waiting import warn_if_slow


def connect(folder: Folder, address: Address) -> Client:
    """Return the fast SQL client for the folder's own database if its schema is ours, and otherwise the API
    client.
    """
    identity(folder)
    if address.is_server:
        return ApiClient(folder, address)
    if not address.is_default:
        with _creation_lock(address):
            return ApiClient(folder, address)
    path = folder.root / DATABASE
    empty = _empty_database()
    with lock_at(folder.root / LOCK):
        if not path.exists() or not path.stat().st_size:
            for log in folder.root.glob(f"{DATABASE}-*"):  # of a database that was deleted
                log.unlink()
            write_atomically(path, empty)
    with contextlib.closing(sqlite3.connect(":memory:")) as template:
        template.deserialize(empty)
        wanted = schema_version(template)
    own = OwnDatabase(folder, address)
    # Another version of MLflow made it, and only MLflow knows what to do about that.
    return own if own.schema_version() == wanted else ApiClient(folder, address)


@contextlib.contextmanager
def _creation_lock(address: Address) -> Iterator[None]:
    """Hold a lock on a database, since MLflow takes none while it creates the schema."""
    if address.database:
        lock = Path(f"{address.database}.lock")
    else:
        lock = Path(
            tempfile.gettempdir(), f"marginlab-{short_hash(f'{Path.home()} {address}'.encode())}.lock"
        )
    with contextlib.ExitStack() as stack:
        # A lock that we may not open is another user's, who made the database long ago.
        with contextlib.suppress(PermissionError), warn_if_slow(f"another command is opening {address}"):
            lock.parent.mkdir(parents=True, exist_ok=True)
            stack.enter_context(lock_at(lock))
        yield


def _empty_database() -> bytes:
    """Return the bytes of an empty database. MLflow takes seconds to make one, so it is cached on each machine."""
    kept = cache.root() / f"mlflow-{metadata.version('mlflow')}"
    with contextlib.suppress(OSError):
        checksum, _, content = kept.read_bytes().partition(b"\n")
        if short_hash(content).encode() == checksum:
            return content
    with tempfile.TemporaryDirectory() as scratch:
        with child(
            "-m", __name__, cwd=scratch, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
        ) as maker:
            _, errors = maker.communicate()
        if maker.returncode:
            last_line = errors.strip().rpartition("\n")[2]
            raise TrackingError(f"MLflow, which could not make a database: {last_line}")
        content = Path(scratch, DATABASE).read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(kept, short_hash(content).encode() + b"\n" + content)
    return content


def _create_database() -> None:
    """Have MLflow create its database in the current folder. Nobody else knows that, so no locks are needed."""
    import sqlalchemy

    unlocked = f"file:{DATABASE}?{WITHOUT_LOCKS}"
    open_unlocked = functools.partial(sqlite3.connect, unlocked, uri=True, check_same_thread=False)
    sqlalchemy.event.listen(sqlalchemy.Engine, "do_connect", lambda *_: open_unlocked())
    here = Folder(Path())
    ApiClient(here, Address.choose(here, f"sqlite:///{DATABASE}"))
    with contextlib.closing(open_unlocked(isolation_level=None)) as database:
        # `OwnDatabase` points it at the folder, as it does after a move.
        database.execute("UPDATE experiments SET artifact_location = 'file:///artifacts/default'")
        database.execute("VACUUM")


if __name__ == "__main__":
    _create_database()
