"""How an optimizer declares its options, and how given values are checked against them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from optimizer.errors import InputError, is_number, unknown, whole_number
from optimizer.spaces.space import Space

Options = dict[str, Any]
Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class Formula:
    """A default that depends on the space, and perhaps on the options declared before it."""

    text: str
    compute: Callable[[Space, Options], Any]


def of_dim(text: str, compute: Callable[[int], float]) -> Formula:
    return Formula(text, lambda space, _: compute(max(space.dim, 1)))


@dataclass(frozen=True)
class Option:
    name: str
    default: Any
    check: Check
    meaning: str


def within(interval: str) -> Check:
    """A number in an interval, written as in mathematics: "[0, 0.5)"."""
    low, high = map(float, interval[1:-1].split(","))

    def check(name: str, value: Any) -> float:
        if is_number(value) and low <= value <= high and abs(value) < math.inf:
            on_open_end = (value, interval[0]) == (low, "(") or (value, interval[-1]) == (high, ")")
            if not on_open_end:
                return float(value)
        raise InputError(f"{name} must be a number in {interval}, not {value!r}")

    return check


def count(least: int, most: int) -> Check:
    return lambda name, value: whole_number(name, value, least, most)


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if str(value).lower() not in choices:
            raise unknown(f"value of {name}", str(value), choices)
        return value.lower()

    return check


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)
