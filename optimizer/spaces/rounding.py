"""Finds the pending point that a user means in `tell`, when its reals have lost digits in a text file."""

from decimal import Decimal
from typing import Any

from optimizer.arrays import Floats
from optimizer.errors import InputError, is_number
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.variables import Real

MIN_DIGITS = 6  # as with "%g" and "%f"
MAX_DIGITS = 15  # which any parser reads right
_HALF = 0.51  # of the last digit, with room for the error of parsing


def originals_of(codec: Codec, point: Point, candidates: list[Floats]) -> list[Floats]:
    """Return the distinct candidates that this point can be a rounded copy of."""
    try:
        values = codec.values(point)
    except InputError:
        return []
    distinct = {numbers.tobytes(): numbers for numbers in candidates}.values()
    near = [numbers for numbers in distinct if _fits(codec, values, numbers, MIN_DIGITS, MIN_DIGITS)]
    # The probes of a finite difference agree in six digits, so among several matches all the given digits
    # must decide.
    digits, decimals = _precision(values)
    return [numbers for numbers in near if _fits(codec, values, numbers, digits, decimals)] or near


def _fits(codec: Codec, values: list[Any], numbers: Floats, digits: int, decimals: int) -> bool:
    """Return whether each value equals the candidate's, to so many significant digits or decimal places."""
    for j, (told, own) in enumerate(zip(values, codec.values(codec.point(numbers)), strict=True)):
        if codec.number(j, told) == numbers[j]:
            continue
        if not (is_number(told) and is_number(own) and (isinstance(codec.variables[j], Real) or own % 1)):
            return False
        last_digit = 10.0 ** max(Decimal(float(own)).adjusted() + 1 - digits, -decimals)
        if not abs(told - own) <= _HALF * last_digit + 10.0**-MAX_DIGITS * abs(own):
            return False
    return True


def _precision(values: list[Any]) -> tuple[int, int]:
    """Return the most significant digits, and the most decimal places, that any of these values has."""
    shown = [
        Decimal(repr(float(value))).normalize().as_tuple()
        for value in values
        if isinstance(value, float) and value % 1 > 0
    ]
    digits = max([MIN_DIGITS, *(len(number.digits) for number in shown)])
    decimals = max([MIN_DIGITS, *(-int(number.exponent) for number in shown)])
    return min(digits, MAX_DIGITS), decimals
