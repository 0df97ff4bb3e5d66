"""Starts or joins a Ray cluster, and streams batches of trials through it. No other module imports Ray.

A sweep's scheduler uses `submit` and `receive`. `ray_executor`, which runs single evaluations for `minimize`,
uses `call` and `next_message`. A bundle holds the user's code and data files.
"""

import contextlib
import itertools
import logging
import math
import os
import pickle
import re
import signal
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from optimizer.errors import InputError, WorkerDied, WorkerLost
from orchestrator.execution import ray_internals, ray_setup, task
from orchestrator.execution.messages import Batch, Ended, Incompatible, Message
from orchestrator.execution.requirements import Requirements, requirements
from orchestrator.execution.streams import Streams
from orchestrator.plan.sweep import Needs
from orchestrator.usercode.contents import OUR_FOLDERS
from orchestrator.waiting import warn_if_slow

Task = Any  # a ray.ObjectRefGenerator

# In place of an address: use this process's own connection to Ray.
EXISTING_CONNECTION = "<already connected>"

_NODE_CHECK_SECONDS = 120
_NODE_LOSS_ERRORS = ("NodeDied", "TaskUnschedulable", "LocalRaylet", "ObjectLost")
_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_RESOURCE_NAMES = {"CPU": "cores", "GPU": "GPUs", "memory": "GB of memory"}


def _task(required: Requirements, batch: bytes | None, bundle: Any) -> Iterator[bytes]:
    """Run a batch on a worker. Messages are pickled here, since Ray's versions serialize Arrow tables
    differently.
    """
    import ray

    # `submit` may have wrapped the bundle's reference in a list, to keep Ray from scheduling by locality.
    if isinstance(bundle, list):
        (bundle,) = ray.get(bundle)
    for message in task.run(ray.get_runtime_context().get_node_id, required, batch, bundle):
        yield pickle.dumps(message)


def callers_ray_is_running() -> bool:
    return "ray" in sys.modules and sys.modules["ray"].is_initialized()


class Capacity(NamedTuple):
    """What a cluster offers to trials with some needs."""

    places: int  # how many can run at once
    most_cpus: int  # the cores of the largest node that can run one
    cores: int  # of the whole cluster


