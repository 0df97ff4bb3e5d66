"""Converts points to and from JSON data, for journals and stored results."""

import json
import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.variables import Choice


def jsonable_point(point: Point) -> Any:
    if isinstance(point, np.ndarray):
        return point.tolist()
    return {str(name): jsonable(value) for name, value in point.items()}


def numbers_from_json(codec: Codec, content: Any) -> Floats | None:
    """Return the numbers of a stored point, or None unless it matches exactly one point of the space."""
    values = list(content.values()) if isinstance(content, dict) else content
    if len(values) != len(codec.variables):
        return None
    numbers = np.empty(len(values))
    for j, (variable, value) in enumerate(zip(codec.variables, values, strict=True)):
        if isinstance(variable, Choice) and codec.names is not None:
            text = json.dumps(value)
            matches: list[Any] = [
                k for k, own in enumerate(variable.values) if json.dumps(jsonable(own)) == text
            ]
        else:
            matches = [codec.number(j, value)]
        if len(matches) != 1 or matches[0] is None:
            return None
        numbers[j] = matches[0]
    return numbers


def jsonable(value: Any) -> Any:
    """Return any object as JSON data. Its text never holds a memory address, which would differ between runs."""
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    if isinstance(value, str | int | None) or (isinstance(value, float) and math.isfinite(value)):
        return value
    return getattr(value, "__name__", None) or (
        type(value).__name__ if " at 0x" in repr(value) else repr(value)
    )
