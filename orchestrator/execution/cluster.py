"""Ray: starting or joining it, and streaming batches through it. No other module imports Ray."""

import contextlib
import functools
import logging
import os
import pickle
import signal
import sys
import time
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any
from unittest import mock

from optimizer.errors import InputError
from orchestrator.execution import ray_setup
from orchestrator.execution.messages import Batch, Ended, Message, Preparing, Unfit
from orchestrator.execution.requirements import Requirements, complaint, requirements
from orchestrator.usercode.contents import OUR_PACKAGES

Task = Any  # a ray.ObjectRefGenerator

CALLERS = "the caller's"  # in place of an address: the Ray that this process is connected to already

_NODE_LABEL = "ray.io/node-id"
_NODE_CHECK_SECONDS = 120


def _task(
    required: Requirements, pickled_batch: bytes | None, pickled_bundle: bytes | None
) -> Iterator[Message]:
    """Runs on a worker. The batch stays pickled until its packages are known to be there."""
    import ray

    if faults := complaint(required):
        yield Unfit(ray.get_runtime_context().get_node_id(), faults)
    elif pickled_batch is not None:
        yield Preparing()
        from orchestrator.execution.worker import run_batch

        _let_children_be_ended()
        yield from run_batch(
            replace(pickle.loads(pickled_batch), bundle=pickled_bundle and pickle.loads(pickled_bundle))
        )


@functools.cache
def _let_children_be_ended() -> None:
    """A forked child would keep Ray's handler and outlive SIGTERM, and a `Pool` would wait for it for good."""
    if hasattr(os, "register_at_fork"):
        os.register_at_fork(after_in_child=lambda: signal.signal(signal.SIGTERM, signal.SIG_DFL))


def callers_ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


class Cluster:
    def __init__(self, required: Requirements, is_private: bool) -> None:
        import ray

        self._ray: Any = ray
        self.is_private = is_private
        self._bundles: dict[str, Any] = {}  # in Ray's object store
        self._required = required
        # The scheduler retries, since only it knows which trials of a batch are already stored.
        self._remote = self._ray.remote(num_cpus=1, max_retries=0, _generator_backpressure_num_objects=4)(
            _task
        )
        self._shunned: set[str] = set()
        self._cores, self._cores_seen = 0, -1.0

    def cores(self) -> int:
        """It changes as nodes join and leave."""
        if time.monotonic() - self._cores_seen > 1:
            self._cores, self._cores_seen = int(self._ray.cluster_resources().get("CPU", 0)), time.monotonic()
        return self._cores

    def submit(self, batch: Batch) -> Task:
        bundle = batch.bundle
        if bundle and bundle.key not in self._bundles:
            self._bundles[bundle.key] = self._ray.put(pickle.dumps(bundle))
        return self._remote.remote(
            self._required, pickle.dumps(replace(batch, bundle=None)), bundle and self._bundles[bundle.key]
        )

    def receive(self, tasks: list[Task], patience: float) -> Iterator[tuple[Task, Message]]:
        """One message from each task that has one."""
        self._ray.wait(tasks, timeout=patience)
        for task in self._ray.wait(tasks, num_returns=len(tasks), timeout=0)[0]:
            try:
                message = self._ray.get(next(task))
            except StopIteration:
                message = Ended()
            except self._ray.exceptions.RayError as error:
                message = Ended(self._crash_text(error))
            yield task, message

    def kill(self, task: Task) -> None:
        self._ray.cancel(task, force=True)

    def shun(self, node: str) -> str | None:
        """Send that node no more work. Returns its name, the first time."""
        if node in self._shunned:
            return None
        self._shunned.add(node)
        self._remote = self._remote.options(label_selector={_NODE_LABEL: f"!in({','.join(self._shunned)})"})
        return self._node_name(node)

    def check_nodes(self) -> None:
        """Refuse a cluster in which a node with cores has other packages than the driver."""
        nodes = [
            node["NodeID"] for node in self._ray.nodes() if node["Alive"] and node["Resources"].get("CPU")
        ]
        pending = {
            self._remote.options(num_cpus=0, label_selector={_NODE_LABEL: node}).remote(
                self._required, None, None
            ): node
            for node in nodes
        }
        faults = []
        deadline = time.monotonic() + _NODE_CHECK_SECONDS
        while pending and time.monotonic() < deadline:
            for task, message in self.receive(list(pending), 1):
                node = pending.pop(task)
                if isinstance(message, Unfit):
                    faults.append(f"{self._node_name(node)}: {message.complaint}")
                elif isinstance(message, Ended) and message.crash:
                    faults.append(f"{self._node_name(node)}: {message.crash}")
        if faults:
            raise InputError("these nodes cannot run the sweep:\n  " + "\n  ".join(faults))

    def _node_name(self, node: str) -> str:
        found: dict[str, str] = next((n for n in self._ray.nodes() if n["NodeID"] == node), {})
        return f"node {node[:8]} ({found.get('NodeManagerHostname')}, {found.get('NodeManagerAddress')})"

    def _crash_text(self, error: Exception) -> str:
        kinds = self._ray.exceptions
        if isinstance(error, kinds.WorkerCrashedError):
            return "its worker process died"
        if isinstance(error, kinds.OutOfMemoryError):
            return "its node ran out of memory"
        return f"{type(error).__name__}: {str(error).strip().splitlines()[-1][:300]}"


