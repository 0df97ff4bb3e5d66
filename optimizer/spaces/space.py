"""A search space, as users hold it."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import Any

from optimizer.errors import InputError
from optimizer.spaces.codec import Codec
from optimizer.spaces.variables import Variable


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
        self._codec = Codec(self.names, self.variables)

    def __len__(self) -> int:
        return len(self.variables)

    def __repr__(self) -> str:
        if self.names is None:
            return f"Space({list(self.variables)!r})"
        return f"Space({dict(zip(self.names, self.variables, strict=True))!r})"

    def __getstate__(self) -> dict[str, Any]:
        """Without what is worked out from the variables, so that using a space leaves its pickle as it was."""
        return {name: value for name, value in vars(self).items() if name not in ("_codec", "dim")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._codec = Codec(self.names, self.variables)

    @cached_property
    def dim(self) -> int:
        """N: the number of variables that are not fixed."""
        return sum(axis.low < axis.high for axis in self._codec.axes)


def as_space(space: Any) -> Space:
    return space if isinstance(space, Space) else Space(space)


def codec_of(space: Space) -> Codec:
    """A function and not a property, since it is no part of the public `Space`."""
    return space._codec
