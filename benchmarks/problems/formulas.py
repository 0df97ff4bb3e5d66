"""The objectives of Watanabe et al. (GECCO 2023) in compiled form, for the modules `paper` and `transformed`.

Each is Σ (scaleⱼ·xⱼ)² over the first variables, plus OneMax or LeadingOnes on the bits that follow. BinVal
stands alone, without squares. All are written as gaps, so their least value is zero.
"""

import math
import sys
from enum import IntEnum
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import Bound, compiled, entry_point
from optimizer.compiler.structs import struct

_LARGEST = sys.float_info.max


class Bits(IntEnum):
    ONEMAX = 0
    LEADING_ONES = 1
    BINVAL = 2


@struct
class Formula:
    """One such objective. Python can call it, and compiled code can call its `routine`."""

    scales: Floats  # one for each squared variable
    bits: Bits  # the function of the remaining variables

    def __call__(self, x: Any) -> float:
        return entry_point(formula_value)(self, np.array(x, float).ravel())

    @property
    def routine(self) -> Bound:
        return Bound(formula_value, self)


@compiled
def formula_value(formula: Formula, x: Floats) -> float:
    scales = formula.scales
    bits = formula.bits
    squares = 0.0
    for j in range(min(len(scales), len(x))):
        squares += (scales[j] * x[j]) ** 2
    tail = x[len(scales) :]
    if bits == Bits.BINVAL:
        return _binval_gap(tail)
    gap = len(tail)
    for j in range(len(tail)):
        if bits == Bits.LEADING_ONES and tail[j] == 0.0:
            break
        gap -= tail[j] != 0.0
    return squares + gap


@compiled
def _binval_gap(bits: Floats) -> float:
    """Return (2ⁿ − 1) − BinVal, truncated to 53 significant bits.

    Truncation can make ties, which `optimizer.engine.order` breaks. It never reverses an order or gives a
    false zero.
    """
    first = 0
    while first < len(bits) and bits[first] != 0.0:
        first += 1
    end = min(first + 53, len(bits))
    gap = 0
    for j in range(first, end):
        gap = 2 * gap + (bits[j] == 0.0)
    return min(math.ldexp(float(gap), len(bits) - end), _LARGEST)
