"""A search space, and the points that it hands out.

A point has three forms:

    point        what the user sees: a dict of plain values, or a float array
    numbers      one float for each variable, in the user's order; a choice is its position
    coordinates  what the optimizers move: see `optimizer.domain`
"""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from optimizer.domain import Domain, Floats, lay_out
from optimizer.errors import InputError, is_number, unknown
from optimizer.variables import Axis, Choice, Kind, Variable

Point = Any  # dict[str, Any] or Floats, by how the space was made


class Space:
    """Variables by name (points are dicts) or by position (points are float arrays).

    In an array, a choice among numbers is the number, and any other choice is its position.
    """

    def __init__(self, variables: Mapping[str, Variable] | Iterable[Variable]) -> None:
        if not isinstance(variables, Iterable):
            raise InputError(f"a Space takes a dict or a list of variables, not {variables!r}")
        self.names = tuple(variables) if isinstance(variables, Mapping) else None
        self.variables = tuple(variables.values() if isinstance(variables, Mapping) else variables)
        if not self.variables:
            raise InputError("a Space needs at least one variable")
        self._axes = tuple(self._checked_axis(j) for j in range(len(self.variables)))
        self._numeric_choices = {
            j: variable
            for j, variable in enumerate(self.variables)
            if isinstance(variable, Choice) and all(map(is_number, variable.values))
        }

    def __len__(self) -> int:
        return len(self.variables)

    def __repr__(self) -> str:
        if self.names is None:
            return f"Space({list(self.variables)!r})"
        return f"Space({dict(zip(self.names, self.variables, strict=True))!r})"

    @cached_property
    def dim(self) -> int:
        """N: the number of variables that are not fixed."""
        return sum(axis.low < axis.high for axis in self._axes)

    @cached_property
    def _domain(self) -> Domain:
        return lay_out(self._axes)

    def _point(self, numbers: Floats) -> Point:
        if self.names is not None:
            columns = zip(self.names, self.variables, numbers.tolist(), strict=True)
            return {name: variable.value(number) for name, variable, number in columns}
        point = numbers.copy()
        for j, choice in self._numeric_choices.items():
            point[j] = choice.value(numbers[j])
        return point

    def _numbers(self, point: Point) -> Floats:
        """The inverse of `_point`. It refuses a point that is not in the space."""
        numbers = np.empty(len(self))
        for j, value in enumerate(self._values(point)):
            variable = self.variables[j]
            by_value = self.names is not None or j in self._numeric_choices
            number: float | None
            if isinstance(variable, Choice) and by_value:
                number = variable.position(value)
            else:
                number = self._axes[j].legal(value)
            if number is None:
                raise InputError(f"{self._label(j)}: {value!r} is not a value of {variable!r}")
            numbers[j] = number
        return numbers

    def _values(self, point: Point) -> list[Any]:
        if self.names is None:
            if isinstance(point, Mapping | str) or not hasattr(point, "__len__") or len(point) != len(self):
                raise InputError(f"a point of this space is a list of {len(self)} numbers, not {point!r}")
            return point.tolist() if isinstance(point, np.ndarray) else list(point)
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


def as_space(space: Any) -> Space:
    return space if isinstance(space, Space) else Space(space)


def is_discrete(space: Space) -> bool:
    return all(axis.kind != Kind.REAL or axis.low == axis.high for axis in space._axes)


def is_binary(space: Space) -> bool:
    return is_discrete(space) and all(axis.high - axis.low <= 1 for axis in space._axes)
