"""The CMA-ES with margin: Algorithm 1 of Watanabe et al. (GECCO 2023), whose numbers these are.

C^½ is C's Cholesky factor, which gives the same distribution as the symmetric root at a small part of
the cost of an eigendecomposition; (6) then sums the same ξ (Krause, Arbonès and Igel, NeurIPS 2016).

Candidates that tie share the weights of their ranks equally. Ranking them by chance instead lets
C drift, and on LeadingOnes that traps some trials from N = 50 on.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.domain import Domain, Floats, Integers, Record, Start, record
from optimizer.engine import generation, linalg, margin, protocol
from optimizer.engine.encoding import copy, encode, thresholds
from optimizer.engine.folding import fold
from optimizer.engine.jit import implements, inlined
from optimizer.engine.order import better, insert_ranked
from optimizer.engine.random import Rng, fill_normal
from optimizer.options import Options
from optimizer.stops import Stop


class Cmawm(NamedTuple):
    v: Record  # the constants, σ and the other scalars
    weights: Floats  # by rank
    mean: Floats  # m
    spread: Floats  # the unit of each coordinate, so that C can start as the identity
    zone: Floats  # near a real's bounds, where it is folded
    scaling: Floats  # A's diagonal
    covariance: Floats  # C's upper triangle
    factor: Floats  # U, with C = UᵀU
    sigma_path: Floats  # p_σ
    path: Floats  # p_c
    chances: Floats  # a row for each categorical
    z: Floats  # ξ; this and the next five have a row for each candidate
    y: Floats
    points: Floats
    values: Floats
    pull: Floats  # its weight in (5) to (7)
    coefficients: Floats  # and in (9)
    ranking: Integers
    work: Floats
    probe: Floats  # for the least eigenvalue


def begin(domain: Domain, start: Start, options: Options) -> Cmawm:
    n, population, alpha = domain.normal, options["population"], options["alpha"]
    weights, rates = generation.constants(max(n, 1), population)
    lattice = slice(domain.reals, n)
    v = record(
        **rates,
        alpha=alpha,
        edge_quantile=margin.tail_quantile(alpha),
        postprocess=options["postprocess"],
        binary=domain.reals == 0
        and bool(np.all(domain.axes["high"][lattice] - domain.axes["low"][lattice] == 1)),
        sigma=options["sigma0"],
        generation=0,
        told=0,  # candidates of this generation that have their value
    )
    width = linalg.padded(n)
    sigma_path, path, work = np.zeros((3, width))
    z, y = np.zeros((2, population, width))
    values, pull, coefficients = np.zeros((3, population))
    return Cmawm(
        v,
        weights.copy(),
        np.array(start.mean, float),
        margin.initial_spread(domain, start, options["sigma0"]),
        np.minimum(start.spread / 2, (domain.high - domain.low) / 4),
        np.ones(n),
        linalg.identity(n),
        linalg.identity(n),
        sigma_path,
        path,
        generation.even_chances(domain),
        z,
        y,
        np.zeros((population, domain.size)),
        values,
        pull,
        coefficients,
        np.zeros(population, np.int64),
        work,
        linalg.unit_probe(n),
    )


@implements(protocol.propose, Cmawm)
def propose(s: Cmawm, domain: Domain, rng: Rng, point: Floats) -> None:
    z, y, sigma = s.z[s.v.told], s.y[s.v.told], s.v.sigma
    fill_normal(rng, z[: domain.normal])
    linalg.correlate(s.factor, z, y)  # (1)
    for j in range(domain.normal):
        s.work[j] = s.mean[j] + sigma * s.spread[j] * s.scaling[j] * y[j]  # (3)
    _fold_reals(s, domain, s.work)
    encode(domain, s.work, point)
    for j in range(domain.normal, domain.size):
        point[j] = generation.draw_category(s.chances[j - domain.normal], domain.high[j], rng)


@inlined
def _fold_reals(s: Cmawm, domain: Domain, sample: Floats) -> None:
    for j in range(domain.reals):
        sample[j] = fold(sample[j], domain.low[j], domain.high[j], s.zone[j])


@implements(protocol.adopt, Cmawm)
def adopt(s: Cmawm, domain: Domain, point: Floats, f: float) -> None:
    """The mean is there already, and a value of its own tells a ranking nothing."""


@implements(protocol.learn, Cmawm)
def learn(s: Cmawm, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    v, n = s.v, domain.normal
    s.values[v.told] = f
    copy(point, s.points[v.told])
    insert_ranked(domain, s.values, s.points, s.ranking, v.told)
    v.told += 1
    if v.told < len(s.values):
        return Stop.RUNNING

    v.told = 0
    v.generation += 1
    generation.adapt_chances(s.chances, domain, s.weights, s.ranking, s.points, v.mu_eff, v.alpha)
    copy(s.points[s.ranking[0], n:], s.mean[n:])
    if n == 0:
        return Stop.RUNNING
    if s.values[s.ranking[0]] == math.inf:
        v.sigma *= 1.5  # there is nothing to learn here, so look further afield
        return _stop(s, n)
    _weigh_candidates(s, domain)
    _adapt_distribution(s, n)
    if not linalg.cholesky(s.covariance, n, s.factor):
        return Stop.ILL_CONDITIONED
    _correct_margin(s, domain)
    if v.postprocess:
        _postprocess(s, domain)
    return _stop(s, n)


@inlined
def _weigh_candidates(s: Cmawm, domain: Domain) -> None:
    first = 0
    while first < len(s.weights):
        leader, end, total, positive = s.ranking[first], first, 0.0, 0.0
        while end < len(s.weights):
            i = s.ranking[end]
            if better(domain, s.values[leader], s.points[leader], s.values[i], s.points[i]):
                break
            total, positive, end = total + s.weights[end], positive + max(s.weights[end], 0.0), end + 1
        for i in s.ranking[first:end]:
            weight = total / (end - first)
            if weight < 0:
                weight *= domain.normal / linalg.squared_norm(s.z[i])
            s.pull[i], s.coefficients[i] = positive / (end - first), s.v.c_mu * weight
        first = end


@inlined
def _recombine(s: Cmawm, rows: Floats) -> None:
    linalg.clear(s.work)
    for i in s.ranking:
        if s.pull[i] > 0:
            linalg.add_multiple(s.work, rows[i], s.pull[i], 0)


@inlined
def _adapt_distribution(s: Cmawm, n: int) -> None:
    v = s.v
    _recombine(s, s.z)
    gain = math.sqrt(v.c_sigma * (2.0 - v.c_sigma) * v.mu_eff)
    for j in range(n):
        s.sigma_path[j] = (1.0 - v.c_sigma) * s.sigma_path[j] + gain * s.work[j]  # (6)
    length = math.sqrt(linalg.squared_norm(s.sigma_path)) / v.expected_norm
    warmed_up = math.sqrt(1.0 - (1.0 - v.c_sigma) ** (2.0 * v.generation))
    stalled = length / warmed_up >= 1.4 + 2.0 / (n + 1)  # (8)

    _recombine(s, s.y)
    gain = 0.0 if stalled else math.sqrt(v.c_c * (2.0 - v.c_c) * v.mu_eff)
    for j in range(n):
        s.mean[j] += v.sigma * s.spread[j] * s.work[j]  # (5)
        s.path[j] = (1.0 - v.c_c) * s.path[j] + gain * s.work[j]  # (7)

    decay = 1.0 - v.c_mu * v.weight_sum - v.c_1 + stalled * v.c_1 * v.c_c * (2.0 - v.c_c)
    generation.update_covariance(s.covariance, n, decay, v.c_1, s.path, s.coefficients, s.y)  # (9)

    v.sigma *= math.exp(min(v.c_sigma / v.damping * (length - 1.0), 10.0))  # (10)


@inlined
def _std(s: Cmawm, j: int) -> float:
    return s.v.sigma * s.spread[j] * s.scaling[j] * math.sqrt(s.covariance[j, j])


@inlined
def _correct_margin(s: Cmawm, domain: Domain) -> None:
    v = s.v
    if v.alpha == 0:
        return
    for j in range(domain.reals, domain.normal):
        lower, upper = thresholds(domain.axes[j], s.mean[j])
        std = _std(s, j)
        if lower == -math.inf:
            s.mean[j] = max(s.mean[j], upper - v.edge_quantile * std)  # (13)
        elif upper == math.inf:
            s.mean[j] = min(s.mean[j], lower + v.edge_quantile * std)
        else:
            s.mean[j], corrected = margin.correct_interior(s.mean[j], std, lower, upper, v.alpha)
            s.scaling[j] *= corrected / std


@inlined
def _postprocess(s: Cmawm, domain: Domain) -> None:
    if not s.v.binary:
        s.v.sigma *= margin.move_scale_into_sigma(s.scaling)
        return
    for j in range(domain.normal):
        threshold = 0.5 * (domain.low[j] + domain.high[j])
        s.mean[j] = (s.mean[j] - threshold) / s.v.sigma + threshold  # (36)
    s.v.sigma = 1.0  # (37)


@inlined
def _stop(s: Cmawm, n: int) -> Stop:
    for j in range(n):
        if _std(s, j) > margin.GREATEST_GROWTH * s.spread[j] or s.v.sigma > margin.GREATEST_SIGMA:
            return Stop.DIVERGED
    # C changes little in a generation, so one step of inverse iteration keeps up with it.
    if not s.v.sigma**2 * linalg.least_eigenvalue(s.factor, n, s.probe, 1) >= margin.LEAST_EIGENVALUE:
        return Stop.CONVERGED
    return Stop.RUNNING


@implements(protocol.describe, Cmawm)
def describe(s: Cmawm, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    copy(s.mean, mean)
    _fold_reals(s, domain, mean)
    for j in range(domain.normal):
        std[j] = _std(s, j)
    return s.v.sigma, math.nan
