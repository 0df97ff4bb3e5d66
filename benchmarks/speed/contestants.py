"""The optimizers that the benchmarks time, ours and the peers', each called in its own fastest ordinary way.

Each function returns a `scoring.Contestant`: a function that makes one run with a seed, and returns its
evaluations.
"""

import warnings
from typing import Any

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.speed.scoring import Contestant
from benchmarks.trials.trial import Trial
from optimizer import create, minimize
from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import entry_point
from optimizer.engine import linalg
from optimizer.engine.protocol import Method
from optimizer.engine.random import Rng, fill_normal, seeded

PROBLEM = FAMILIES["ellipsoid-int"]
EVALUATIONS = 2000  # of a contestant that runs in Python; none has converged by then


def python_objective(n: int, integers_first: bool = False) -> Any:
    """Return the cheap NumPy ellipsoid that every contestant in Python evaluates."""
    weights = np.roll(np.logspace(0, 6, n), n // 2 if integers_first else 0)
    return lambda x: weights @ np.square(x)


def compiled(optimizer: str | Method, n: int, budget: int = 10**7) -> Contestant:
    """Run whole trials on ellipsoid-int as a sweep does, with their set-up and default traces."""
    problem = PROBLEM.build(n, 1)
    method = METHODS[optimizer] if isinstance(optimizer, str) else optimizer
    options = method.resolve(problem.space, {})

    def run(seed: int) -> int:
        trial = Trial(problem, method, options, seed=seed, budget=budget, target=1e-10, trace="thinned")
        return trial.finish().evaluations

    return run


def short(optimizer: str, problem_name: str, n: int, budget: int) -> Contestant:
    """Run trials with a small budget and no target."""
    problem = FAMILIES[problem_name].build(n, 1)
    method = METHODS[optimizer]
    options = method.resolve(problem.space, {})
    return lambda seed: (
        Trial(problem, method, options, seed=seed, budget=budget, target=None).finish().evaluations
    )


def _draw(rng: Rng, factor: Matrix, z: Floats, y: Floats, n: int, count: int) -> None:
    for _ in range(count):
        fill_normal(rng, z[:n])
        linalg.correlate(factor, z, y)


def floor(n: int) -> Contestant:
    """Do only what no CMA-ES can avoid: draw N normal numbers, and make one triangular product."""
    arguments = (seeded(0), linalg.identity(n), *np.zeros((2, linalg.padded(n))), n, EVALUATIONS)
    draw = entry_point(_draw)
    return lambda seed: draw(*arguments) or EVALUATIONS


def our_minimize(optimizer: str, n: int) -> Contestant:
    space = PROBLEM.build(n, 1).space
    objective = python_objective(n)
    # This budget would give `auto` a surrogate, which the part `model` times.
    options = {"model": False} if optimizer == "auto" else {}
    return lambda seed: (
        minimize(objective, space, EVALUATIONS, optimizer=optimizer, seed=seed, options=options).evaluations
    )


def our_ask_tell(optimizer: str, n: int) -> Contestant:
    space = PROBLEM.build(n, 1).space
    objective = python_objective(n)

    def run(seed: int) -> int:
        search = create(optimizer, space, seed=seed)
        for _ in range(EVALUATIONS):
            x = search.ask()
            search.tell(x, objective(x))
        return EVALUATIONS

    return run


def cmaes_with_margin(n: int) -> Contestant:
    import cmaes

    is_integer = np.arange(n) >= n // 2
    objective = python_objective(n)
    bounds = np.where(is_integer, 10.0, np.inf)[:, np.newaxis] * [-1, 1]

    def run(seed: int) -> int:
        search = cmaes.CMAwM(np.full(n, 2.0), 1.0, bounds, is_integer.astype(float), seed=seed)
        for _ in range(generations := EVALUATIONS // search.population_size):
            asked = [search.ask() for _ in range(search.population_size)]
            search.tell([(raw, objective(x)) for x, raw in asked])
        return generations * search.population_size

    return run


def pycma(n: int) -> Contestant:
    with warnings.catch_warnings(action="ignore"):
        import cma

    objective = python_objective(n)

    def run(seed: int) -> int:
        options = {
            "integer_variables": list(range(n // 2, n)),
            "seed": seed + 1,
            "verbose": -9,
            "verb_log": 0,
        }
        search = cma.CMAEvolutionStrategy([2.0] * n, 1.0, options)
        while search.countevals < EVALUATIONS:
            points = search.ask()
            search.tell(points, [objective(x) for x in points])
        return search.countevals

    return run


def modcma(n: int) -> Contestant:
    from modcma import c_maes

    # It rounds the first coordinates, whichever are named.
    objective = python_objective(n, integers_first=True)
    integers = np.arange(n // 2, dtype=np.int32)

    def run(seed: int) -> int:
        c_maes.utils.set_seed(seed)
        box = {"lb": np.full(n, -10.0), "ub": np.full(n, 10.0), "x0": np.full(n, 2.0)}
        settings = c_maes.parameters.Settings(
            n, budget=EVALUATIONS, sigma0=1.0, integer_variables=integers, **box
        )
        search = c_maes.ModularCMAES(c_maes.Parameters(settings))
        search.run(objective)
        return search.p.stats.evaluations

    return run
