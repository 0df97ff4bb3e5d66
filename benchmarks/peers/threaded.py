"""Inverts control for a library that calls the objective itself, so that it fits the interface of `restarts`.

The library runs in a thread, and its objective blocks until the trial has evaluated the point.
"""

import contextlib
import queue
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers.restarts import Generations
from optimizer.arrays import Floats

Solver = Callable[[Callable[[Floats], float]], int]  # takes the objective, and returns its population size


class _Abandoned(BaseException):
    """Unwinds the library's thread once the trial has ended."""


def driven(solve: Solver) -> Generations:
    """Run a solver in a thread, and yield each point that it evaluates as a generation of one."""
    asked: queue.SimpleQueue[Any] = queue.SimpleQueue()
    told: queue.SimpleQueue[float | None] = queue.SimpleQueue()
    threading.Thread(target=_serve, args=(solve, asked, told), daemon=True).start()
    try:
        while isinstance(message := asked.get(), np.ndarray):
            (value,) = yield [message]
            told.put(value)
    finally:
        told.put(None)
    if isinstance(message, Exception):
        raise message
    return message


def _serve(solve: Solver, asked: Any, told: Any) -> None:
    """Run the solver, and put each of its points in `asked`, followed by its result or its exception."""

    def objective(x: Floats) -> float:
        asked.put(np.array(x, float))
        if (value := told.get()) is None:
            raise _Abandoned
        return value

    try:
        with contextlib.suppress(_Abandoned), np.errstate(all="ignore"):
            asked.put(solve(objective))
    except Exception as error:
        asked.put(error)
