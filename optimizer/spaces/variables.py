"""The public kinds of variable. Each reduces to an `Axis`, which is all that the optimizers see of it."""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from enum import IntEnum
from fractions import Fraction
from typing import Any

import numpy as np

from optimizer.errors import InputError, is_number, whole_number

LARGEST_INTEGER = 2**53  # floats skip integers beyond it
LARGEST_REAL = 1e250  # leaves room for a step to overshoot without overflow


def plain(value: Any) -> Any:
    """Convert a NumPy scalar to Python's own type. A short float is read as it prints, so float32's 0.1 is 0.1."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value[()]
    if isinstance(value, np.floating) and not isinstance(value, float):
        return float(str(value))
    # Nanoseconds would become integers.
    is_kept = not isinstance(value, np.generic) or (
        value.dtype.kind in "mM" and isinstance(value.item(), int)
    )
    return value if is_kept else value.item()


class Kind(IntEnum):
    REAL = 0
    LATTICE = 1
    CATEGORY = 2


@dataclass(frozen=True)
class Axis:
    """A variable as a number between `low` and `high`.

    On a discrete axis those two are level numbers, and level i stands for the number
    (origin + i * stride) / divisor. Whole-number arithmetic makes 3 steps of 0.1 exactly 0.3.
    """

    kind: Kind
    low: float
    high: float
    log: bool = False
    origin: float = 0.0
    stride: float = 1.0
    divisor: float = 1.0

    def number(self, level: float) -> float:
        return (self.origin + level * self.stride) / self.divisor

    def level(self, number: float) -> float:
        return (number * self.divisor - self.origin) / self.stride

    def legal(self, number: Any) -> float | None:
        """Return `number` without its rounding error, or None if it is not a value of this axis."""
        number = plain(number)
        if not isinstance(number, float | int) or not -LARGEST_REAL <= number <= LARGEST_REAL:
            return None
        if self.kind == Kind.REAL:
            return float(number) if self.low <= number <= self.high else None
        level = round(self.level(float(number)))
        nearest = self.number(level)
        tolerance = min(1e-9 * self.stride / self.divisor + 2 * math.ulp(nearest), 0.25 * self.stride)
        return nearest if self.low <= level <= self.high and abs(nearest - number) <= tolerance else None


class Variable(ABC):
    """The base class of variables. They are checked when they join a `Space`, which can name them in the error."""

    @abstractmethod
    def axis(self) -> Axis: ...

    @abstractmethod
    def value(self, number: float) -> Any:
        """Return the plain Python value for a number on the axis."""


def _lattice(low: float, high: float, step: float, log: bool) -> Axis:
    """Return the axis of the values low, low + step, … up to `high`."""
    if not is_number(step) or not 0 < step < math.inf:
        raise InputError(f"step must be a positive number, not {step!r}")
    # Through their decimal form, since 0.1 is meant as a tenth.
    first, last, stride = (Fraction(str(number)) for number in (low, high, step))
    top = math.floor((last - first) / stride + Fraction(1, 10**9))
    # Level 0 is the one nearest to zero, where floats are densest.
    zero = min(max(round(-first / stride), 0), top)
    if max(zero, top - zero) > LARGEST_INTEGER:
        raise InputError(f"step {step!r} makes more than 2^53 values")
    divisor = math.lcm(first.denominator, stride.denominator)
    if max(abs(low), abs(high), 1) * divisor > LARGEST_INTEGER:
        divisor = 1
    origin = first + zero * stride
    return Axis(
        Kind.LATTICE, -zero, top - zero, log, float(origin * divisor), float(stride * divisor), divisor
    )


def _check_range(low: float, high: float, log: bool) -> None:
    if low > high:
        raise InputError(f"low ({low!r}) is above high ({high!r})")
    if log and low <= 0:
        raise InputError(f"a log range needs low > 0, not {low!r}")


@dataclass(frozen=True)
class Real(Variable):
    """A real variable. Its arguments are checked when it joins a `Space`.

    Parameters
    ----------
    low, high : float, optional
        The bounds, which are included. Either may be left out.
    log : bool, default False
        Search on a logarithmic scale. `low` must then be positive.
    step : float, optional
        Allow only `low`, `low + step`, and so on.

    Examples
    --------
    >>> from optimizer import Real, Space
    >>> Space([Real(0, 1, step=0.3)]).bounds.tolist()
    [[0.0, 0.9]]
    """

    low: float | None = None
    high: float | None = None
    _: KW_ONLY
    log: bool = False
    step: float | None = None

    def axis(self) -> Axis:
        low = -math.inf if self.low is None else plain(self.low)
        high = math.inf if self.high is None else plain(self.high)
        for name, bound, unbounded in (("low", low, -math.inf), ("high", high, math.inf)):
            if not is_number(bound) or not (abs(bound) <= LARGEST_REAL or bound == unbounded):
                raise InputError(f"{name} must be None or a number within ±{LARGEST_REAL:g}, not {bound!r}")
        _check_range(low, high, self.log)
        if self.step is None:
            return Axis(Kind.REAL, float(low), float(high), self.log)
        if math.isinf(high - low):
            raise InputError("a step needs both low and high")
        return _lattice(low, high, plain(self.step), self.log)

    def value(self, number: float) -> float:
        return number


@dataclass(frozen=True)
class Integer(Variable):
    """An integer variable. Its arguments are checked when it joins a `Space`.

    Parameters
    ----------
    low, high : int
        The bounds, which are included, within ±2⁵³.
    log : bool, default False
        Search on a logarithmic scale. `low` must then be positive.
    step : int, default 1
        Allow only `low`, `low + step`, and so on.

    Examples
    --------
    >>> from optimizer import Integer, Space
    >>> Space([Integer(8, 70, step=8)]).bounds.tolist()
    [[8.0, 64.0]]
    """

    low: int
    high: int
    _: KW_ONLY
    log: bool = False
    step: int = 1

    def axis(self) -> Axis:
        for name, bound in (("low", plain(self.low)), ("high", plain(self.high))):
            if is_number(bound) and abs(bound) > LARGEST_INTEGER:
                raise InputError(f"{name} ({bound!r}) is past ±2^53, where floats skip integers")
        low = whole_number("low", plain(self.low), -LARGEST_INTEGER)
        high = whole_number("high", plain(self.high), -LARGEST_INTEGER)
        _check_range(low, high, self.log)
        return _lattice(low, high, whole_number("step", self.step, 1), self.log)

    def value(self, number: float) -> int:
        return int(number)


@dataclass(frozen=True)
class Binary(Variable):
    """A variable that is 0 or 1.

    Examples
    --------
    >>> from optimizer import Binary, Space
    >>> Space([Binary()]).kinds
    ('binary',)
    """

    def axis(self) -> Axis:
        return Axis(Kind.LATTICE, 0, 1)

    def value(self, number: float) -> int:
        return int(number)


class Choice(Variable):
    """One of a list of values. Its axis counts positions in the list."""

    kind: Kind

    def __init__(self, values: Iterable[Any]) -> None:
        if isinstance(values, str | set | frozenset) or not isinstance(values, Iterable):
            # A set's order changes between processes, and with it the run.
            raise InputError(f"{type(self).__name__} takes a list of values, not {values!r}")
        self.values: Sequence[Any] = tuple(map(plain, values))

    def axis(self) -> Axis:
        if not self.values:
            raise InputError("there are no values to choose from")
        seen = set()
        for value in self.values:
            if isinstance(value, str | int | float | None):
                if (type(value), value) in seen:
                    raise InputError(f"{value!r} is listed twice")
                seen.add((type(value), value))
        return Axis(self.kind, 0, len(self.values) - 1)

    def value(self, number: float) -> Any:
        return self.values[int(number)]

    def position(self, value: Any) -> int | None:
        """Return the index of a value in the list, or None if it is not there."""
        value = plain(value)
        # Identity first and then the type, so that 1 is told from True and from 1.0.
        matches = [i for i, known in enumerate(self.values) if known is value]
        matches = matches or [i for i, known in enumerate(self.values) if _equal(known, value)]
        return min(matches, key=lambda i: type(self.values[i]) is not type(value), default=None)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({list(self.values)!r})"


def _equal(one: Any, other: Any) -> bool:
    """Return whether two arbitrary objects are equal, with sequences and arrays compared by element."""
    if isinstance(one, tuple | list) and isinstance(other, tuple | list):
        return len(one) == len(other) and all(map(_equal, one, other))
    try:
        return np.array_equal(one, other)
    except (ValueError, TypeError):
        return False


class Ordinal(Choice):
    """A choice among ordered values, which are searched as if they were evenly spaced.

    Parameters
    ----------
    values : list
        Any distinct objects, in their order.

    Examples
    --------
    >>> from optimizer import Ordinal, Space
    >>> Space([Ordinal(["low", "medium", "high"])]).bounds.tolist()
    [[0.0, 2.0]]
    """

    kind = Kind.LATTICE


class Categorical(Choice):
    """A choice among values that have no order.

    Parameters
    ----------
    values : list
        Any distinct objects.

    Examples
    --------
    >>> from optimizer import Categorical, Space
    >>> Space([Categorical(["steel", "oak", None])]).kinds
    ('categorical',)
    """

    kind = Kind.CATEGORY