class Cluster:
    """A connection to Ray, which submits batches as streaming tasks and receives their messages."""

    def __init__(self, required: Requirements, is_private: bool) -> None:
        import ray
        from ray.util import scheduling_strategies

        self._ray: Any = ray
        self._strategies: Any = scheduling_strategies
        self.is_private = is_private
        self.excluded: dict[str, str] = {}  # by node: its name and its fault
        self._required = required
        self._bundles: dict[str, Any] = {}  # in Ray's object store
        # The scheduler retries, since only it knows which trials of a batch are already stored.
        self._remote = ray_internals.streaming_task(ray.remote, _task, max_retries=0)
        # Libraries keep a GPU's memory until their process ends, and Ray would count that memory as free.
        self._remote_in_fresh_process = ray_internals.streaming_task(
            ray.remote, _task, max_retries=0, max_calls=1
        )
        self._functions: dict[Callable[..., Any], Any] = {}
        self._nodes: list[dict[str, Any]] = []
        self._nodes_fetched_at = -math.inf
        self._usable: list[dict[str, Any]] = []  # this and the next follow from `_nodes`
        self._capacities: dict[Needs, Capacity] = {}
        self._streams = Streams()

    def capacity(self, needs: Needs) -> Capacity:
        """Return what the cluster offers to trials with these needs. It changes as nodes join and leave."""
        nodes = self._usable_nodes()
        if needs not in self._capacities:
            offers = [node["Resources"] for node in nodes]
            wanted = _resources(needs).items()
            places = [
                int(min(offer.get(name, 0) / amount for name, amount in wanted) + 1e-9) for offer in offers
            ]
            cpus = [int(offer.get("CPU", 0)) for offer in offers]
            most_cpus = max(itertools.compress(cpus, places), default=0)
            self._capacities[needs] = Capacity(sum(places), most_cpus, sum(cpus))
        return self._capacities[needs]

    def shortage(self, needs: Needs) -> str:
        """Say why a trial with these needs may have to wait."""
        wanted = ", ".join(
            f"{amount / (1e9 if name == 'memory' else 1):g} {_RESOURCE_NAMES[name]}"
            for name, amount in _resources(needs).items()
        )
        return f"a trial needs {wanted}, and " + (
            "others are using them" if self.capacity(needs).places else "no node has that"
        )

    def submit(self, batch: Batch) -> Task:
        bundle = batch.bundle
        needs = batch.job.needs
        if bundle and bundle.key not in self._bundles:
            self._bundles[bundle.key] = self._ray.put(pickle.dumps(bundle))
        options = {"num_cpus": needs.cpus, "num_gpus": needs.gpus, "memory": needs.memory or None}
        pickled = pickle.dumps(replace(batch, bundle=None))
        reference = bundle and self._bundles[bundle.key]
        if reference and self.excluded:
            # Ray prefers a node that holds a task's arguments, even one that the strategy rules out.
            # A reference within a list does not count as an argument.
            reference = [reference]
        return self._start(options | self._avoiding(), pickled, reference)

    def receive(self, timeout: float) -> Iterator[tuple[Task, Message]]:
        """Yield the messages that have arrived, after waiting up to `timeout` for one. A task's last one is
        `Ended`.
        """
        for ready, item in self._streams.ready(timeout):
            try:
                message = Ended() if item is None else pickle.loads(self._ray.get(item))
            except self._ray.exceptions.OutOfMemoryError:
                message = Ended("its node ran out of memory", out_of_memory=True)
            except self._ray.exceptions.WorkerCrashedError:
                message = Ended("its worker process died")
            except self._ray.exceptions.RayError as error:
                last_line = _COLOURS.sub("", str(error)).strip().rpartition("\n")[2]
                message = Ended(f"{type(error).__name__}: {last_line[:300]}")
            if isinstance(message, Ended):
                self._streams.remove(ready)
            yield ready, message

    def close(self) -> None:
        self._streams.close()

    def call(self, generator: Callable[..., Iterator[Any]], *arguments: Any) -> Task:
        """Start a generator function as a task on one core. Ray does not retry it, since the caller decides that."""
        if generator not in self._functions:
            self._functions[generator] = self._ray.remote(max_retries=0)(generator)
        return self._functions[generator].remote(*arguments)

    def next_message(self, task: Task) -> Any:
        """Wait for the next value that a `call` yields."""
        try:
            return self._ray.get(next(task))
        except self._ray.exceptions.RayError as error:
            name = type(error).__name__
            if name.startswith(_NODE_LOSS_ERRORS):
                raise WorkerLost(f"a node was lost ({name})") from None
            if name.startswith(("WorkerCrashed", "OutOfMemory")):
                raise WorkerDied(f"a worker died ({name})") from None
            raise

    def kill(self, running: Task) -> None:
        self._streams.remove(running)
        self._ray.cancel(running, force=True)

    def exclude(self, incompatible: Incompatible) -> str | None:
        """Send an incompatible node no more work. Return its name, or None if it was already excluded."""
        if incompatible.node in self.excluded:
            return None
        name = self._node_name(incompatible.node)
        self.excluded[incompatible.node] = f"{name}: {incompatible.reason}"
        self._nodes_fetched_at = -math.inf
        return name

    def check_nodes(self) -> None:
        """Refuse a cluster in which a node with cores has other packages than the driver."""
        on_node = self._strategies.NodeAffinitySchedulingStrategy
        ids = [node["NodeID"] for node in self._usable_nodes() if node["Resources"].get("CPU")]
        pending = {
            self._start({"num_cpus": 0, "scheduling_strategy": on_node(id, soft=False)}): id for id in ids
        }
        faults = {}
        deadline = time.monotonic() + _NODE_CHECK_SECONDS
        with warn_if_slow("the cluster's nodes are starting their first workers"):
            while pending and time.monotonic() < deadline:
                for ready, message in self.receive(timeout=1):
                    node = pending.pop(ready)
                    self._streams.remove(ready)
                    if isinstance(message, Incompatible):
                        faults[node] = message.reason
                    elif isinstance(message, Ended) and message.crash and "Error" in message.crash:
                        # Only an exception points to the node's packages. A worker that died does not.
                        faults[node] = message.crash
        for slow in pending:
            self._streams.remove(slow)
        # A node may leave at any moment, and that is no fault of its packages.
        alive = {node["NodeID"] for node in self._ray.nodes() if node["Alive"]} if faults else set()
        faults = {
            node: fault
            for node, fault in faults.items()
            if node in alive and not fault.startswith(_NODE_LOSS_ERRORS)
        }
        if faults:
            raise incompatible_nodes(f"{self._node_name(node)}: {fault}" for node, fault in faults.items())

    def _start(self, options: dict[str, Any], batch: bytes | None = None, bundle: Any = None) -> Task:
        remote = self._remote_in_fresh_process if options.get("num_gpus") else self._remote
        started = remote.options(**options).remote(self._required, batch, bundle)
        self._streams.add(started)
        return started

    def _usable_nodes(self) -> list[dict[str, Any]]:
        if time.monotonic() - self._nodes_fetched_at > 1:
            self._nodes = self._ray.nodes()
            self._nodes_fetched_at = time.monotonic()
            self._usable = [
                node for node in self._nodes if node["Alive"] and node["NodeID"] not in self.excluded
            ]
            self._capacities.clear()
        return self._usable

    def _avoiding(self) -> dict[str, Any]:
        """Return the task options that keep it off the excluded nodes."""
        if not self.excluded:
            return {}
        # The label with a node's id has had two names.
        label = next(
            key for key, value in self._nodes[0]["Labels"].items() if value == self._nodes[0]["NodeID"]
        )
        return {
            "scheduling_strategy": self._strategies.NodeLabelSchedulingStrategy(
                {label: self._strategies.NotIn(*self.excluded)}
            )
        }

    def _node_name(self, node: str) -> str:
        found: dict[str, str] = next((n for n in self._ray.nodes() if n["NodeID"] == node), {})
        return f"node {node[:8]} ({found.get('NodeManagerHostname')}, {found.get('NodeManagerAddress')})"


