"""A problem, and a named family of problems."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from optimizer.domain import Domain, Floats, Start, coordinates, default_start
from optimizer.errors import InputError, is_number
from optimizer.space import Point, Space, as_space

GAPS = np.array([10 ** (2 - k / 5) for k in range(51)])  # COCO's 51 targets, from 1e2 down to 1e-8


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective to minimise over a space.

    `f_optimum`, the least value, gives trials a target to reach. `x_optimum`, where it lies, gives
    traces their distances. `x0` is evaluated first; by default trials start mid-range.
    """

    objective: Callable[[Point], float]
    space: Space
    _: KW_ONLY
    f_optimum: float | None = None
    x_optimum: Point = None
    x0: Point = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            raise InputError(f"a Problem's objective must be a function, not {self.objective!r}")
        object.__setattr__(self, "space", as_space(self.space))
        if self.f_optimum is not None and not (is_number(self.f_optimum) and math.isfinite(self.f_optimum)):
            raise InputError(f"f_optimum must be a finite number, not {self.f_optimum!r}")
        for name in ("x_optimum", "x0"):
            if (point := getattr(self, name)) is not None:
                try:
                    self.space._numbers(point)
                except InputError as error:
                    raise InputError(f"{name} is not in the space: {error}") from None

    # Our own problems override what follows.

    def _domain(self) -> Domain:
        return self.space._domain

    def _start(self, seed: int) -> Start:
        return default_start(self._domain(), None if self.x0 is None else self.space._numbers(self.x0))

    def _optimum(self) -> Floats | None:
        """`x_optimum` in coordinates."""
        if self.x_optimum is None:
            return None
        return coordinates(self._domain(), self.space._numbers(self.x_optimum))

    def _milestones(self) -> Floats:
        """Falling values, for each of which a trial notes when it first got there."""
        return np.empty(0) if self.f_optimum is None else self.f_optimum + GAPS

    def _compiled(self) -> Any:
        """The objective as an argument for `benchmarks.functions.evaluate`, if it can be one."""
        return None


@dataclass(frozen=True)
class Family:
    """The problems of one name, one for each dimension and instance."""

    name: str
    summary: str
    build: Callable[[int, int], Problem]  # of (dim, instance); raises InputError if there is none
    has_instances: bool = False
    fixed_dim: int | None = None
