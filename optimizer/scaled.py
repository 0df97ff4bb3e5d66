"""Parses numbers that scale with the dimension N, as options and budgets may: "0.25/N", "1e5*N", "2/N^1.5"."""

import functools
import math
import re
from dataclasses import dataclass
from typing import Any

from optimizer.errors import is_number

_NUMBER = r"[+-]?(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_N = rf"n(?:(?:\^|\*\*)(?P<power>{_NUMBER}))?"
_FORMS = [
    re.compile(rf"(?P<factor>{_NUMBER})(?:/(?P<divisor>{_NUMBER}))?"),
    re.compile(rf"(?P<factor>{_NUMBER})(?P<sign>[*/·×]?){_N}"),
    re.compile(rf"{_N}(?:\*(?P<factor>{_NUMBER})|/(?P<divisor>{_NUMBER}))?"),
]


@dataclass(frozen=True, order=True)
class Scaled:
    """The number factor · N^power."""

    power: float
    factor: float

    def at(self, dim: int) -> float:
        try:
            # Dividing makes "1/N" the very same float as a default of 1/N.
            return self.factor / dim**-self.power if self.power < 0 else self.factor * dim**self.power
        except OverflowError:
            return math.inf

    def text(self, digits: int = 15) -> str:
        factor = re.sub(r"e\+0?", "e", f"{self.factor:.{digits}g}")
        if self.power == 0:
            return factor
        operator = "*" if self.power > 0 else "/"
        scale = "N" if abs(self.power) == 1 else f"N^{abs(self.power):g}"
        return factor + operator + scale


def parse(value: Any) -> Scaled | None:
    """Return a number or its text as a `Scaled`, or None if it is neither."""
    if isinstance(value, str):
        return _parse_text(value)
    return Scaled(0.0, value) if is_number(value) else None


@functools.lru_cache(2**15)
def _parse_text(value: str) -> Scaled | None:
    text = re.sub(r"(?<![\d.])\s+|\s+(?![\d.])", "", value.lower())
    for form in _FORMS:
        if match := form.fullmatch(text):
            parts = match.groupdict()
            try:
                power = float(parts["power"] or 1) if "power" in parts else 0.0
                factor = float(parts["factor"] or 1) / float(parts.get("divisor") or 1)
            except (ValueError, ZeroDivisionError):
                return None
            return Scaled(-power if parts.get("sign") == "/" else power, factor)
    return None


def resolve(value: Any, dim: int) -> Any:
    """Convert text to the number or truth value that it stands for at this dimension. Leave anything else as
    it is.
    """
    if not isinstance(value, str):
        return value
    text = value.strip()
    if re.fullmatch(r"[+-]?\d{1,18}", text):
        return int(text)
    if scaled := parse(text):
        return scaled.at(max(dim, 1))
    return {"true": True, "false": False}.get(text.lower(), text)
