"""The public `Problem`, its internal extension `Benchmark`, and `Family`, which builds the problems of one name."""

import math
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import Bound
from optimizer.errors import InputError, is_number
from optimizer.options import Option
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import Domain, Start, coordinates, default_start
from optimizer.spaces.space import Space, as_space, codec_of

GAPS = np.array([10 ** (2 - k / 5) for k in range(51)])  # COCO's 51 targets, from 1e2 down to 1e-8


@dataclass(frozen=True, eq=False)
class Problem:
    """An objective with its space, for a sweep to minimise.

    Parameters
    ----------
    objective : callable
        Takes a point and returns a number, or a pair of that and its constraints, which hold at ≤ 0.
    space : Space
        The variables.
    f_optimum : float, optional
        The least value. It gives trials a target to reach.
    x_optimum : point, optional
        Where that value lies. It gives traces their distances.
    x0 : point, optional
        The start, which is evaluated first. By default trials start in the middle of the space.
    files : list of paths, optional
        The data files or folders that the objective reads in ways that a sweep cannot see.
    constraints : callable, optional
        A cheap function of a point that returns constraints. The objective never sees a point that breaks them.

    Raises
    ------
    ValueError
        If an argument is wrong, or a point is not in the space.

    Examples
    --------
    >>> from benchmarks import Problem
    >>> from optimizer import Real, Space
    >>> bowl = Problem(lambda x: x @ x, Space([Real(-1, 2)] * 3), f_optimum=0)
    >>> bowl.space.dim
    3
    """

    objective: Callable[[Point], Any]
    space: Space
    _: KW_ONLY
    f_optimum: float | None = None
    x_optimum: Point = None
    x0: Point = None
    files: Sequence[str | os.PathLike[str]] = ()
    constraints: Callable[[Point], Any] | None = None

    def __post_init__(self) -> None:
        if not callable(self.objective):
            raise InputError(f"a Problem's objective must be a function, not {self.objective!r}")
        if self.constraints is not None and not callable(self.constraints):
            raise InputError(
                f"a Problem's constraints must be one function that returns a list, not {self.constraints!r}"
            )
        object.__setattr__(self, "space", as_space(self.space))
        if self.f_optimum is not None and not (is_number(self.f_optimum) and math.isfinite(self.f_optimum)):
            raise InputError(f"f_optimum must be a finite number, not {self.f_optimum!r}")
        files: Any = [self.files] if isinstance(self.files, str | os.PathLike) else self.files
        files = list(files) if isinstance(files, Iterable) else [files]
        if not all(isinstance(file, str | os.PathLike) for file in files):
            raise InputError(f"files must be a list of paths, not {self.files!r}")
        object.__setattr__(self, "files", tuple(files))
        for name in ("x_optimum", "x0"):
            if (point := getattr(self, name)) is not None:
                try:
                    codec_of(self.space).numbers(point)
                except InputError as error:
                    raise InputError(f"{name} is not in the space: {error}") from None


class Benchmark(Problem):
    """A problem with all that a trial needs from it. Built-in problems override these defaults, which are not
    public.
    """

    @property
    def domain(self) -> Domain:
        return codec_of(self.space).domain

    def start(self, seed: int) -> Start:
        """Return the initial distribution of the trial with this seed."""
        return default_start(self.domain, None if self.x0 is None else codec_of(self.space).numbers(self.x0))

    @cached_property
    def optimum(self) -> Floats | None:
        """`x_optimum` in coordinates."""
        if self.x_optimum is None:
            return None
        return coordinates(self.domain, codec_of(self.space).numbers(self.x_optimum))

    @cached_property
    def milestones(self) -> Floats:
        """The target values, in falling order. A trial records the evaluation at which it first reaches each."""
        return np.empty(0) if self.f_optimum is None else self.f_optimum + GAPS

    @property
    def default_gap(self) -> float:
        """The target of a sweep that names none, as a gap to the optimum."""
        return 1e-10

    @property
    def compiled_objective(self) -> Bound | None:
        """The objective as a function that compiled code can call, if there is one."""
        return None


def as_benchmark(problem: Problem) -> Benchmark:
    if isinstance(problem, Benchmark):
        return problem
    return Benchmark(**{field.name: getattr(problem, field.name) for field in fields(Problem)})


@dataclass(frozen=True)
class Family:
    """The problems of one name, one for each dimension and instance."""

    name: str
    summary: str
    # Takes (dim, instance, **params), and raises InputError if there is no such problem.
    build: Callable[..., Benchmark]
    has_instances: bool = False
    fixed_dim: int | None = None
    params: tuple[Option, ...] = ()
    takes_any_param: bool = False
