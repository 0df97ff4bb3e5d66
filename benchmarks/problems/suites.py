"""Built-in problems from other libraries: COCO's `bbob` and `bbob-mixint`, and IOHprofiler's `pbo`.

Optimizers see each suite's own values. The optimum is used only for scoring.
"""

import functools
import math
import random
import statistics
from typing import Any

import numpy as np

from benchmarks.extras import require
from benchmarks.problems.problem import GAPS, Benchmark, Family
from optimizer import Binary, Integer, Real, Space
from optimizer.arrays import Floats
from optimizer.errors import InputError, whole_number
from optimizer.spaces.domain import Start, default_start

_BBOB_DIMS = (2, 3, 5, 10, 20, 40)
_MIXINT_DIMS = (5, 10, 20, 40, 80, 160)
# bbob-mixint multiplies each bbob function, and so its optimum, by a constant.
_MIXINT_SCALES = (
    *(1, 1e-3, 0.1, 0.1, 1, 1e-2, 1, 1e-2, 1e-2, 1e-3, 1e-2, 1e-4),
    *(0.1, 1, 0.1, 1, 10, 1, 10, 0.1, 1, 1, 10, 0.1),
)

_PBO_FUNCTIONS = 25
_PBO_INSTANCES = 100
_PBO_DECIMALS = 8  # that survive an instance's scale and offset
_ONEMAX = 1
_TORUS = 20
_TRIANGULAR = 21
_INDEPENDENT_SET = 22
_QUEENS = 23
_TRAP = 24


class _StartedAnywhere(Benchmark):
    """A problem whose trials start at a uniformly random point of the box."""

    def start(self, seed: int) -> Start:
        domain = self.domain
        draw = random.Random(seed).uniform
        mean = np.array([draw(low, high) for low, high in zip(domain.low, domain.high, strict=True)])
        return default_start(domain)._replace(mean=mean)


class _EvenlyScored(Benchmark):
    """A problem whose targets are evenly spaced from a typical value to the optimum.

    Values that come in whole steps would pass most of COCO's logarithmic targets at once, at the optimum.
    """

    @functools.cached_property
    def milestones(self) -> Floats:
        if self.f_optimum is None:
            return np.empty(0)
        return np.linspace(self._typical_value(), self.f_optimum, len(GAPS)) + GAPS[-1]

    def _typical_value(self) -> float:
        draw = random.Random(0).random
        points = (np.array([draw() < 0.5 for _ in range(len(self.space))], float) for _ in range(25))
        return statistics.median(map(self.objective, points))


def _mixint(function: int, dim: int, instance: int) -> Benchmark:
    require("cocoex", "coco", "bbob-mixint")
    if dim not in _MIXINT_DIMS:
        raise InputError(f"bbob-mixint has the dimensions {', '.join(map(str, _MIXINT_DIMS))}, not {dim}")
    import cocoex

    suite = cocoex.Suite(
        "bbob-mixint", f"instances:{instance}", f"dimensions:{dim} function_indices:{function}"
    )
    problem = suite.get_problem(0)
    integers = problem.number_of_integer_variables
    bounds = list(zip(problem.lower_bounds.tolist(), problem.upper_bounds.tolist(), strict=True))
    space = Space(
        [Integer(*ends) for ends in bounds[:integers]] + [Real(*ends) for ends in bounds[integers:]]
    )
    # The optimum is the same in every dimension, and above 44 this class overruns a buffer.
    unscaled = cocoex.BareProblem("bbob", function, _MIXINT_DIMS[0], instance).best_value()
    problem_and_owner = functools.partial(_coco_value, suite, problem)
    return _StartedAnywhere(problem_and_owner, space, f_optimum=_MIXINT_SCALES[function - 1] * unscaled)


def _bbob(function: int, dim: int, instance: int) -> Benchmark:
    require("cocoex", "coco", "bbob")
    if dim not in _BBOB_DIMS:
        raise InputError(f"bbob has the dimensions {', '.join(map(str, _BBOB_DIMS))}, not {dim}")
    import cocoex

    problem = cocoex.BareProblem("bbob", function, dim, instance)
    return _StartedAnywhere(problem, Space([Real(-5, 5)] * dim), f_optimum=problem.best_value())


def _coco_value(suite: Any, problem: Any, x: Floats) -> float:
    """Evaluate a COCO problem. `suite` is passed to keep it alive, since the problem points into its memory."""
    return problem(x)


def _pbo(function: int, dim: int, instance: int) -> Benchmark:
    require("ioh", "ioh", "pbo")
    whole_number("an instance of pbo", instance, 1, _PBO_INSTANCES)
    whole_number("the dimension of pbo", dim, 4)
    if function in (_TORUS, _TRIANGULAR, _QUEENS) and math.isqrt(dim) ** 2 != dim:
        raise InputError(f"pbo/f{function} needs a square dimension, such as 16 or 25, not {dim}")
    if function == _QUEENS and dim < 16:
        raise InputError(f"pbo/f{function} has no solution on a board of {dim} squares; the least is 16")
    if function == _TRAP and dim % 5:
        raise InputError(f"pbo/f{function} needs a dimension that is a multiple of 5, not {dim}")
    import ioh

    build = functools.partial(ioh.get_problem, problem_class=ioh.ProblemClass.PBO)
    problem = build(function, instance, dim)
    greatest = problem.optimum.y
    if function == _INDEPENDENT_SET:
        # ioh 0.4 states an optimum that only instance 1 attains. An instance rescales the values of all
        # functions alike, so OneMax on as many bits as the set has members has the true one.
        greatest = build(_ONEMAX, instance, round(build(function, 1, dim).optimum.y)).optimum.y
    return _EvenlyScored(
        lambda x: -problem(x.astype(int).tolist()),
        Space([Binary()] * dim),
        f_optimum=-greatest if math.isfinite(greatest) else None,
    )


def unscaled_pbo_values(values: Floats, instance: int) -> Floats:
    """Undo the scale and the offset that an instance of PBO gives the values of all its functions."""
    if instance == 1:
        return values
    require("ioh", "ioh", "pbo")
    import ioh

    at_4, at_8 = (ioh.get_problem(_ONEMAX, instance, dim, ioh.ProblemClass.PBO).optimum.y for dim in (4, 8))
    return np.round(4 + 4 * (values - at_4) / (at_8 - at_4), _PBO_DECIMALS)


FAMILIES = [
    Family(f"{suite}/f{number}", summary, functools.partial(build, number), has_instances=True)
    for suite, count, build, summary in (
        ("bbob", len(_MIXINT_SCALES), _bbob, "COCO's suite of continuous problems"),
        ("bbob-mixint", len(_MIXINT_SCALES), _mixint, "COCO's suite, with four integers to each real"),
        ("pbo", _PBO_FUNCTIONS, _pbo, "IOHprofiler's suite of binary problems, negated"),
    )
    for number in range(1, count + 1)
]
