"""Every use of Ray's private modules, which are looked up by name so that importing this one loads no Ray.

Ray's public ways to start a node also start the dashboard's head process, which contacts cloud metadata
servers even when the dashboard is off. No supported setting prevents that, so we patch it out. The patches
depend on Ray's version, so we start only the `STARTABLE_VERSIONS`. Joining a cluster has to work with any
version, and does without whatever that version lacks.
"""

import contextlib
import importlib
import logging
from collections.abc import Callable, Iterator
from importlib import metadata
from typing import Any
from unittest import mock

from optimizer.errors import InputError
from orchestrator.spelling import argument

# The first and the last version that were traced, and seen to contact nothing but their own cluster.
STARTABLE_VERSIONS = (2, 54), (2, 61)

_MAX_UNREAD_YIELDS = 4  # past this, a task waits for the driver


def check_can_start(version: str | None = None) -> None:
    """Raise unless we may start this version of Ray, by default the installed one."""
    version = version or metadata.version("ray")
    first, last = STARTABLE_VERSIONS
    if not first <= tuple(map(int, version.split(".")[:2])) <= last:
        wanted = f"ray>={first[0]}.{first[1]},<{last[0]}.{last[1] + 1}"
        raise InputError(
            f"marginlab will not start Ray {version}, which may contact other machines unasked. "
            f"Join a running cluster with {argument('ray_address', 'HOST:PORT')}, or run: pip install '{wanted}'"
        )


def streaming_task(remote: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    """Apply `ray.remote` to a generator function, with backpressure if this version of Ray has that private
    option.
    """
    try:
        return remote(_generator_backpressure_num_objects=_MAX_UNREAD_YIELDS, **options)(function)
    except (ValueError, AssertionError):
        return remote(**options)(function)


def address_for_auto() -> str | None:
    """Return the address that `ray.init("auto")` would join, if this version of Ray can tell."""
    try:
        find = _private("services").get_ray_address_from_environment
    except (ImportError, AttributeError):
        return None
    return find("auto", None)


@contextlib.contextmanager
def without_printed_errors() -> Iterator[None]:
    """Keep Ray from printing a worker's death on standard output, as it does whatever `log_to_driver` says."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(ImportError, AttributeError):
            stack.enter_context(mock.patch("ray._private.worker.print_to_stdstream"))
        yield


@contextlib.contextmanager
def without_dashboard() -> Iterator[None]:
    """Keep the dashboard's head from starting, and also two monitors that have nothing to do and cost a second each."""
    monitors = dict.fromkeys(("start_monitor", "start_log_monitor"), mock.DEFAULT)
    with (
        mock.patch("ray._private.services.start_api_server", return_value=(None, None)),
        mock.patch.multiple("ray._private.node.Node", **monitors),
    ):
        yield


def on_loopback() -> contextlib.AbstractContextManager[Any]:
    """Keep a new node on loopback, which Ray does when its support for clusters is off.

    Ray reads RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER for that on import, which may have happened before we set it.
    """
    return mock.patch("ray._private.ray_constants.ENABLE_RAY_CLUSTER", False)


def forget_token() -> None:
    """Make Ray read its authentication token again, since a process may start or join more than one cluster."""
    importlib.import_module("ray._raylet").AuthenticationTokenLoader.instance().reset_cache()


class Node:
    """A node that this process runs, as `ray start` would. Without a `gcs_address` it is a new cluster's head."""

    def __init__(self, gcs_address: str | None, **options: Any) -> None:
        # Port 0 is any free one, so that clusters which share a machine do not collide.
        ports = dict.fromkeys(("min_worker_port", "max_worker_port", "dashboard_agent_listen_port"), 0)
        parameters = _private("parameter").RayParams(gcs_address=gcs_address, **ports, **options)
        logging.getLogger("ray").setLevel(logging.CRITICAL)
        forget_token()
        with without_dashboard():
            self._node = _private("node").Node(parameters, head=not gcs_address, shutdown_at_exit=False)
        self.gcs_address: str = self._node.gcs_address

    def is_alive(self) -> bool:
        return self._node.remaining_processes_alive()

    def close(self) -> None:
        self._node.kill_all_processes(check_alive=False, allow_graceful=False)


def _private(module: str) -> Any:
    return importlib.import_module(f"ray._private.{module}")
