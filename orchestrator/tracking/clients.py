"""Choosing the way to MLflow, and starting a folder's own database."""

import contextlib
import sqlite3
import subprocess
import sys
import tempfile
from importlib import metadata
from pathlib import Path

from filelock import FileLock

from optimizer.compiler import cache
from orchestrator.store.files import write_atomically
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.client import ApiClient
from orchestrator.tracking.own_database import OwnDatabase, schema_version
from orchestrator.tracking.runs import Client, TrackingError
from orchestrator.usercode.contents import short_hash


def connect(folder: Folder, address: Address) -> Client:
    if not address.is_default:
        return ApiClient(folder, address)
    path, empty = folder.root / DATABASE, _empty_database()
    with FileLock(folder.root / ".mlflow-lock"):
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


def _empty_database() -> bytes:
    """MLflow takes seconds to migrate one from nothing, so that is done once on a machine."""
    kept = cache.root() / f"mlflow-{metadata.version('mlflow')}"
    with contextlib.suppress(OSError):
        checksum, _, content = kept.read_bytes().partition(b"\n")
        if short_hash(content).encode() == checksum:
            return content
    with tempfile.TemporaryDirectory() as scratch:
        made = subprocess.run(
            [sys.executable, "-P", "-m", __name__], cwd=scratch, capture_output=True, text=True
        )
        if made.returncode:
            raise TrackingError(
                f"MLflow, which could not make a database: {made.stderr.strip().rpartition(chr(10))[2]}"
            )
        content = Path(scratch, DATABASE).read_bytes()
    with contextlib.suppress(OSError):
        write_atomically(kept, short_hash(content).encode() + b"\n" + content)
    return content


if __name__ == "__main__":
    here = Folder(Path())
    ApiClient(here, Address.choose(here, f"sqlite:///{DATABASE}"))
    with contextlib.closing(sqlite3.connect(DATABASE, isolation_level=None)) as database:
        # `OwnDatabase` points it at the folder, as it does after a move.
        database.execute("UPDATE experiments SET artifact_location = 'file:///artifacts/default'")
        database.execute("VACUUM")
