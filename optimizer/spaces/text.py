"""Points as JSON has them."""

import math
from typing import Any

import numpy as np

from optimizer.spaces.codec import Point


def jsonable_point(point: Point) -> Any:
    if isinstance(point, np.ndarray):
        return point.tolist()
    return {str(name): jsonable(value) for name, value in point.items()}


def jsonable(value: Any) -> Any:
    """A choice may be any object. Its text must not hold an address, which differs between runs."""
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__name__", None) or (
        type(value).__name__ if " at 0x" in repr(value) else repr(value)
    )
