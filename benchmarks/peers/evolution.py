"""SciPy's differential evolution. It calls the objective itself, so it runs in a thread that waits for each value."""

import contextlib
import functools
import math
import queue
import sys
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.peers.restarts import RESTARTS, Generations, Restarting, is_whole, search_box
from optimizer.arrays import Floats
from optimizer.methods.in_python import PythonMethod
from optimizer.spaces.domain import Domain

_POPULATION = 15  # for each variable; SciPy's default
# Its default of 0.01 is relative to the values, so with an offset it would stop far from any target.
_TOLERANCE = 1e-13


class _Abandoned(BaseException):
    """The trial has ended."""


def _evolution(
    domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int
) -> Generations:
    from scipy.optimize import differential_evolution

    population = population or _POPULATION
    solve = functools.partial(
        differential_evolution,
        bounds=np.column_stack(search_box(domain, mean, spread)),
        integrality=is_whole(domain),
        popsize=population,
        maxiter=sys.maxsize,
        tol=_TOLERANCE,
        polish=False,
        rng=seed,
    )
    asked: queue.SimpleQueue[Any] = queue.SimpleQueue()
    told: queue.SimpleQueue[float | None] = queue.SimpleQueue()
    threading.Thread(target=_serve, args=(solve, asked, told), daemon=True).start()
    try:
        while isinstance(message := asked.get(), np.ndarray):
            (value,) = yield [message]
            told.put(math.inf if math.isnan(value) else value)
    finally:
        told.put(None)
    if message:
        raise message
    return population


def _serve(solve: Callable[..., Any], asked: Any, told: Any) -> None:
    """Puts points in `asked`, and at last None or what went wrong."""

    def objective(x: Floats) -> float:
        asked.put(x.copy())
        if (value := told.get()) is None:
            raise _Abandoned
        return value

    try:
        with contextlib.suppress(_Abandoned), np.errstate(all="ignore"):
            solve(objective)
        asked.put(None)
    except Exception as error:
        asked.put(error)


SCIPY_DE = PythonMethod(
    "scipy-de",
    "SciPy's differential evolution",
    options=RESTARTS,
    make=functools.partial(Restarting, _evolution),
)
