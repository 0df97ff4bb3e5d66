"""Serves MLflow's UI on loopback for `marginlab ui`, in a child process that ends with this one."""

import contextlib
import logging
import os
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

from optimizer.errors import InputError
from optimizer.processes.children import Process, child
from orchestrator.store.disks import has_byte_range_locks
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.client import OFFLINE
from orchestrator.tracking.runs import TrackingError
from orchestrator.tracking.sqlite_file import SqliteFile

log = logging.getLogger(__name__)

HOST = "127.0.0.1"
USUAL_PORT = 5000
_STARTING_SECONDS = 120


def free_port(wanted: int | None) -> int:
    with socket.socket() as probe:
        probe.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        try:
            probe.bind((HOST, USUAL_PORT if wanted is None else wanted))
        except OSError as error:
            if wanted is not None:
                raise InputError(f"cannot serve on port {wanted}: {error.strerror}") from None
            probe.bind((HOST, 0))
        return probe.getsockname()[1]


@contextlib.contextmanager
def serving(folder: Folder, address: Address, port: int) -> Iterator[Process]:
    """Start the server, and yield its process once it answers."""
    settings = {
        **OFFLINE,
        # By its bare name, since MLflow and SQLAlchemy disagree on the signs that a path may hold.
        "MLFLOW_BACKEND_STORE_URI": f"sqlite:///{DATABASE}" if address.is_default else address.uri,
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",  # or it starts a dozen processes
        "PYTHONSAFEPATH": "1",
    }
    options = ["--host", HOST, "--port", str(port), "--workers", "1", "--no-serve-artifacts"]
    options += ["--default-artifact-root", (folder.root / "artifacts").as_uri()]
    command = ["-m", "mlflow", "server", *options]
    with (
        tempfile.TemporaryFile() as output,
        _folder_to_serve(folder, address) as place,
        child(
            *command,
            cwd=place,
            env=os.environ | settings,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
        ) as server,
    ):
        if not wait_until_answering(server, port):
            output.seek(0)
            last_line = address.scrub(output.read().decode(errors="replace").strip()).splitlines()[-1:]
            raise TrackingError(f"the MLflow server did not start: {''.join(last_line)}")
        yield server


@contextlib.contextmanager
def _folder_to_serve(folder: Folder, address: Address) -> Iterator[Path]:
    """Yield the results folder, or one with a copy of its database if MLflow could not lock the original."""
    if not address.is_default or has_byte_range_locks(folder.root):
        yield folder.root
        return
    log.warning(
        "this disk has no file locks for SQLite, so the UI shows a copy; changes made there are not kept"
    )
    with tempfile.TemporaryDirectory() as scratch:
        SqliteFile(folder).copy_to(Path(scratch, DATABASE))
        yield Path(scratch)


def wait_until_answering(server: Process, port: int) -> bool:
    deadline = time.monotonic() + _STARTING_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        with contextlib.suppress(OSError), socket.create_connection((HOST, port), timeout=1):
            return True
        time.sleep(0.1)
    return False
