"""SciPy's differential evolution as a peer in a sweep. It handles constraints by Lampinen's rule."""

import functools
import math
import sys
from collections.abc import Callable

import numpy as np

from benchmarks.peers.restarts import RESTARTS, Generations, Restarting, search_box
from benchmarks.peers.threaded import driven
from optimizer.arrays import Floats
from optimizer.engine.ranking import split
from optimizer.methods.in_python import PythonMethod
from optimizer.spaces.domain import Domain

_POPULATION = 15  # for each variable; SciPy's default
# Its default of 0.01 is relative to the values, so with an offset it would stop far from any target.
_TOLERANCE = 1e-13


class _Constrained(Exception):
    """Aborts a first run once an evaluation has shown the number of constraints, which SciPy needs in advance."""


def _evolution(
    domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int
) -> Generations:
    from scipy.optimize import NonlinearConstraint, differential_evolution

    size = population or _POPULATION
    run = functools.partial(
        differential_evolution,
        bounds=np.column_stack(search_box(domain, mean, spread)),
        integrality=domain.is_whole,
        popsize=size,
        maxiter=sys.maxsize,
        tol=_TOLERANCE,
        polish=False,
        rng=seed,
    )

    def solve(objective: Callable[[Floats], float]) -> int:
        def unconstrained(x: Floats) -> float:
            value, constraints = split(objective(x))
            if len(constraints):
                raise _Constrained(len(constraints))
            return math.inf if math.isnan(value) else value

        # SciPy asks for a point's constraints and its value separately, and one evaluation gives both.
        @functools.lru_cache(4 * size * max(domain.dim, 1))
        def evaluated(*x: float) -> Floats:
            value, constraints = split(objective(np.array(x)))
            parts = np.full(1 + count, np.inf)
            parts[: 1 + len(constraints)] = np.nan_to_num([value, *constraints], nan=np.inf)[: 1 + count]
            return parts

        try:
            run(unconstrained)
        except _Constrained as found:
            (count,) = found.args
            limits = NonlinearConstraint(lambda x: evaluated(*x)[1:], -np.inf, 0.0)
            run(lambda x: evaluated(*x)[0], constraints=limits)
        return size

    return driven(solve)


SCIPY_DE = PythonMethod(
    "scipy-de",
    "SciPy's differential evolution",
    options=RESTARTS,
    make=functools.partial(Restarting, _evolution),
)
