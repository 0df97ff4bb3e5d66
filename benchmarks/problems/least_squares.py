"""The built-in problems `least-squares/…`, from Moré, Garbow and Hillstrom (ACM TOMS 7, 1981).

They are those of that paper whose definition needs no table of data; comments give their numbers there. Each
is the sum of its squared residuals, without bounds. Instance 1 starts from the standard point, and the others
from a point within a tenth of it.
"""

import functools
import math
import random
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks.problems.problem import Benchmark, Family
from optimizer import Real, Space
from optimizer.arrays import Floats


class _Definition(NamedTuple):
    residuals: Callable[[Floats], Floats | list[float]]
    start: list[float]
    least: float = 0.0


def _rosenbrock(x: Floats) -> Floats:
    return np.append(10 * (x[1::2] - x[::2] ** 2), 1 - x[::2])


def _powell_singular(x: Floats) -> Floats:
    a, b, c, d = x.reshape(-1, 4).T
    return np.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _beale(x: Floats) -> Floats:
    return np.array([1.5, 2.25, 2.625]) - x[0] * (1 - x[1] ** np.arange(1, 4))


def _jennrich_sampson(x: Floats) -> Floats:
    i = np.arange(1, 11)
    return 2 + 2 * i - np.exp(i * x[0]) - np.exp(i * x[1])


def _helical_valley(x: Floats) -> list[float]:
    turns = (math.atan2(x[1], x[0]) / math.tau + 0.25) % 1 - 0.25
    return [10 * (x[2] - 10 * turns), 10 * (math.hypot(x[0], x[1]) - 1), x[2]]


def _box(x: Floats) -> Floats:
    t = 0.1 * np.arange(1, 11)
    return np.exp(-t * x[0]) - np.exp(-t * x[1]) - x[2] * (np.exp(-t) - np.exp(-10 * t))


def _wood(x: Floats) -> Floats:
    coupling = [10**0.5 * (x[1] + x[3] - 2), (x[1] - x[3]) / 10**0.5]
    return np.array([10 * (x[1] - x[0] ** 2), 1 - x[0], 90**0.5 * (x[3] - x[2] ** 2), 1 - x[2], *coupling])


def _brown_dennis(x: Floats) -> Floats:
    t = np.arange(1, 21) / 5
    return (x[0] + t * x[1] - np.exp(t)) ** 2 + (x[2] + x[3] * np.sin(t) - np.cos(t)) ** 2


def _watson(x: Floats) -> Floats:
    powers = (np.arange(1, 30) / 29)[:, np.newaxis] ** np.arange(len(x))
    derivative = powers[:, :-1] @ (np.arange(1, len(x)) * x[1:])
    return np.append(derivative - (powers @ x) ** 2 - 1, [x[0], x[1] - x[0] ** 2 - 1])


def _variably_dimensioned(x: Floats) -> Floats:
    total = np.arange(1, len(x) + 1) @ (x - 1)
    return np.append(x - 1, [total, total**2])


def _brown_almost_linear(x: Floats) -> Floats:
    return np.append(x[:-1] + x.sum() - len(x) - 1, x.prod() - 1)


def _boundary_value(x: Floats) -> Floats:
    h = 1 / (len(x) + 1)
    padded = np.pad(x, 1)
    return 2 * x - padded[:-2] - padded[2:] + h**2 * (x + h * np.arange(1, len(x) + 1) + 1) ** 3 / 2


def _broyden_tridiagonal(x: Floats) -> Floats:
    padded = np.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


_DEFINITIONS = {
    "rosenbrock": _Definition(_rosenbrock, [-1.2, 1]),  # 1
    "powell-badly-scaled": _Definition(
        lambda x: [1e4 * x.prod() - 1, np.exp(-x).sum() - 1.0001], [0, 1]
    ),  # 3
    "brown-badly-scaled": _Definition(lambda x: [x[0] - 1e6, x[1] - 2e-6, x.prod() - 2], [1, 1]),  # 4
    "beale": _Definition(_beale, [1, 1]),  # 5
    "jennrich-sampson": _Definition(_jennrich_sampson, [0.3, 0.4], 124.36218235561482),  # 6
    "helical-valley": _Definition(_helical_valley, [-1, 0, 0]),  # 7
    "box": _Definition(_box, [0, 10, 20]),  # 12
    "powell-singular": _Definition(_powell_singular, [3, -1, 0, 1]),  # 13
    "wood": _Definition(_wood, [-3, -1, -3, -1]),  # 14
    "brown-dennis": _Definition(_brown_dennis, [25, 5, -5, -1], 85822.2016263563),  # 16
    "watson": _Definition(_watson, [0] * 6, 2.2876700535524e-3),  # 20
    "extended-rosenbrock": _Definition(_rosenbrock, [-1.2, 1] * 5),  # 21
    "extended-powell": _Definition(_powell_singular, [3, -1, 0, 1] * 3),  # 22
    "variably-dimensioned": _Definition(_variably_dimensioned, [1 - j / 10 for j in range(1, 11)]),  # 25
    "brown-almost-linear": _Definition(_brown_almost_linear, [0.5] * 10),  # 27
    "boundary-value": _Definition(_boundary_value, [j / 11 * (j / 11 - 1) for j in range(1, 11)]),  # 28
    "broyden-tridiagonal": _Definition(_broyden_tridiagonal, [-1] * 10),  # 30
}


class _LeastSquares(Benchmark):
    @property
    def default_gap(self) -> float:
        return 1e-7


def _build(definition: _Definition, dim: int, instance: int) -> Benchmark:
    def objective(x: Floats) -> float:
        with np.errstate(all="ignore"):
            return float(np.sum(np.square(definition.residuals(x))))

    draw = random.Random(instance).uniform
    start = [x * draw(0.9, 1.1) if instance > 1 else float(x) for x in definition.start]
    return _LeastSquares(objective, Space([Real()] * len(start)), f_optimum=definition.least, x0=start)


FAMILIES = [
    Family(
        f"least-squares/{name}",
        "a problem of Moré, Garbow and Hillstrom",
        functools.partial(_build, definition),
        has_instances=True,
        fixed_dim=len(definition.start),
    )
    for name, definition in _DEFINITIONS.items()
]
