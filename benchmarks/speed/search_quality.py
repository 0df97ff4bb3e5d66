"""Benchmarks of what `auto` finds in cases that a sweep cannot express: noise, nearby budgets and a tolerance."""

import itertools
import math
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

from benchmarks.speed.scoring import Scores
from optimizer import Binary, Integer, Real, Space, minimize
from optimizer.arrays import Floats

Function = Callable[[Floats], float]

FIRST_SEED = 1000  # the constants were tuned on seeds below 100

SHAPES = ("sphere", "ellipsoid", "rotated", "asymmetric")
NOISES: dict[str, Callable[[float, float], float]] = {  # of the true value and a standard normal number
    "additive": lambda value, z: value + z,
    "log-normal": lambda value, z: value * math.exp(0.5 * z - 0.125),
    "proportional": lambda value, z: value + 0.3 * z * (value + 1),
}
RUNS_BY_BUDGET = {200: 9, 2_000: 5, 20_000: 3}
LEADS_BY_BUDGET = {200: 2.5, 2_000: 1.3, 20_000: 1.3}


def under_noise(scores: Scores) -> None:
    """Compare the true gap on five reals and five integers with that of cmaes.CatCMAwM, at a population of
    √budget.
    """
    cases = list(itertools.product(SHAPES, NOISES))
    with ProcessPoolExecutor() as pool:
        for budget, runs in RUNS_BY_BUDGET.items():
            jobs = [(*case, budget) for case in cases for _ in range(runs)]
            results = pool.map(_gaps_under_noise, jobs, itertools.count(FIRST_SEED + budget))
            ours, theirs, is_covered = np.reshape(list(results), (len(cases), runs, 3)).transpose(2, 0, 1)
            # A gap below 1e-8 counts as solved, or multiplicative noise would give any lead.
            leads = np.median(theirs, axis=1).clip(1e-8) / np.median(ours, axis=1).clip(1e-8)
            lead = statistics.geometric_mean(leads)
            scores.show(
                f"{budget:,} evaluations: CatCMAwM's gap over auto's", lead, "×", LEADS_BY_BUDGET[budget]
            )
            print(
                "   ",
                ", ".join(f"{' '.join(case)} {own:.2g}" for case, own in zip(cases, leads, strict=True)),
            )
            scores.show("  the true value lies within two errors", 100 * is_covered.mean(), "%", 90)


def _gaps_under_noise(job: tuple[str, str, int], seed: int) -> tuple[float, float, bool]:
    """Return the gaps of `auto` and of CatCMAwM, and whether `auto`'s interval covers the true value."""
    import cmaes

    shape, noise, budget = job
    rng = np.random.default_rng(seed)
    true = _mixed_function(shape, rng)

    def noisy(x: Floats) -> float:
        return NOISES[noise](true(x), rng.normal())

    result = minimize(noisy, Space([Real(-5, 5)] * 5 + [Integer(-5, 5)] * 5), budget, seed=seed, noisy=True)
    size = math.isqrt(budget)
    peer: Any = cmaes.CatCMAwM([[-5, 5]] * 5, [list(range(-5, 6))] * 5, population_size=size, seed=seed)
    for _ in range(budget // size):
        solutions = [peer.ask() for _ in range(size)]
        peer.tell([(one, noisy(np.append(one.x, one.z))) for one in solutions])
    mean = np.append(peer._mean[:5], peer._mean[5:].round()).clip(-5, 5)
    return true(result.x), true(mean), abs(result.f - true(result.x)) <= 2 * result.f_error


def _mixed_function(shape: str, rng: np.random.Generator) -> Function:
    optimum = np.append(rng.uniform(-3, 3, 5), rng.integers(-3, 4, 5))
    weights = np.geomspace(1, 100, 5)
    rotation = np.linalg.qr(rng.normal(size=(5, 5)))[0]
    of_reals_and_integers = {
        "sphere": lambda x, k: x @ x + k @ k,
        "ellipsoid": lambda x, k: weights @ (x**2 + k**2),
        "rotated": lambda x, k: weights @ (rotation @ x) ** 2 + k @ k,
        "asymmetric": lambda x, k: np.sum(np.expm1(x) - x + abs(k)),
    }[shape]
    return lambda point: float(of_reals_and_integers(*(point - optimum).reshape(2, 5)))


def at_larger_budgets(scores: Scores) -> None:
    """Check that a larger budget gives no worse a median, around the budget at which the surrogate is dropped."""
    for shape, n in itertools.product(("rosenbrock", "ellipsoid"), (2, 5, 10, 20)):
        threshold = 1000 * min(n, 10) - 1
        budgets = [round(factor * threshold) for factor in (1, 1.001, 1.5, 3)]
        medians = [
            statistics.median(_best_value(shape, n, budget, FIRST_SEED + seed) for seed in range(5))
            for budget in budgets
        ]
        worst = max(larger / smaller for smaller, larger in itertools.combinations(medians, 2))
        scores.show(f"{shape}, N = {n}", worst, "×", most=10)


def _best_value(shape: str, n: int, budget: int, seed: int) -> float:
    rng = np.random.default_rng(seed)
    matrix = np.geomspace(1, 1e3, n)[:, np.newaxis] * np.linalg.qr(rng.normal(size=(n, n)))[0]
    shift = rng.uniform(-2, 2, n)

    def objective(point: Floats) -> float:
        x = point - shift
        if shape == "ellipsoid":
            return float(np.sum((matrix @ x) ** 2))
        return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))

    return max(minimize(objective, Space([Real(-5, 5)] * n), budget, seed=seed, target=1e-9).f, 1e-9)


def with_big_m(scores: Scores) -> None:
    """Count the random fixed-charge models that are solved within 150·N evaluations, with a tolerance of 1e-6."""
    for units in (2, 3, 4, 6):
        solved = [_solves_fixed_charges(units, FIRST_SEED + seed) for seed in range(10)]
        scores.show(f"{units} units", 100 * statistics.mean(solved), "%", 90)


def _solves_fixed_charges(units: int, seed: int) -> bool:
    """Return whether `auto` solves one model, in which units that are switched on meet a demand at a
    quadratic cost.
    """
    rng = np.random.default_rng(seed)
    charges = rng.uniform(0.5, 4, units)
    curvatures = rng.uniform(0.2, 1, units)
    demand = rng.uniform(3, 8)

    def model(point: Floats) -> tuple[float, list[Any]]:
        output, is_on = point.reshape(2, units)
        cost = float(curvatures @ output**2 + charges @ is_on)
        return cost, [output - 10 * is_on, demand - output.sum()]

    subsets = np.array(list(itertools.product((0, 1), repeat=units))[1:])
    least = np.min(demand**2 / (subsets @ (1 / curvatures)) + subsets @ charges)
    space = Space([Real(0, 10)] * units + [Binary()] * units)
    return minimize(model, space, 300 * units, seed=seed, tolerance=1e-6, target=least * (1 + 1e-4)).success
