"""Ask/tell: the user's code calls the objective."""

import secrets
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from optimizer.catalog import find_method
from optimizer.domain import default_start
from optimizer.errors import InputError, objective_value, whole_number
from optimizer.space import Point, Space, as_space
from optimizer.stops import Stop

if TYPE_CHECKING:
    from optimizer.engine.run import Run


class Optimizer:
    """Hands out one point at a time and takes its value. Made by `create`; it pickles at any moment."""

    def __init__(self, space: Space, run: "Run") -> None:
        self._space = space
        self._run = run
        self._asked: Point = None
        self._step = _stepper(run, fresh=True)

    def ask(self) -> Point:
        """The next point to evaluate. Until its value is told, asking again gives the same point."""
        self._asked = point = self._space._point(self._run.numbers)
        return point

    def tell(self, x: Point, value: float) -> None:
        """Report the value of the point that was asked for. Lower is better, and NaN is worst."""
        if self._asked is None:
            raise InputError("tell() without an ask(): each point is asked for and told before the next")
        if x is not self._asked and not self._is_pending(x):
            asked = self._space._point(self._run.numbers)
            raise InputError(f"tell() got a point that was not asked for: {x!r} instead of {asked!r}")
        self._step(value if isinstance(value, float) else objective_value(value))
        self._asked = None

    @property
    def evaluations(self) -> int:
        return int(self._run.tally["evaluations"])

    @property
    def best_x(self) -> Point:
        """None until a value has been told."""
        return self._space._point(self._run.best_numbers) if self.evaluations else None

    @property
    def best_f(self) -> float:
        return float(self._run.tally["best_f"])

    @property
    def stop_reason(self) -> str | None:
        """Why going on is pointless, if it is. Points are still legal then, but nothing adapts."""
        stop = Stop(self._run.tally["stop"])
        return stop.reason if stop else None

    def _is_pending(self, x: Point) -> bool:
        try:
            return np.array_equal(self._space._numbers(x), self._run.numbers)
        except InputError:
            return False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_step"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._step = _stepper(self._run, fresh=False)


def create(
    name: str, space: Space, *, seed: int | None = None, x0: Point = None, **options: Any
) -> Optimizer:
    """An ask/tell optimizer. If `x0` is given, it is the first point asked."""
    space = as_space(space)
    return Optimizer(space, checked_run(name, space, seed, x0, options))


def checked_run(
    name: str, space: Space, seed: int | None, x0: Point, options: Mapping[str, Any], **limits: Any
) -> "Run":
    method = find_method(name)
    resolved = method.resolve(space, options)
    seed = secrets.randbits(64) if seed is None else whole_number("seed", seed, 0)
    try:
        start = default_start(space._domain, None if x0 is None else space._numbers(x0))
    except InputError as error:
        raise InputError(f"x0 is not in the space: {error}") from None

    from optimizer.engine.run import start_run

    return start_run(method, resolved, space._domain, start, seed, **limits)


def _stepper(run: "Run", fresh: bool) -> Callable[[float], int]:
    from optimizer.engine.stepper import stepper

    return stepper(run, fresh)
