"""The environment variables, options and scratch folder that Ray needs before it is imported or started."""

import contextlib
import json
import os
import secrets
import socket
import tempfile
import urllib.parse
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from optimizer.processes.children import Children
from optimizer.processes.cores import thread_counts

_JOB = "RAY_JOB_CONFIG_JSON_ENV_VAR"

ANY_RAY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    "RAY_ENABLE_AUTO_CONNECT": "0",
}

_LONGEST_TEMP_ROOT = 20  # Ray's sockets lie below it, and a socket's path has at most 107 bytes


def chosen_address(given: str | None) -> str | None:
    """Return the flag's value, or else RAY_ADDRESS. None stands for a private Ray."""
    from_environment = os.environ.get("RAY_ADDRESS")
    if given == "auto" and ":" in (from_environment or ""):  # as in Ray itself
        return from_environment
    address = given or from_environment
    return None if address == "local" else address or None


def own_ray_environment(cpus: int = 1, token: str | None = None) -> dict[str, str]:
    """Return the environment of a Ray that we start. With it, and without the dashboard, Ray contacts only
    itself.
    """
    return {
        **ANY_RAY,
        **thread_counts(cpus),
        # Despite its name, this keeps Ray on Linux from seeking its address by the route to a public name server.
        # A node is then on loopback, unless it is given another address.
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",
        # Other users of this machine can reach loopback too.
        "RAY_AUTH_MODE": "token",
        "RAY_AUTH_TOKEN": token or secrets.token_hex(32),
    }


def node_options(cpus: int, gpus: int | None = 0) -> dict[str, Any]:
    """Return the options of a node that we start. With `gpus=None`, Ray counts the GPUs."""
    return {
        "num_cpus": cpus,
        "num_gpus": gpus,
        "include_dashboard": False,
        "object_store_memory": (200 + 25 * cpus) * 2**20,
        # Stated, or Ray would ask a cloud's metadata server.
        "resources": {"TPU": 0},
    }


def joining_environment(packages: list[str], cpus: int) -> dict[str, Any]:
    """Return the runtime environment for joining a cluster, which uploads our packages.

    Within a Ray job it is merged with the job's own, since Ray refuses two that overlap.
    """
    job = json.loads(os.environ.get(_JOB) or "{}")
    own = job.get("runtime_env") or {}
    if own:
        os.environ[_JOB] = json.dumps(job | {"runtime_env": {}})
    merged = own | {"env_vars": thread_counts(cpus) | own.get("env_vars", {})}
    if own.get("container") or own.get("image_uri"):
        return merged  # Ray sends no files into an image, and the driver's own shows that it has ours
    return merged | {
        "py_modules": [*packages, *own.get("py_modules", [])],
        "excludes": ["__pycache__"],  # the job's files are uploaded already
    }


@contextlib.contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a temporary folder for Ray. Any process that still has it as its working directory is killed at
    the end.

    So start Ray from inside it, and then step out again.
    """
    root = tempfile.gettempdir()
    root = root if len(os.fsencode(root)) <= _LONGEST_TEMP_ROOT or os.name != "posix" else "/tmp"
    folder = Path(tempfile.mkdtemp(prefix="ml-", dir=root)).resolve()
    # A killed driver takes most of Ray with it, but Ray's agents would linger for a minute.
    with contextlib.closing(Children(scratch=folder)):
        yield folder


def check_reachable(address: str) -> None:
    """Raise an error unless something answers at this address. Ray would keep trying a dead one for minutes."""
    if address.startswith("ray://"):
        raise InputError(
            "Ray Client (ray://) cannot stream results; run on a node of the cluster and give HOST:PORT"
        )
    try:
        url = urllib.parse.urlsplit(f"//{address}")
        host = url.hostname
        port = url.port
    except ValueError:
        host = port = None
    if not host or not port:
        raise InputError(f"a Ray address is HOST:PORT, auto or (for a sweep) slurm, not {address!r}")
    try:
        socket.create_connection((host, port), timeout=5).close()
    except OSError as error:
        raise InputError(f"no Ray cluster answers at {address}: {error.strerror or error}") from None
