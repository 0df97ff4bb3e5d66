"""Converts between a point as the user sees it and as a vector of numbers. A point has three forms in all:

point        what the user sees: a dict of plain values, or a float array
numbers      one float for each variable, in the user's order; a choice is its position
coordinates  what the optimizers move: see `domain`
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.errors import InputError, is_number, unknown
from optimizer.spaces.domain import Domain, lay_out
from optimizer.spaces.variables import Axis, Choice, Kind, Variable

Point = Any  # dict[str, Any] or Floats, by how the space was made


class Codec:
    """The internal side of a `Space`: its checked variables, its domain, and the conversions of its points."""

    _key_order: tuple[str, ...] | None = None  # of a point's keys, if it is not that of `names`

    def __init__(self, names: tuple[str, ...] | None, variables: tuple[Variable, ...]) -> None:
        self.names = names
        self.variables = variables
        self.axes = tuple(self._checked_axis(j) for j in range(len(variables)))
        self._numeric_choices = {
            j: variable
            for j, variable in enumerate(variables)
            if isinstance(variable, Choice) and all(map(is_number, variable.values))
        }

    @cached_property
    def domain(self) -> Domain:
        return lay_out(self.axes)

    @property
    def is_discrete(self) -> bool:
        return all(axis.kind != Kind.REAL or axis.low == axis.high for axis in self.axes)

    @property
    def is_binary(self) -> bool:
        return self.is_discrete and all(axis.high - axis.low <= 1 for axis in self.axes)

    def reordered(self, order: list[int]) -> "Codec":
        """Return a codec whose numbers are in another order, and whose points are the same dicts."""
        assert self.names
        codec = Codec(tuple(self.names[j] for j in order), tuple(self.variables[j] for j in order))
        codec._key_order = self.names
        return codec

    def point(self, numbers: Floats) -> Point:
        """Return the user's point for a vector of numbers."""
        if self.names is not None:
            columns = zip(self.names, self.variables, numbers.tolist(), strict=True)
            values = {name: variable.value(number) for name, variable, number in columns}
            return {name: values[name] for name in self._key_order} if self._key_order else values
        point = numbers.copy()
        for j, choice in self._numeric_choices.items():
            point[j] = choice.value(numbers[j])
        return point

    def numbers(self, point: Point) -> Floats:
        """Return the numbers of a user's point, or raise an `InputError` if it is not in the space."""
        numbers = np.empty(len(self.variables))
        for j, value in enumerate(self.values(point)):
            if (number := self.number(j, value)) is None:
                raise InputError(f"{self._label(j)}: {value!r} is not a value of {self.variables[j]!r}")
            numbers[j] = number
        return numbers

    def number(self, j: int, value: Any) -> float | None:
        """Return the number of a value of variable j, or None if the variable has no such value."""
        variable = self.variables[j]
        if isinstance(variable, Choice) and (self.names is not None or j in self._numeric_choices):
            return variable.position(value)
        return self.axes[j].legal(value)

    def is_generation(self, asked: Any) -> bool:
        """Return whether what an optimizer has asked for is a list of points, and not a single one."""
        if isinstance(asked, np.ndarray):
            return asked.ndim == 2
        return (
            isinstance(asked, list | tuple)
            and len(asked) > 0
            and (isinstance(asked[0], Mapping | list | tuple) or np.ndim(asked[0]) > 0)
        )

    def values(self, point: Point) -> list[Any]:
        """Return a point's values in the variables' order, without checking them against their ranges."""
        if self.names is None:
            if (
                isinstance(point, Mapping | str)
                or not hasattr(point, "__len__")
                or len(point) != len(self.variables)
            ):
                raise InputError(
                    f"a point of this space is a list of {len(self.variables)} numbers, not {point!r}"
                )
            array = point.to_numpy() if hasattr(point, "to_numpy") else point
            return array.tolist() if getattr(array, "dtype", None) == np.float64 else list(array)
        if hasattr(point, "to_numpy") and hasattr(point, "items"):  # a row of a pandas table
            point = dict(zip(point.keys(), point.to_numpy(), strict=False))
        if not isinstance(point, Mapping):
            raise InputError(f"a point of this space is a dict with the keys {list(self.names)}")
        if extra := point.keys() - self.names:
            raise unknown("variable", str(extra.pop()), map(str, self.names))
        if missing := [name for name in self.names if name not in point]:
            raise InputError(f"the point has no value for {missing[0]!r}")
        return [point[name] for name in self.names]

    def _checked_axis(self, j: int) -> Axis:
        variable = self.variables[j]
        if not isinstance(variable, Variable):
            raise InputError(
                f"{self._label(j)}: expected Real(…), Integer(…), Binary(), Ordinal(…) or Categorical(…), "
                f"not {variable!r}"
            )
        try:
            return variable.axis()
        except InputError as error:
            raise InputError(f"{self._label(j)}: {error}") from None

    def _label(self, j: int) -> str:
        return f"variable {j if self.names is None else self.names[j]!r}"
