"""Local processes that evaluate one objective.

The standard pool will not do: it takes no lambdas, needs a guard in the user's script, breaks whole when one
worker dies, and leaves its workers behind when its parent is killed.
"""

import contextlib
import os
import pickle
import queue
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from optimizer.driver import guard_process, worker_process
from optimizer.errors import InputError, WorkerDied
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.variables import Choice

THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Processes:
    def __init__(self, objective: Callable[[Point], Any], codec: Codec, count: int) -> None:
        named = zip(codec.names or (), codec.variables, strict=False)
        self._choices = {name: variable for name, variable in named if isinstance(variable, Choice)}
        try:
            values = {name: choice.values for name, choice in self._choices.items()}
            self._greeting = worker_process.packed(objective, values)
        except Exception as error:
            raise InputError(
                f"the objective or a choice cannot be sent to other processes: {error}. "
                "Make such things inside it, or pass executor=ThreadPoolExecutor(…)"
            ) from None
        share = str(max((os.cpu_count() or 1) // count, 1))
        self._environment = dict.fromkeys(THREAD_COUNTS, share) | dict(os.environ)
        self._threads = ThreadPoolExecutor(count)  # each waits for one process
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._alive: set[Any] = set()
        self._lock, self._is_closed = threading.Lock(), False
        self._guard = _started("-I", "-S", guard_process.__file__, bufsize=0)

    def submit(self, point: Point) -> "Future[Any]":
        if self._choices:
            point = point | {name: choice.position(point[name]) for name, choice in self._choices.items()}
        return self._threads.submit(self._evaluate, pickle.dumps(point))

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for process in self._alive:
                guard_process.end(process.pid)
        self._threads.shutdown(cancel_futures=True)
        for process in list(self._alive):
            self._bury(process)
        with self._guard:
            self._guard.kill()

    def _evaluate(self, point: bytes) -> Any:
        process, messages = self._idle_process(), [point]
        if process is None:
            process, messages = self._start(), [self._greeting, point]
        try:
            for message in messages:
                pickle.dump(message, process.stdin)
            process.stdin.flush()
            reply = pickle.load(process.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            raise WorkerDied(f"a worker died with the exit code {self._bury(process)}") from None
        self._idle.put(process)
        return worker_process.result_of(reply)

    def _idle_process(self) -> Any:
        with contextlib.suppress(queue.Empty):
            while (process := self._idle.get_nowait()).poll() is not None:
                self._bury(process)
            return process
        return None

    def _start(self) -> Any:
        with self._lock:
            if self._is_closed:
                raise WorkerDied("the run is over")
            process = _started("-P", worker_process.__file__, stdout=subprocess.PIPE, env=self._environment)
            self._alive.add(process)
            self._tell_guard()
        return process

    def _bury(self, process: Any) -> int:
        with self._lock:
            guard_process.end(process.pid)
            self._alive.discard(process)
            self._tell_guard()
        with contextlib.suppress(OSError), process:  # closes the pipes
            pass
        return process.wait()

    def _tell_guard(self) -> None:
        with contextlib.suppress(OSError):
            self._guard.stdin.write(" ".join(str(process.pid) for process in self._alive).encode() + b"\n")


def _started(*arguments: str, **keywords: Any) -> Any:
    """In a session of its own, so that Ctrl-C reaches only us, and its descendants can be found."""
    return subprocess.Popen(
        [sys.executable, *arguments], stdin=subprocess.PIPE, start_new_session=True, **keywords
    )