@contextlib.contextmanager
def connected(address: str | None, workers: int, modules: Iterable[str]) -> Iterator[Cluster]:
    """The user's cluster at `address`, or else a private Ray on loopback that ends with this block."""
    if address == CALLERS:
        cluster = Cluster(requirements(modules), is_private=False)
        cluster.check_nodes()
        yield cluster
        return
    os.environ.update(ray_setup.ANY_RAY if address else ray_setup.private_ray_environment())
    on_terminate = signal.getsignal(signal.SIGTERM)
    import ray

    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    # Whatever `log_to_driver` says, Ray prints a worker's death in colours, on standard output.
    silenced = mock.patch("ray._private.worker.print_to_stdstream")
    with silenced, ray_setup.scratch_folder() as scratch:
        try:
            # Workers search the driver's folder first, where a user's own optimizer.py would hide ours.
            with contextlib.chdir(scratch):
                if address:
                    _join(ray, address, quiet)
                else:
                    with without_dashboard():
                        ray.init(**private_node(workers), address="local", _temp_dir=str(scratch), **quiet)
            signal.signal(signal.SIGTERM, on_terminate)  # Ray has put its own there
            cluster = Cluster(requirements(modules) if address else (), is_private=not address)
            if address:
                cluster.check_nodes()
            yield cluster
        except SystemExit:
            raise KeyboardInterrupt from None  # Ray's handler caught a SIGTERM while Ray was starting
        finally:
            ray.shutdown()


def private_node(workers: int) -> dict[str, Any]:
    return {
        "num_cpus": workers,
        "include_dashboard": False,
        "object_store_memory": (200 + 25 * workers) * 2**20,
        # Stated, or Ray would look for accelerators, and for TPUs it asks a cloud's metadata server.
        "num_gpus": 0,
        "resources": {"TPU": 0},
    }


@contextlib.contextmanager
def without_dashboard() -> Iterator[None]:
    """Even when it is switched off, the dashboard's head starts and asks cloud metadata servers.

    The autoscaler and the log monitor do no harm, but have nothing to do and cost a second each.
    """
    unwanted = dict.fromkeys(("start_monitor", "start_log_monitor"), mock.DEFAULT)
    with (
        mock.patch("ray._private.services.start_api_server", return_value=(None, None)),
        mock.patch.multiple("ray._private.node.Node", **unwanted),
    ):
        yield


def _join(ray: Any, address: str, options: dict[str, Any]) -> None:
    packages = [sys.modules[name].__path__[0] for name in OUR_PACKAGES]
    environment = {"py_modules": packages, "env_vars": ray_setup.ONE_THREAD, "excludes": ["__pycache__"]}
    try:
        ray.init(address, runtime_env=environment, **options)
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        raise InputError(f"cannot join the Ray cluster at {address}: {str(error).strip()[:600]}") from None
