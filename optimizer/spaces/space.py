"""The public `Space`, and the functions by which marginlab's own code reaches its private parts."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, overload

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.errors import InputError
from optimizer.spaces import moments
from optimizer.spaces.codec import Codec
from optimizer.spaces.domain import Domain, Start, default_start
from optimizer.spaces.variables import Axis, Binary, Integer, Kind, Variable

Variables = Mapping[str, Variable] | Iterable[Variable]

# The type of a space's points. Before Python 3.13, only type checkers know of a default.
if TYPE_CHECKING:
    import typing_extensions

    PointT = typing_extensions.TypeVar("PointT", default=Any)
else:
    PointT = TypeVar("PointT")


class Beginning(NamedTuple):
    """The initial distribution of a run, attached to the space that a user's optimizer receives."""

    domain: Domain
    start: Start
    x0: Floats | None  # the numbers of the point that stands for the start, if the optimizer got one


class Space(Generic[PointT]):
    """The variables of a problem, by name or by position.

    Parameters
    ----------
    variables : dict or list of variables
        With a dict, points are dicts of plain Python values. With a list they are arrays of floats, in which
        a choice among numbers is the number, and any other choice is its position.

    Attributes
    ----------
    names : tuple of str, or None
        The variables' names, unless they were given as a list.
    variables : tuple
        The variables, in their order.

    Raises
    ------
    ValueError
        If a variable is wrong. The message names it.

    Notes
    -----
    `kinds`, `bounds`, `start` and `spread` serve an optimizer of your own. In those, a choice is always its position.

    Examples
    --------
    >>> from optimizer import Binary, Real, Space
    >>> space = Space({"rate": Real(1e-5, 0.1, log=True), "bias": Binary()})
    >>> space.dim, space.kinds
    (2, ('real', 'binary'))
    """

    _beginning: Beginning | None = None

    @overload
    def __init__(self: "Space[dict[str, Any]]", variables: Mapping[str, Variable]) -> None: ...

    @overload
    def __init__(self: "Space[Floats]", variables: Iterable[Variable]) -> None: ...

    def __init__(self, variables: Variables) -> None:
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
        """Leave out what is derived from the variables, so that using a space does not change its pickle."""
        return {name: value for name, value in vars(self).items() if name not in ("_codec", "dim")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._codec = Codec(self.names, self.variables)

    @cached_property
    def dim(self) -> int:
        """N: the number of variables that are not fixed."""
        return sum(axis.low < axis.high for axis in self._codec.axes)

    @property
    def kinds(self) -> tuple[str, ...]:
        """For each variable "real", "integer", "binary", "ordinal" or "categorical". A real with a step is ordinal."""
        return tuple(map(_kind_of, self.variables, self._codec.axes))

    @property
    def bounds(self) -> Matrix:
        """A row for each variable, with its least and its greatest value."""
        return np.array([[axis.number(axis.low), axis.number(axis.high)] for axis in self._codec.axes], float)

    @property
    def start(self) -> Floats:
        """The mean from which our own optimizers would start. Its integers need not be whole."""
        return moments.mean_numbers(self._codec.domain, self._start.mean)

    @property
    def spread(self) -> Floats:
        """The standard deviations with which they would start. On a log scale it is that of the logarithm."""
        return moments.std_numbers(self._codec, self._start.spread)

    @property
    def _start(self) -> Start:
        return self._beginning.start if self._beginning else default_start(self._codec.domain)


def _kind_of(variable: Variable, axis: Axis) -> str:
    if isinstance(variable, Binary | Integer):
        return "binary" if isinstance(variable, Binary) else "integer"
    return {Kind.REAL: "real", Kind.LATTICE: "ordinal", Kind.CATEGORY: "categorical"}[axis.kind]


def with_start(space: Space, beginning: Beginning) -> Space:
    """Return a copy of the space whose `start` and `spread` are those of a particular run."""
    twin = object.__new__(type(space))
    vars(twin).update(vars(space), _beginning=beginning)
    return twin


def beginning_of(space: Space) -> Beginning | None:
    return space._beginning


def as_space(space: Any) -> Space:
    return space if isinstance(space, Space) else Space(space)


def codec_of(space: Space) -> Codec:
    """Return a space's codec. This is a function, so that it stays out of the public interface of `Space`."""
    return space._codec


def space_of(codec: Codec) -> Space:
    """Return a space that has this very codec."""
    space = Space(dict(zip(codec.names, codec.variables, strict=True)) if codec.names else codec.variables)
    space._codec = codec
    return space
