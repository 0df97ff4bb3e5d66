"""A search space as arrays, in the coordinates that the optimizers work in, and the initial distribution on it.

Fixed variables are left out and the rest are sorted, so that each kind is one plain loop:

    [0, n_continuous)          real numbers, or their logarithms
    [n_continuous, n_ordered)  lattices (integers, ordinals and stepped reals): the index of a value, or its logarithm
    [n_ordered, dim)           positions among categories, which no normal distribution describes
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import ArraySpec, Flags, Floats, record_dtype
from optimizer.compiler.structs import struct
from optimizer.spaces.variables import LARGEST_REAL, Axis, Kind

SPREAD_SHARE = 0.2  # the initial standard deviation, as a share of a variable's range
SMALL_SPACE = 2**14  # points

AXIS = record_dtype(position=int, log=bool, low=float, high=float, origin=float, stride=float, divisor=float)
Axes = Annotated[NDArray[np.void], ArraySpec(AXIS)]


@struct
class Domain:
    """The coordinates of a space."""

    n_continuous: int
    n_ordered: int
    dim: int
    low: Floats  # the least and the greatest of each coordinate
    high: Floats
    axes: Axes  # each coordinate's `Axis`, and its variable's position in the space
    template: Floats  # a number for each variable of the space, which is final for a fixed one
    plain: bool  # the coordinates are the numbers themselves
    log_lattice: bool  # some lattice is searched on a log scale
    lexical_ties: bool  # see `engine.order`

    @cached_property
    def levels(self) -> Floats:
        """How many values each discrete coordinate has."""
        return (self.axes["high"] - self.axes["low"] + 1)[self.n_continuous :]

    @cached_property
    def is_bit(self) -> Flags:
        """Whether each ordered coordinate has just two values."""
        return np.append(np.zeros(self.n_continuous, bool), self.levels == 2)[: self.n_ordered]

    @cached_property
    def is_whole(self) -> Flags:
        """Which coordinates are whole numbers. Those of a lattice on a log scale are not."""
        return (np.arange(self.dim) >= self.n_continuous) & ~self.axes["log"]

    @cached_property
    def bounded(self) -> Flags:
        return np.isfinite(self.axes["high"] - self.axes["low"])

    @cached_property
    def points(self) -> float:
        """The number of points in the space."""
        return math.inf if self.n_continuous else math.prod(self.levels.tolist())

    @cached_property
    def is_wide(self) -> bool:
        """Whether the space is too large to exhaust, and has a bounded variable with many values."""
        lattices = self.levels[: self.n_ordered - self.n_continuous]
        return self.points > SMALL_SPACE and bool(
            self.bounded[: self.n_continuous].any() or (lattices > 32).any()
        )


class Start(NamedTuple):
    """The initial distribution, in coordinates. `spread` has each one's standard deviation."""

    mean: Floats
    spread: Floats
    numbers: Floats | None = None  # of the user's own start, which is the mean and is evaluated first


def lay_out(axes: Sequence[Axis], lexical_ties: bool = False) -> Domain:
    """Return the domain of a space with these axes."""
    free = sorted((j for j, axis in enumerate(axes) if axis.low < axis.high), key=lambda j: axes[j].kind)
    kept = [axes[j] for j in free]
    rows = [(j, a.log, a.low, a.high, a.origin, a.stride, a.divisor) for j, a in zip(free, kept, strict=True)]
    ends = np.array([_ends(axis) for axis in kept]).reshape(-1, 2)
    unscaled = all((a.log, a.origin, a.stride, a.divisor) == (False, 0, 1, 1) for a in kept)
    return Domain(
        n_continuous=sum(axis.kind == Kind.REAL for axis in kept),
        n_ordered=sum(axis.kind != Kind.CATEGORY for axis in kept),
        dim=len(kept),
        low=ends[:, 0].copy(),
        high=ends[:, 1].copy(),
        axes=np.array(rows, AXIS),
        template=np.array([axis.number(axis.low) for axis in axes], float),
        plain=unscaled and free == list(range(len(axes))),
        log_lattice=any(axis.log and axis.kind == Kind.LATTICE for axis in kept),
        lexical_ties=lexical_ties,
    )


def _ends(axis: Axis) -> tuple[float, float]:
    if axis.log:
        return math.log(axis.number(axis.low)), math.log(min(axis.number(axis.high), LARGEST_REAL))
    return float(axis.low), float(axis.high)


def coordinates(domain: Domain, numbers: Floats) -> Floats:
    """Return the coordinates of a legal point's numbers."""
    axes = domain.axes
    free = numbers[axes["position"]]
    place = (free * axes["divisor"] - axes["origin"]) / axes["stride"]
    place[domain.n_continuous :] = place[domain.n_continuous :].round()
    for j in np.flatnonzero(axes["log"]):
        place[j] = math.log(free[j])
    return place


def default_start(domain: Domain, numbers: Floats | None = None) -> Start:
    """Start at `numbers`, or in the middle, with a spread that follows each range."""
    low = domain.low
    high = np.where(np.isinf(domain.axes["high"]), np.inf, domain.high)
    bounded = np.isfinite(high - low)
    if numbers is None:
        inset = np.maximum(1.0, SPREAD_SHARE * np.abs(np.clip(0.0, low, high)))
        with np.errstate(invalid="ignore"):
            mean = np.where(bounded, (low + high) / 2, np.clip(0.0, low + inset, high - inset))
    else:
        mean = coordinates(domain, numbers)
    # Each level owns a cell, so k evenly spaced levels span k and not k - 1.
    width = high - low + domain.is_whole
    spread = np.where(bounded, SPREAD_SHARE * width, np.maximum(1.0, SPREAD_SHARE * np.abs(mean)))
    # Without bounds, a tiny start value is the only hint at the variable's scale.
    is_tiny = ~bounded & ~domain.axes["log"] & (mean != 0) & (np.abs(mean) < 0.1) & (numbers is not None)
    return Start(mean, np.where(is_tiny, 10 * np.abs(mean), spread), numbers)


def restart_box(domain: Domain, start: Start) -> tuple[Floats, Floats]:
    """Return the box for the centre of a restart: a variable's bounds, or the start's surroundings if it has
    none.
    """
    reach = np.where(domain.bounded, np.inf, 2 * start.spread)
    return np.maximum(domain.low, start.mean - reach), np.minimum(domain.high, start.mean + reach)


def cell_box(domain: Domain, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Widen a box by half a level, so that a uniform draw rounds to an end value as often as to any other."""
    return low - 0.5 * domain.is_whole, high + 0.5 * domain.is_whole
