"""The surroundings that Ray needs before it is imported or started."""

import contextlib
import os
import secrets
import socket
import subprocess
import sys
import tempfile
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.execution import cleanup_process

# A trial is one core's work. Ray itself sets only the first of these.
ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "NUMBA_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)
ANY_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ENABLE_AUTO_CONNECT": "0",
}

_LONGEST_TEMP_ROOT = 20  # Ray's sockets lie below it, and a socket's path has at most 107 bytes


def private_ray_environment() -> dict[str, str]:
    """With these, and without the dashboard's head process, Ray stays on loopback."""
    return {
        **ANY_RAY,
        **ONE_THREAD,
        # Despite its name, this is what keeps a node off the outward-facing address on Linux.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Other users of this machine can reach loopback too.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": secrets.token_hex(32),
    }


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Start Ray from inside it, but step out again: what stands in it at the end is killed."""
    root = tempfile.gettempdir()
    root = root if len(os.fsencode(root)) <= _LONGEST_TEMP_ROOT else "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="ml-", dir=root)).resolve()
    command = [sys.executable, "-P", cleanup_process.__file__, str(folder)]
    # Leaving the block closes the pipe and waits for that process.
    with subprocess.Popen(command, stdin=subprocess.PIPE, start_new_session=True):
        yield folder


def check_reachable(address: str) -> None:
    """Ray would keep trying a dead address for minutes."""
    if address == "auto":
        return
    if address.startswith("ray://"):
        raise InputError(
            "Ray Client (ray://) cannot stream results; run on a node of the cluster and give HOST:PORT"
        )
    try:
        url = urllib.parse.urlsplit(f"//{address}")
        host, port = url.hostname, url.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"a Ray address is HOST:PORT or auto, not {address!r}")
    try:
        socket.create_connection((host, port), timeout=5).close()
    except OSError as error:
        raise InputError(f"no Ray cluster answers at {address}: {error.strerror or error}") from None