def incompatible_nodes(faults: Iterable[str]) -> InputError:
    return InputError("these nodes cannot run the sweep:\n  " + "\n  ".join(faults))


def _resources(needs: Needs) -> dict[str, float]:
    return {
        name: amount
        for name, amount in (("CPU", needs.cpus), ("memory", needs.memory), ("GPU", needs.gpus))
        if amount
    }


@contextlib.contextmanager
def connected(address: str | None, workers: int, needs: Needs, modules: Iterable[str]) -> Iterator[Cluster]:
    """Yield the user's cluster at `address`, or else a private Ray on loopback that ends with this block."""
    with contextlib.nullcontext() if address == EXISTING_CONNECTION else _started(address, workers, needs):
        cluster = Cluster(requirements(modules) if address else (), is_private=not address)
        with contextlib.closing(cluster):
            if address:
                cluster.check_nodes()
            elif not cluster.capacity(needs).places:
                raise InputError(f"this machine is too small: {cluster.shortage(needs)}")
            yield cluster


@contextlib.contextmanager
def _started(address: str | None, workers: int, needs: Needs) -> Iterator[None]:
    if not address:
        ray_internals.check_can_start()
    elif address != "auto":
        ray_setup.check_reachable(address)
    os.environ.update(ray_setup.ANY_RAY if address else ray_setup.own_ray_environment(needs.cpus))
    on_terminate = signal.getsignal(signal.SIGTERM)
    import ray

    quiet: dict[str, Any] = {"logging_level": logging.ERROR, "log_to_driver": False}
    with ray_internals.without_printed_errors(), ray_setup.scratch_folder() as scratch:
        try:
            # Workers search the driver's folder first, where a user's own optimizer.py would hide ours.
            with (
                contextlib.chdir(scratch),
                warn_if_slow(f"joining Ray at {address}" if address else "Ray is starting"),
            ):
                if address:
                    _join(ray, address, needs, quiet)
                else:
                    _start_private(ray, workers, needs, quiet | {"_temp_dir": str(scratch)})
            signal.signal(signal.SIGTERM, on_terminate)  # Ray has put its own there
            yield
        except SystemExit:
            raise KeyboardInterrupt from None  # Ray's handler caught a SIGTERM while Ray was starting
        finally:
            ray.shutdown()
            if not address:
                ray_internals.forget_token()


def _start_private(ray: Any, workers: int, needs: Needs, options: dict[str, Any]) -> None:
    ray_internals.forget_token()
    node = ray_setup.node_options(workers, None if needs.gpus else 0)
    with ray_internals.on_loopback(), ray_internals.without_dashboard():
        ray.init(**node, address="local", **options)


def _join(ray: Any, address: str, needs: Needs, options: dict[str, Any]) -> None:
    packages = list(map(str, OUR_FOLDERS.values()))
    try:
        if address == "auto":
            # If it held a HOST:PORT, that would have been the address. Without it, Ray finds the cluster.
            os.environ.pop("RAY_ADDRESS", None)
            # Ray may find the address in a file that a dead cluster has left behind.
            if found := ray_internals.address_for_auto():
                ray_setup.check_reachable(found)
        ray.init(address, runtime_env=ray_setup.joining_environment(packages, needs.cpus), **options)
    except InputError:
        raise
    except (ConnectionError, RuntimeError, ValueError, ray.exceptions.RayError) as error:
        text = _COLOURS.sub("", str(error)).strip()
        # Ray's remedy comes last.
        raise InputError(
            f"cannot join the Ray cluster at {address}: {text if len(text) < 1500 else f'{text[:700]} … {text[-700:]}'}"
        ) from None
