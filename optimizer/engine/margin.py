"""The margin correction and the stopping limits that `elitist-cmawm` and `cmawm` share.

The margin α is the least probability that a discrete variable changes. Numbers in brackets are equations of
Watanabe et al. (GECCO 2023). A *spread* is a variable's initial standard deviation.
"""

import functools
import math
from statistics import NormalDist

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.primitives import normal_quantile
from optimizer.spaces.domain import Domain, Start

MIN_EIGENVALUE = 1e-30  # of σ²C (section 4.1)
GREATEST_GROWTH = 1e30  # of a standard deviation, over its initial value
GREATEST_SIGMA = 1e140  # σ and A may drift apart while their product stays put; σ² must not overflow


@functools.lru_cache(64)
def tail_quantile(probability: float) -> float:
    """Return Φ⁻¹(1 − p), which is the paper's √χ²_ppf(1 − 2p)."""
    return -NormalDist().inv_cdf(probability) if probability > 0 else math.inf


def bound_quantile(domain: Domain) -> float:
    """Return by how many standard deviations the distribution's centre may lie beyond a continuous bound.

    The paper has no bounds. With clipping alone, half of the samples would leave each active bound, and the
    step size would collapse. So a bound is treated like an integer's end value, and is left with probability
    1/(2N).
    """
    return tail_quantile(0.5 / max(domain.dim, 1))


def initial_spread(domain: Domain, start: Start, sigma: float) -> Floats:
    """Return the start's spreads, reduced where σ times the spread would exceed a continuous variable's range."""
    spread = start.spread[: domain.n_ordered].copy()
    reals = slice(domain.n_continuous)
    spread[reals] = np.minimum(spread[reals], (domain.high[reals] - domain.low[reals]) / sigma)
    return spread


def widest_unit(domain: Domain, start: Start) -> float:
    """Return the largest continuous spread, but at least 1.

    σ²C is measured in spreads. In a huge range it has converged only once it is small in absolute terms too.
    """
    return min(max([1.0, *start.spread[: domain.n_continuous].tolist()]), 1e130)


@compiled
def correct_interior(
    mean: float, std: float, lower: float, upper: float, alpha: float
) -> tuple[float, float]:
    """Return the mean and standard deviation that leave at least α/2 beyond each threshold: (16) to (25)."""
    floor = 0.5 * alpha
    p_low = 0.5 * math.erfc((mean - lower) / (std * math.sqrt(2.0)))
    p_up = 0.5 * math.erfc((upper - mean) / (std * math.sqrt(2.0)))
    if min(p_low, p_up) >= floor:
        return mean, std
    p_mid = 1.0 - p_low - p_up
    p_low = max(floor, p_low)  # (18)
    p_up = max(floor, p_up)  # (19)
    total = p_low + p_up + p_mid
    shrink = (1.0 - total) / (total - 3.0 * floor)
    # A tail of one half or more has a negative quantile, and the mean would leave its cell.
    q_low = max(-normal_quantile(p_low + shrink * (p_low - floor)), 1e-9)  # (20)
    q_up = max(-normal_quantile(p_up + shrink * (p_up - floor)), 1e-9)  # (21)
    return (lower * q_up + upper * q_low) / (q_low + q_up), (upper - lower) / (q_low + q_up)  # (24), (25)


@compiled
def move_scale_into_sigma(scaling: Floats) -> float:
    """Divide A by its least element (35), and return that element, by which σ is to be multiplied (34)."""
    least = math.inf
    for j in range(len(scaling)):
        least = min(least, scaling[j])
    if least == 1.0 or least == math.inf:
        return 1.0
    for j in range(len(scaling)):
        scaling[j] /= least
    return least
