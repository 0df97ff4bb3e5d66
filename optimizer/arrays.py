"""Type aliases for NumPy arrays.

In the fields of a `@struct` and the signature of a compiled entry point, they also tell the compiler the
dtype and the number of dimensions.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Shape(NamedTuple):
    """The dtype and the number of dimensions of an array type."""

    dtype: np.dtype[Any]
    ndim: int = 1


Floats = Annotated[NDArray[np.float64], Shape(np.dtype(np.float64))]
Matrix = Annotated[NDArray[np.float64], Shape(np.dtype(np.float64), 2)]
Integers = Annotated[NDArray[np.int64], Shape(np.dtype(np.int64))]
Words = Annotated[NDArray[np.uint64], Shape(np.dtype(np.uint64))]
Flags = Annotated[NDArray[np.bool_], Shape(np.dtype(np.bool_))]
Record = Any  # one row of an array with named columns


def columns(**kinds: type) -> np.dtype[Any]:
    """Return a record dtype whose columns can be read as attributes, both in Python and in compiled code."""
    return np.dtype((np.record, np.dtype(list(kinds.items()), align=True)))


def shape_of(annotation: Any) -> Shape | None:
    """Return the `Shape` of one of the aliases above, or None for any other annotation."""
    return next((note for note in getattr(annotation, "__metadata__", ()) if isinstance(note, Shape)), None)
