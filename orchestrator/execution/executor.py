"""The implementation of `orchestrator.ray_executor`: Ray as a `concurrent.futures.Executor`, for `minimize`."""

import contextlib
import functools
import os
import pickle
import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent import futures
from concurrent.futures import Executor, Future
from pathlib import Path
from typing import Any

from optimizer.driver import worker_process
from optimizer.driver.pools import EvaluationFuture
from optimizer.errors import InputError
from optimizer.processes.cores import usable_cores
from orchestrator.execution import cluster, ray_setup
from orchestrator.plan.sweep import Needs
from orchestrator.usercode.objects import code_of, name_of
from orchestrator.usercode.sources import Code


class RayExecutor(Executor):
    def __init__(self, nodes: cluster.Cluster) -> None:
        self._cluster = nodes
        self._is_shut = False
        self._unfinished: set[Future[Any]] = set()

    @property
    def _max_workers(self) -> int:
        """The number of calls that can run at once, under the name that the standard library's pools use."""
        return self._cluster.capacity(Needs()).places

    def submit(self, function: Callable[..., Any], /, *args: Any, **keywords: Any) -> "Future[Any]":
        """Start a call. Unlike in other pools, its future's `cancel` also ends a call that has begun."""
        if self._is_shut:
            raise RuntimeError("the executor has been shut down")
        code = code_of(functools.partial(function, *args, **keywords), name_of(function, "the function"))
        task = EvaluationFuture()
        stream = self._cluster.call(_call, code, sys.argv)
        self._unfinished.add(task)
        task.add_done_callback(functools.partial(self._forget, stream))
        threading.Thread(target=self._follow, args=(task, stream), daemon=True).start()
        return task

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        self._is_shut = True
        for future in list(self._unfinished):
            if cancel_futures:
                future.cancel()
            elif wait:
                futures.wait([future])

    def _follow(self, task: EvaluationFuture, stream: Any) -> None:
        def wait_for_the_result() -> Any:
            self._cluster.next_message(stream)
            task.began = time.monotonic()
            return worker_process.result_of(self._cluster.next_message(stream))

        task.settle(wait_for_the_result)

    def _forget(self, stream: Any, task: "Future[Any]") -> None:
        self._unfinished.discard(task)
        if task.cancelled():
            self._cluster.kill(stream)


def _call(code: Code, argv: list[str]) -> Iterator[bytes]:
    """On a worker, yield one message as the call begins and one with its result. It runs in the caller's
    folder if possible.
    """
    sys.path += [entry for entry in code.search_path if entry not in sys.path]
    sys.argv[:] = argv
    with contextlib.chdir(code.root if Path(code.root).is_dir() else "."):
        function = functools.cache(lambda: pickle.loads(code.pickled))
        yield worker_process.reply(lambda: callable(function()))
        yield worker_process.reply(lambda: function()())


@contextlib.contextmanager
def _restoring_the_environment() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for name in os.environ.keys() - before.keys():
            del os.environ[name]
        os.environ.update(before)


@contextlib.contextmanager
def opened(address: str | None) -> Iterator[RayExecutor]:
    if cluster.callers_ray_is_running():
        if address not in (None, "auto"):
            raise InputError(f"this process is connected to Ray already, so it cannot join {address}")
        address = cluster.EXISTING_CONNECTION
    elif address == "auto":
        address = ray_setup.chosen_address(address)
    # What Ray needs in the environment must not outlast it in the caller's process.
    with (
        _restoring_the_environment(),
        cluster.connected(address, usable_cores(), Needs(), ()) as nodes,
    ):
        executor = RayExecutor(nodes)
        try:
            yield executor
            executor.shutdown()
        finally:
            executor.shutdown(cancel_futures=True)
