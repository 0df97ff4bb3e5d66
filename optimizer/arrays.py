"""Type aliases for NumPy arrays. All but `Matrix` stand for one dimension.

They are also read by `optimizer.compiler`, our layer over Numba. In the fields of a `@struct` and in the
signature of a compiled entry point, they give it the dtype and the number of dimensions.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray


class ArraySpec(NamedTuple):
    """The dtype and the number of dimensions of an array type."""

    dtype: np.dtype[Any]
    ndim: int = 1


Floats = Annotated[NDArray[np.float64], ArraySpec(np.dtype(np.float64))]
Matrix = Annotated[NDArray[np.float64], ArraySpec(np.dtype(np.float64), 2)]
Integers = Annotated[NDArray[np.int64], ArraySpec(np.dtype(np.int64))]
UInt64s = Annotated[NDArray[np.uint64], ArraySpec(np.dtype(np.uint64))]
Flags = Annotated[NDArray[np.bool_], ArraySpec(np.dtype(np.bool_))]
Record = Any  # one row of an array with named columns


def record_dtype(**field_types: type) -> np.dtype[Any]:
    """Return a record dtype whose columns can be read as attributes, both in Python and in compiled code."""
    return np.dtype((np.record, np.dtype(list(field_types.items()), align=True)))


def array_spec_of(annotation: Any) -> ArraySpec | None:
    """Return the `ArraySpec` of one of the aliases above, or None for any other annotation."""
    return next(
        (metadata for metadata in getattr(annotation, "__metadata__", ()) if isinstance(metadata, ArraySpec)),
        None,
    )
