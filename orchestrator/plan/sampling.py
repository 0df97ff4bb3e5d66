"""Drawing options from ranges, by a scrambled Sobol sequence."""

import math
from typing import Any

from optimizer import scaled
from optimizer.errors import InputError
from orchestrator.plan.definition import Range


def unit_points(names: list[str], count: int, seed: int) -> list[dict[str, float]]:
    """Points in the unit cube. A greater count extends the list, and the names' order is irrelevant."""
    if not names:
        return [{}]
    from scipy.stats import qmc

    points = qmc.Sobol(len(names), rng=seed).random_base2(math.ceil(math.log2(count)))[:count]
    return [dict(zip(sorted(names, key=str.lower), point, strict=True)) for point in points.tolist()]


def ends(span: Range, dim: int) -> tuple[float, float]:
    low, high = scaled.resolve(span.low, dim), scaled.resolve(span.high, dim)
    if not low < high:
        raise InputError(f"low ({low:g}) must be below high ({high:g})")
    if span.log and low <= 0:
        raise InputError(f"a log range needs low > 0, not {low:g}")
    return low, high


def value_at(span: Range, share: float, dim: int) -> Any:
    """The value so far along the range, as one would write it: relative to N if both ends are."""
    low, high = ends(span, dim)
    if span.integer:
        low, high = math.ceil(low), math.floor(high) + 1
        return math.floor(_between(low, high, share, span.log))
    first, last = scaled.parse(span.low), scaled.parse(span.high)
    # Rounded, so that a cell's id does not hang on the last bit of a power.
    if first and last and first.power == last.power != 0:
        return scaled.Scaled(first.power, _between(first.factor, last.factor, share, span.log)).text(10)
    return float(f"{_between(low, high, share, span.log):.10g}")


def _between(low: float, high: float, share: float, log: bool) -> float:
    return low * (high / low) ** share if log else low + (high - low) * share
