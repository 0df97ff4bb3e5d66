"""The compiled objectives."""

import math
import sys
from typing import Any, NamedTuple

import numpy as np

from benchmarks.paper import Bits, Formula
from benchmarks.variants import Variant
from optimizer.domain import Floats
from optimizer.engine.jit import entry_point, generic, implements, kernel

_LARGEST = sys.float_info.max


@generic
def evaluate(function: Any, x: Floats) -> float:
    raise NotImplementedError


def _evaluate(function: Any, x: Floats) -> float:
    return evaluate(function, x)


def value_of(function: Any, x: Any) -> float:
    """`evaluate`, for a caller in Python."""
    arguments = function, np.array(x, float).ravel()
    return entry_point(_evaluate, type(function).__name__, *arguments)(*arguments)


class InPython(NamedTuple):
    """Stands for an objective that compiled code cannot call."""

    unused: int = 0


@implements(evaluate, InPython)
def _unknown_value(function: InPython, x: Floats) -> float:
    return math.nan


@implements(evaluate, Formula)
def _formula_value(function: Formula, x: Floats) -> float:
    return formula_value(function.scales, function.bits, x)


@kernel
def formula_value(scales: Floats, bits: int, x: Floats) -> float:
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


@implements(evaluate, Variant)
def _variant_value(function: Variant, x: Floats) -> float:
    original, optimum, rotation = function.work, function.optimum, function.rotation
    for part in range(min(len(original), len(x))):
        j = function.order[part]
        if part < len(rotation):
            total = 0.0
            for k in range(len(rotation)):
                total += rotation[part, k] * (x[k] - optimum[k])
            original[part] = total
        else:
            original[part] = x[j] - optimum[j] if part < len(function.scales) else x[j] == optimum[j]
    return formula_value(function.scales, function.bits, original)


@kernel
def _binval_gap(bits: Floats) -> float:
    """The gap cut to 53 significant bits: zero only at the optimum, and never out of order.

    Points that the cut leaves equal are told apart by `optimizer.engine.order`.
    """
    first = 0
    while first < len(bits) and bits[first] != 0.0:
        first += 1
    end = min(first + 53, len(bits))
    gap = 0
    for j in range(first, end):
        gap = 2 * gap + (bits[j] == 0.0)
    return min(math.ldexp(float(gap), len(bits) - end), _LARGEST)
