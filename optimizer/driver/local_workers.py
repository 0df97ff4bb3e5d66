"""The process pool behind `minimize(workers=…)`. Each of its processes runs `worker_process`.

`ProcessPoolExecutor` will not do: it takes no lambdas, needs a `__main__` guard in the user's script, breaks
whole when one worker dies, cannot end one evaluation, and leaves its workers behind when its parent is
killed.
"""

import contextlib
import functools
import os
import pickle
import queue
import subprocess
import tempfile
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from optimizer.driver import worker_process
from optimizer.driver.pools import EvaluationFuture, Objective
from optimizer.errors import InputError, WorkerDied, WorkerLost
from optimizer.processes.children import JOB_SIGNALS, Children, Process
from optimizer.processes.cores import thread_counts, usable_cores
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.variables import Choice

# `subprocess` reports death by signal n as −n, and a program that has caught that signal exits with 128 + n.
_ENDED_FROM_OUTSIDE = {status for number in JOB_SIGNALS for status in (-number, 128 + number)}

# With a timeout, a worker that takes too long to start is replaced. These say how long it may take beyond the timeout.
_STARTING_SECONDS = 300.0  # until some worker has started
_STARTING_FACTOR = 10  # afterwards, times the longest start so far


class LocalWorkers:
    """Worker processes for one objective, which are started on demand and replaced when they die."""

    def __init__(self, objective: Objective, codec: Codec, count: int, timeout: float | None) -> None:
        named = zip(codec.names or (), codec.variables, strict=False)
        self._choices = {name: variable for name, variable in named if isinstance(variable, Choice)}
        try:
            job = worker_process.packed(objective, {name: own.values for name, own in self._choices.items()})
        except Exception as error:
            raise InputError(
                f"the objective or a choice cannot be sent to other processes: {error}. "
                "Make such things inside it, or pass executor=ThreadPoolExecutor(…)"
            ) from None
        self._environment = thread_counts(max(usable_cores() // count, 1)) | dict(os.environ)
        self._folder = Path.cwd()
        self._timeout = timeout
        self._longest_start = 0.0
        self._threads = ThreadPoolExecutor(count)  # each waits for one process
        self._idle: queue.SimpleQueue[Process] = queue.SimpleQueue()
        scratch = Path(tempfile.mkdtemp(prefix="marginlab-")).resolve()
        self._children = Children(scratch=scratch)
        self._job = scratch / "job"
        try:
            self._job.write_bytes(job)
        except OSError as error:
            self._children.close()
            raise InputError(
                f"the objective cannot be stored in {scratch.parent}: {error.strerror}"
            ) from None

    def submit(self, point: Point) -> EvaluationFuture:
        """Queue a point. Its choices travel as their positions, so that the objective receives the very objects."""
        if self._choices:
            point = point | {name: choice.position(point[name]) for name, choice in self._choices.items()}
        task = EvaluationFuture()
        self._threads.submit(task.settle, functools.partial(self._evaluate, task, pickle.dumps(point)))
        return task

    def close(self) -> None:
        self._children.close()
        self._threads.shutdown(cancel_futures=True)
        while self._idle_process():
            pass

    def _evaluate(self, task: EvaluationFuture, point: bytes) -> Any:
        process = self._idle_process() or self._start()
        task.add_done_callback(lambda _: self._children.kill(process) if task.cancelled() else None)
        task.began = time.monotonic()
        reply = self._exchange(process, point)
        self._idle.put(process)
        return worker_process.result_of(reply)

    def _exchange(self, process: Process, message: bytes | None) -> bytes:
        """Send a worker a message, if there is one, and wait for its reply."""
        assert process.stdin and process.stdout
        try:
            if message is not None:
                pickle.dump(message, process.stdin)
                process.stdin.flush()
            return pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(1)  # for its own exit status
            status = self._children.end(process)
        is_blameless = message is None or status in _ENDED_FROM_OUTSIDE
        raise (WorkerLost if is_blameless else WorkerDied)(f"a worker died with the exit code {status}")

    def _idle_process(self) -> Process | None:
        """Return an idle worker that is still alive, if there is one."""
        with contextlib.suppress(queue.Empty):
            while (process := self._idle.get_nowait()).poll() is not None:
                self._children.end(process)
            return process
        return None

    def _start(self) -> Process:
        began = time.monotonic()
        process = self._children.start(
            *subprocess._args_from_interpreter_flags(),  # type: ignore[attr-defined]  # as `multiprocessing` does
            worker_process.__file__,
            str(self._job),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=self._environment,
            cwd=self._folder if self._folder.is_dir() else None,
        )
        is_ready = threading.Event()
        if self._timeout:
            threading.Thread(target=self._limit_start, args=(process, is_ready), daemon=True).start()
        try:
            # Wait until it is ready; an import error comes back with the first point.
            self._exchange(process, None)
        finally:
            is_ready.set()
        self._longest_start = max(self._longest_start, time.monotonic() - began)
        return process

    def _limit_start(self, process: Process, is_ready: threading.Event) -> None:
        assert self._timeout
        began = time.monotonic()
        while not is_ready.wait(1):
            allowed = self._timeout + (_STARTING_FACTOR * self._longest_start or _STARTING_SECONDS)
            if time.monotonic() - began > allowed:
                self._children.kill(process)
