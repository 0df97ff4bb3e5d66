"""Bound handling for `cmawm`: the real line is folded onto the box, as in pycma's box transformation.

The fold is a reflection whose crease is rounded by a parabola. So an optimum on a bound becomes a smooth
unconstrained one, and no region is flat, as it would be after clipping.
"""

import math

from optimizer.compiler.jit import compiled


@compiled
def fold(value: float, low: float, high: float, zone: float) -> float:
    """Map a value into [low, high], and leave it as it is if it lies more than `zone` inside. A bound may be
    infinite.
    """
    if low + zone <= value <= high - zone:
        return value
    lower_crease = low - zone
    upper_crease = high + zone
    if value < lower_crease:
        value = 2.0 * lower_crease - value
    if value > upper_crease:
        width = upper_crease - lower_crease
        past = (
            value - upper_crease if width == math.inf else abs((value - lower_crease) % (2.0 * width) - width)
        )
        value = upper_crease - past
    if value < low + zone:
        return low + (value - lower_crease) / (4.0 * zone) * (value - lower_crease)
    if value > high - zone:
        return high - (value - upper_crease) / (4.0 * zone) * (value - upper_crease)
    return value
