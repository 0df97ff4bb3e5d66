"""Local processes that evaluate one objective.

The standard pool will not do: it takes no lambdas, needs a guard in the user's script, breaks whole when one
worker dies, and leaves its workers behind when its parent is killed.
"""

import contextlib
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import cloudpickle

from optimizer.driver import worker_process
from optimizer.errors import InputError, WorkerDied
from optimizer.spaces.codec import Point

THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


class Processes:
    def __init__(self, objective: Callable[[Point], Any], count: int) -> None:
        try:
            self._greeting = pickle.dumps((sys.path, cloudpickle.dumps(objective)))
        except Exception as error:
            raise InputError(
                f"the objective cannot be sent to other processes: {error}. "
                "Make such things inside it, or pass executor=ThreadPoolExecutor(…)"
            ) from None
        share = str(max((os.cpu_count() or 1) // count, 1))
        self._environment = dict.fromkeys(THREAD_COUNTS, share) | dict(os.environ)
        self._threads = ThreadPoolExecutor(count)  # each waits for one process
        self._idle: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._alive: set[Any] = set()
        self._lock, self._is_closed = threading.Lock(), False

    def submit(self, point: Point) -> "Future[Any]":
        return self._threads.submit(self._evaluate, cloudpickle.dumps(point))

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
            for process in self._alive:
                _kill(process)
        self._threads.shutdown(cancel_futures=True)
        for process in list(self._alive):
            self._bury(process)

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
            # In a session of its own, so that Ctrl-C reaches only us, and its children can be ended with it.
            process = subprocess.Popen(
                [sys.executable, "-P", worker_process.__file__],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env=self._environment,
                start_new_session=True,
            )
            self._alive.add(process)
        return process

    def _bury(self, process: Any) -> int:
        with self._lock:
            self._alive.discard(process)
            _kill(process)
        with contextlib.suppress(OSError), process:  # closes the pipes
            pass
        return process.wait()


def _kill(process: Any) -> None:
    with contextlib.suppress(OSError):
        if hasattr(os, "killpg"):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
