"""Array types. In a struct or an entry point's signature they also tell the compiler what to expect."""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class Shape(NamedTuple):
    dtype: np.dtype[Any]
    ndim: int = 1


Floats = Annotated[NDArray[np.float64], Shape(np.dtype(np.float64))]
Matrix = Annotated[NDArray[np.float64], Shape(np.dtype(np.float64), 2)]
Integers = Annotated[NDArray[np.int64], Shape(np.dtype(np.int64))]
Words = Annotated[NDArray[np.uint64], Shape(np.dtype(np.uint64))]
Flags = Annotated[NDArray[np.bool_], Shape(np.dtype(np.bool_))]
Record = Any  # one row of an array with named columns


def columns(**kinds: type) -> np.dtype[Any]:
    """The dtype of an array whose rows give their columns as attributes, compiled or not."""
    return np.dtype((np.record, np.dtype(list(kinds.items()), align=True)))


def shape_of(annotation: Any) -> Shape | None:
    """None if it is not one of these types."""
    return next((note for note in getattr(annotation, "__metadata__", ()) if isinstance(note, Shape)), None)
