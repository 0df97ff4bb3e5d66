"""Ask/tell: the user's code calls the objective."""

import secrets
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from optimizer.arrays import Matrix
from optimizer.catalog import find_method
from optimizer.compiler.jit import entry_point
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.protocol import Distribution, Method, Setting, root_of_covariance
from optimizer.engine.run import UNLIMITED, Run, describe, first_candidate, start_run, step
from optimizer.errors import InputError, objective_value, whole_number
from optimizer.methods.in_python import PythonMethod
from optimizer.methods.users import users_method
from optimizer.spaces import moments
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import default_start
from optimizer.spaces.space import Space, as_space, codec_of
from optimizer.stops import Stop


class Optimizer:
    """Hands out one point at a time and takes its value. Made by `create`; it pickles at any moment."""

    def __init__(self, space: Space, run: Run) -> None:
        self._codec = codec_of(space)
        self._run = run
        self._asked: Point = None

    def ask(self) -> Point:
        """The next point to evaluate. Until its value is told, asking again gives the same point."""
        self._asked = point = self._codec.point(self._run.numbers)
        return point

    def tell(self, x: Point, value: float) -> None:
        """Report the value of the point that was asked for. Lower is better, and NaN is worst."""
        if self._asked is None:
            raise InputError("tell() without an ask(): each point is asked for and told before the next")
        if x is not self._asked and not self._is_pending(x):
            asked = self._codec.point(self._run.numbers)
            raise InputError(f"tell() got a point that was not asked for: {x!r} instead of {asked!r}")
        entry_point(step)(self._run, value if isinstance(value, float) else objective_value(value))
        self._asked = None

    @property
    def evaluations(self) -> int:
        return self._run.evaluations

    @property
    def best_x(self) -> Point:
        """None until a value has been told."""
        return self._codec.point(self._run.best_numbers) if self.evaluations else None

    @property
    def best_f(self) -> float:
        return self._run.best_f

    @property
    def stop_reason(self) -> str | None:
        """Why going on is pointless, if it is. Points are still legal then, but nothing adapts."""
        return Stop(self._run.stop).reason if self._run.stop else None

    @property
    def mean(self) -> Point:
        """Of the distribution that points are drawn from: a point, but its integers need not be whole."""
        mean = self._distribution().mean
        return moments.mean_point(self._codec, mean, nearest_numbers(self._run.domain, np.nan_to_num(mean)))

    @property
    def std(self) -> Point:
        """Each variable's standard deviation, before rounding. On a log scale it is that of the logarithm."""
        return moments.std_point(self._codec, self._distribution().std)

    @property
    def sigma(self) -> float:
        """The step size; NaN for a method that has none."""
        return self._distribution().sigma

    @property
    def covariance(self) -> Matrix:
        """Of all the variables, in their order. Its diagonal is the square of `std`."""
        return moments.covariance(
            self._codec, self._distribution().std, root_of_covariance(self._run.method, self._run.domain)
        )

    def _distribution(self) -> Distribution:
        entry_point(describe)(self._run)
        return self._run.distribution

    def _is_pending(self, x: Point) -> bool:
        try:
            return np.array_equal(self._codec.numbers(x), self._run.numbers)
        except InputError:
            return False


def create(
    name: str | Callable[..., Any], space: Space, *, seed: int | None = None, x0: Point = None, **options: Any
) -> Optimizer:
    """An ask/tell optimizer. If `x0` is given, it is the first point asked."""
    space = as_space(space)
    return Optimizer(space, checked_run(as_method(name), space, seed, x0, options))


def as_method(optimizer: Any) -> Method:
    """One of ours by name, or a user's own."""
    if isinstance(optimizer, str):
        return find_method(optimizer)
    if not isinstance(optimizer, type) and hasattr(optimizer, "ask") and hasattr(optimizer, "tell"):
        return users_method(type(optimizer).__name__, lambda space: optimizer)
    return users_method(getattr(optimizer, "__name__", "the optimizer"), optimizer)


def checked_run(
    method: Method,
    space: Space,
    seed: int | None,
    x0: Point,
    options: Mapping[str, Any],
    budget: int = UNLIMITED,
    target: float | None = None,
) -> Run:
    codec = codec_of(space)
    resolved = method.resolve(space, options)
    seed = secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)
    try:
        start = default_start(codec.domain, None if x0 is None else codec.numbers(x0))
    except InputError as error:
        raise InputError(f"x0 is not in the space: {error}") from None
    if x0 is not None and isinstance(method, PythonMethod) and not method.takes_x0:
        raise InputError(f"x0 was given, but {method.name} has no parameter x0")
    run = start_run(method, Setting(space, codec.domain, start, seed, budget, resolved), target)
    entry_point(first_candidate)(run)
    return run
