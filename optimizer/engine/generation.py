"""The updates from a ranked generation that `cmawm` and the IPOP stage of `auto` share.

The constants are those of Hansen's CMA-ES tutorial (arXiv:1604.00772), with negative weights. Each
categorical variable has a probability for every value, which moves towards the selected candidates.
"""

import functools
import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.primitives import LANES, load, store
from optimizer.engine import linalg
from optimizer.engine.random import Rng, uniform
from optimizer.spaces.domain import Domain


@functools.cache
def constants(n: int, population: int, faster: float = 1.0) -> tuple[Floats, dict[str, Any]]:
    """Return the weights and learning rates of the tutorial's Table 1, with c_μ multiplied by `faster`."""
    raw = np.array([math.log((population + 1) / 2) - math.log(i + 1) for i in range(population)])
    positive = raw[: population // 2]
    negative = raw[population // 2 :]
    mu_eff, mu_eff_negative = (math.fsum(w) ** 2 / math.fsum(w**2) for w in (positive, negative))
    c_1 = 2 / ((n + 1.3) ** 2 + mu_eff)
    c_mu = min(1 - c_1, faster * 2 * (0.25 + mu_eff + 1 / mu_eff - 2) / ((n + 2) ** 2 + mu_eff))
    negative_mass = min(1 + c_1 / c_mu, 1 + 2 * mu_eff_negative / (mu_eff + 2), (1 - c_1 - c_mu) / (n * c_mu))
    weights = np.concatenate(
        [positive / math.fsum(positive), negative_mass * negative / -math.fsum(negative)]
    )
    c_sigma = (mu_eff + 2) / (n + mu_eff + 5)
    return weights, {
        "mu_eff": mu_eff,
        "weight_sum": math.fsum(weights),
        "c_1": c_1,
        "c_mu": c_mu,
        "c_c": (4 + mu_eff / n) / (n + 4 + 2 * mu_eff / n),
        "c_sigma": c_sigma,
        "damping": 1 + 2 * max(0, math.sqrt((mu_eff - 1) / (n + 1)) - 1) + c_sigma,
        "expected_norm": math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)),
    }


@compiled
def recombine(weights: Floats, ranking: Integers, rows: Matrix, out: Floats) -> None:
    """Write the weighted sum of the better half of the rows into `out`."""
    linalg.clear(out)
    for rank in range(len(weights) // 2):
        linalg.add_multiple(out, rows[ranking[rank]], weights[rank], 0)


@compiled
def update_covariance(
    covariance: Matrix, n: int, decay: float, c_1: float, path: Floats, coefficients: Floats, y: Matrix
) -> None:
    """Set the upper triangle of C to decay·C + c₁·ppᵀ + Σ coefficientsᵢ·yᵢyᵢᵀ, for the evolution path p."""
    for k in range(n):
        for j in range(k - k % LANES, len(path), LANES):
            total = load(covariance[k], j) * decay + load(path, j) * (c_1 * path[k])
            for i in range(len(y)):
                total = total + load(y[i], j) * (coefficients[i] * y[i, k])
            store(covariance[k], j, total)


def uniform_probabilities(domain: Domain) -> Matrix:
    """Return a row of equal probabilities for each categorical variable, padded with zeros."""
    if domain.n_ordered == domain.dim:
        return np.empty((0, 0))
    counts = domain.high[domain.n_ordered :, np.newaxis] + 1
    return (np.arange(counts.max()) < counts) / counts


@compiled
def draw_category(probabilities: Floats, last: float, rng: Rng) -> int:
    rest = uniform(rng)
    position = 0
    while position < last and rest >= probabilities[position]:
        rest -= probabilities[position]
        position += 1
    return position


@compiled
def adapt_probabilities(
    rows: Matrix,
    domain: Domain,
    weights: Floats,
    ranking: Integers,
    points: Matrix,
    mu_eff: float,
    alpha: float,
) -> None:
    """Move each categorical's probabilities towards the better half of the generation, and keep its margin α."""
    rate = min(0.5, mu_eff / (2.0 * domain.dim + mu_eff))
    for j in range(domain.n_ordered, domain.dim):
        probabilities = rows[j - domain.n_ordered]
        count = int(domain.high[j]) + 1
        # Only the mass above the floor is redistributed, so the values other than the likeliest keep α
        # between them.
        floor = alpha / (count - 1)
        for position in range(count):
            probabilities[position] -= rate * (probabilities[position] - floor)
        for rank in range(len(weights) // 2):
            probabilities[int(points[ranking[rank], j])] += rate * weights[rank] * (1.0 - count * floor)
