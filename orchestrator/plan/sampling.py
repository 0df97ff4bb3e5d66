"""The values that a grid gives an option: listed, or drawn from a range by a scrambled Sobol sequence."""

import math
from typing import Any, NamedTuple

import numpy as np

from optimizer import scaled
from optimizer.arrays import Floats
from optimizer.errors import InputError
from orchestrator.plan.definition import Range


class Values(NamedTuple):
    """The values that one option or parameter takes."""

    resolved: list[Any]  # at one dimension
    scaled: list[str | None]  # the text of each one that scales with N, such as 0.25/N


def unit_points(names: list[str], count: int, seed: int) -> dict[str, Floats]:
    """Return points in the unit cube, as an array of coordinates for each name.

    A greater count extends the sequence, and the order of the names is irrelevant.
    """
    if not names:
        return {}
    from scipy.stats import qmc

    points = qmc.Sobol(len(names), rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return dict(zip(sorted(names, key=str.lower), points.T, strict=True))


def listed_values(written: list[Any], dim: int) -> Values:
    numbers = map(scaled.parse, written)
    return Values(
        [scaled.resolve(value, dim) for value in written],
        [number.text() if number and number.power else None for number in numbers],
    )


def drawn_values(span: Range, shares: Floats, dim: int) -> Values:
    """Return the values at these quantiles of the range. They scale with N if both ends do so alike."""
    low, high = _ends(span, dim)
    unscaled: list[str | None] = [None] * len(shares)
    if span.integer:
        values = _between(math.ceil(low), math.floor(high) + 1, shares, span.log)
        return Values(list(map(math.floor, values)), unscaled)
    first = scaled.parse(span.low)
    last = scaled.parse(span.high)
    if not (first and last and first.power == last.power != 0):
        return Values(_rounded(_between(low, high, shares, span.log)), unscaled)
    factors = _rounded(_between(first.factor, last.factor, shares, span.log))
    unit = scaled.Scaled(first.power, 1).text().removeprefix("1")
    # Resolve from the power as the text has it, to six digits, so that the text gives the same value again.
    power = math.copysign(float(f"{abs(first.power):g}"), first.power)
    resolved: Any = scaled.Scaled(power, np.array(factors)).at(max(dim, 1))  # type: ignore[arg-type]
    return Values(
        np.broadcast_to(resolved, len(factors)).tolist(),
        [f"{factor:.15g}{unit}".replace("e+", "e") for factor in factors],
    )


def _ends(span: Range, dim: int) -> tuple[float, float]:
    low = scaled.resolve(span.low, dim)
    high = scaled.resolve(span.high, dim)
    if not low < high:
        raise InputError(f"low ({low:g}) must be below high ({high:g})")
    if span.log and low <= 0:
        raise InputError(f"a log range needs low > 0, not {low:g}")
    return low, high


def _between(low: float, high: float, shares: Floats, log: bool) -> list[float]:
    if not log:
        return (low + (high - low) * shares).tolist()
    # NumPy's power differs between CPU types in its last bit, and so might a cell's id.
    ratio = high / low
    return [low * ratio**share for share in shares.tolist()]


def _rounded(values: list[float]) -> list[float]:
    """Keep ten digits, so that a cell's id does not depend on the last bit of a power."""
    return [float(f"{value:.10g}") for value in values]
