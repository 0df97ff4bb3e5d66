"""The CMA-ES with margin (`cmawm`): Algorithm 1 of Watanabe et al. (GECCO 2023), with its equations' numbers.

C^½ is C's Cholesky factor, which gives the same distribution as the symmetric root at a small part of
the cost of an eigendecomposition; (6) then sums the same ξ (Krause, Arbonès and Igel, NeurIPS 2016).

Candidates that tie share the weights of their ranks equally. Ranking them at random instead lets
C drift, and on LeadingOnes that traps some trials from N = 50 on.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import generation, linalg, margin
from optimizer.engine.encoding import copy, encode, thresholds
from optimizer.engine.folding import fold
from optimizer.engine.order import better, insert_ranked
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, fill_normal
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start
from optimizer.stops import Stop


@struct
class Cmawm:
    """The state of the method."""

    mu_eff: float  # this and the next seven are `generation.constants`
    weight_sum: float
    c_1: float
    c_mu: float
    c_c: float
    c_sigma: float
    damping: float
    expected_norm: float
    alpha: float
    edge_quantile: float
    postprocess: bool
    binary: bool
    widest_unit: float

    sigma: float
    f_best: float = math.inf
    best: Floats  # the best point, to return to from a plateau
    generation: int = 0
    told: int = 0  # candidates of this generation that have their value
    stalled: bool = False  # h_σ is zero
    weights: Floats  # by rank
    mean: Floats  # m
    spread: Floats  # the unit of each coordinate, so that C can start as the identity
    zone: Floats  # the width of the rounded part of the fold, at each continuous bound
    scaling: Floats  # A's diagonal
    covariance: Matrix  # C's upper triangle
    factor: Matrix  # U, with C = UᵀU
    sigma_path: Floats  # p_σ
    path: Floats  # p_c
    probabilities: Matrix  # a row for each categorical
    z: Matrix  # ξ; this and the next five have a row for each candidate
    y: Matrix
    points: Matrix
    values: Floats
    mean_weights: Floats  # the candidate's weight in (5) to (7)
    coefficients: Floats  # its weight in (9)
    ranking: Integers
    work: Floats
    probe: Floats  # for the least eigenvalue


def begin(domain: Domain, start: Start, options: Options) -> Cmawm:
    n = domain.n_ordered
    population = options["population"]
    alpha = options["alpha"]
    weights, rates = generation.constants(max(n, 1), population)
    width = linalg.padded(n)
    sigma_path, path, work = np.zeros((3, width))
    z, y = np.zeros((2, population, width))
    values, mean_weights, coefficients = np.zeros((3, population))
    return Cmawm(
        **rates,
        alpha=alpha,
        edge_quantile=margin.tail_quantile(alpha),
        postprocess=options["postprocess"],
        binary=bool(domain.is_bit.all()),
        widest_unit=margin.widest_unit(domain, start),
        sigma=options["sigma0"],
        best=np.zeros(domain.dim),
        weights=weights.copy(),
        mean=np.array(start.mean, float),
        spread=margin.initial_spread(domain, start, options["sigma0"]),
        zone=np.minimum(start.spread / 2, (domain.high - domain.low) / 4),
        scaling=np.ones(n),
        covariance=linalg.identity(n),
        factor=linalg.identity(n),
        sigma_path=sigma_path,
        path=path,
        probabilities=generation.uniform_probabilities(domain),
        z=z,
        y=y,
        points=np.zeros((population, domain.dim)),
        values=values,
        mean_weights=mean_weights,
        coefficients=coefficients,
        ranking=np.zeros(population, np.int64),
        work=work,
        probe=linalg.unit_probe(n),
    )


@compiled
def propose(s: Cmawm, domain: Domain, rng: Rng, point: Floats) -> None:
    fill_normal(rng, s.z[s.told, : domain.n_ordered])
    take_step(s, domain, rng, point)


@compiled
def take_step(s: Cmawm, domain: Domain, rng: Rng, point: Floats) -> None:
    """Write the candidate for the ξ that has been drawn."""
    y = s.y[s.told]
    sigma = s.sigma
    linalg.correlate(s.factor, s.z[s.told], y)  # (1)
    for j in range(domain.n_ordered):
        s.work[j] = s.mean[j] + sigma * s.spread[j] * s.scaling[j] * y[j]  # (3)
    _fold_reals(s, domain, s.work)
    encode(domain, s.work, point)
    for j in range(domain.n_ordered, domain.dim):
        point[j] = generation.draw_category(s.probabilities[j - domain.n_ordered], domain.high[j], rng)


@compiled
def _fold_reals(s: Cmawm, domain: Domain, sample: Floats) -> None:
    for j in range(domain.n_continuous):
        sample[j] = fold(sample[j], domain.low[j], domain.high[j], s.zone[j])


@compiled
def inject(s: Cmawm, domain: Domain, point: Floats, f: float) -> None:
    copy(point, s.mean)
    copy(point, s.best)
    s.f_best = f
    s.told = 0


@compiled
def learn(s: Cmawm, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    n = domain.n_ordered
    if not record(s, domain, point, f):
        return Stop.RUNNING

    close_generation(s, domain)
    if n == 0:
        return Stop.RUNNING
    if leave_plateau(s, domain):
        return check_limits(s, domain)
    weigh_candidates(s, domain)
    move_mean(s, n)
    adapt_step_size(s)
    adapt_covariance(s, n)
    if not linalg.cholesky(s.covariance, n, s.factor):
        return Stop.ILL_CONDITIONED
    fit_into_box(s, domain)
    correct_margin(s, domain)
    if s.postprocess:
        postprocess(s, domain)
    return check_limits(s, domain)


@compiled
def record(s: Cmawm, domain: Domain, point: Floats, f: float) -> bool:
    """Rank a candidate among those before it, and return whether it completes the generation."""
    s.values[s.told] = f
    copy(point, s.points[s.told])
    insert_ranked(domain, s.values, s.points, s.ranking, s.told)
    s.told += 1
    return s.told == len(s.values)


@compiled
def close_generation(s: Cmawm, domain: Domain) -> None:
    """Keep the best point, and update the categoricals."""
    n = domain.n_ordered
    s.told = 0
    s.generation += 1
    if s.values[s.ranking[0]] < s.f_best:
        s.f_best = s.values[s.ranking[0]]
        copy(s.points[s.ranking[0]], s.best)
    generation.adapt_probabilities(s.probabilities, domain, s.weights, s.ranking, s.points, s.mu_eff, s.alpha)
    copy(s.points[s.ranking[0], n:], s.mean[n:])


@compiled
def leave_plateau(s: Cmawm, domain: Domain) -> bool:
    """Return whether the generation was flat. If so, widen the search, or return to the best point if that is
    better.
    """
    if not (s.values[s.ranking[0]] == math.inf or _is_on_plateau(s, domain)):
        return False
    if s.f_best < s.values[s.ranking[0]]:
        copy(s.best, s.mean)
        s.sigma /= 1.5
    else:
        s.sigma *= 1.5
    fit_into_box(s, domain)
    return True


@compiled
def _is_on_plateau(s: Cmawm, domain: Domain) -> bool:
    """Return whether all values tie, though the continuous variables vary by far more than rounding could hide."""
    if domain.n_continuous == 0 or s.values[s.ranking[0]] != s.values[s.ranking[-1]]:
        return False
    is_flat = True
    for j in range(domain.n_continuous):
        is_flat &= std(s, j) > 1e-4 * s.spread[j]
    return is_flat


@compiled
def fit_into_box(s: Cmawm, domain: Domain) -> None:
    """Limit each continuous standard deviation to a third of its range.

    A wider one spans many folds of the range, so that selection is random and the mean drifts away.
    """
    for j in range(domain.n_continuous):
        s.spread[j] *= min(1.0, (domain.high[j] - domain.low[j]) / (3.0 * std(s, j)))


@compiled
def weigh_candidates(s: Cmawm, domain: Domain) -> None:
    """Give each candidate the weights of its rank, or the average over the ranks that it ties with."""
    first = 0
    while first < len(s.weights):
        leader = s.ranking[first]
        end = first
        total = 0.0
        positive = 0.0
        while end < len(s.weights):
            i = s.ranking[end]
            if better(domain, s.values[leader], s.points[leader], s.values[i], s.points[i]):
                break
            total = total + s.weights[end]
            positive = positive + max(s.weights[end], 0.0)
            end = end + 1
        for i in s.ranking[first:end]:
            weight = total / (end - first)
            if weight < 0:
                weight *= domain.n_ordered / linalg.squared_norm(s.z[i])
            s.mean_weights[i] = positive / (end - first)
            s.coefficients[i] = s.c_mu * weight
        first = end


@compiled
def _recombine(s: Cmawm, rows: Matrix) -> None:
    linalg.clear(s.work)
    for i in s.ranking:
        if s.mean_weights[i] > 0:
            linalg.add_multiple(s.work, rows[i], s.mean_weights[i], 0)


@compiled
def move_mean(s: Cmawm, n: int) -> None:
    """Move the mean, and update both evolution paths."""
    _recombine(s, s.z)
    gain = math.sqrt(s.c_sigma * (2.0 - s.c_sigma) * s.mu_eff)
    for j in range(n):
        s.sigma_path[j] = (1.0 - s.c_sigma) * s.sigma_path[j] + gain * s.work[j]  # (6)
    warmed_up = math.sqrt(1.0 - (1.0 - s.c_sigma) ** (2.0 * s.generation))
    s.stalled = _path_length(s) / warmed_up >= 1.4 + 2.0 / (n + 1)  # (8)

    _recombine(s, s.y)
    gain = 0.0 if s.stalled else math.sqrt(s.c_c * (2.0 - s.c_c) * s.mu_eff)
    for j in range(n):
        s.mean[j] += s.sigma * s.spread[j] * s.work[j]  # (5)
        s.path[j] = (1.0 - s.c_c) * s.path[j] + gain * s.work[j]  # (7)


@compiled
def adapt_covariance(s: Cmawm, n: int) -> None:
    decay = 1.0 - s.c_mu * s.weight_sum - s.c_1 + s.stalled * s.c_1 * s.c_c * (2.0 - s.c_c)
    generation.update_covariance(s.covariance, n, decay, s.c_1, s.path, s.coefficients, s.y)  # (9)


@compiled
def adapt_step_size(s: Cmawm) -> None:
    s.sigma *= math.exp(min(s.c_sigma / s.damping * (_path_length(s) - 1.0), 10.0))  # (10)


@compiled
def _path_length(s: Cmawm) -> float:
    """Return ‖p_σ‖ divided by its expectation under random selection."""
    return math.sqrt(linalg.squared_norm(s.sigma_path)) / s.expected_norm


@compiled
def std(s: Cmawm, j: int) -> float:
    return s.sigma * s.spread[j] * s.scaling[j] * math.sqrt(s.covariance[j, j])


@compiled
def correct_margin(s: Cmawm, domain: Domain) -> None:
    if s.alpha == 0:
        return
    for j in range(domain.n_continuous, domain.n_ordered):
        lower, upper = thresholds(domain.axes[j], s.mean[j])
        deviation = std(s, j)
        if lower == -math.inf:
            s.mean[j] = max(s.mean[j], upper - s.edge_quantile * deviation)  # (13)
        elif upper == math.inf:
            s.mean[j] = min(s.mean[j], lower + s.edge_quantile * deviation)
        else:
            s.mean[j], corrected = margin.correct_interior(s.mean[j], deviation, lower, upper, s.alpha)
            s.scaling[j] *= corrected / deviation


@compiled
def postprocess(s: Cmawm, domain: Domain) -> None:
    if not s.binary:
        s.sigma *= margin.move_scale_into_sigma(s.scaling)
        return
    for j in range(domain.n_ordered):
        threshold = 0.5 * (domain.low[j] + domain.high[j])
        s.mean[j] = (s.mean[j] - threshold) / s.sigma + threshold  # (36)
    s.sigma = 1.0  # (37)


@compiled
def check_limits(s: Cmawm, domain: Domain) -> Stop:
    n = domain.n_ordered
    for j in range(n):
        if std(s, j) > margin.GREATEST_GROWTH * s.spread[j] or s.sigma > margin.GREATEST_SIGMA:
            return Stop.DIVERGED
    # C changes little in a generation, so one step of inverse iteration keeps up with it.
    least = (s.sigma * s.widest_unit) ** 2 * linalg.least_eigenvalue(s.factor, n, s.probe, 1)
    if not least >= margin.MIN_EIGENVALUE:
        if n == domain.dim or not least > 0:
            return Stop.CONVERGED
        s.sigma *= 2.0  # the categories still have values to try
    return Stop.RUNNING


@compiled
def describe(s: Cmawm, domain: Domain, out: Distribution) -> None:
    copy(s.mean, out.mean)
    _fold_reals(s, domain, out.mean)
    for j in range(domain.n_ordered):
        out.std[j] = std(s, j)
    out.sigma = s.sigma


def root_of_covariance(s: Cmawm, domain: Domain) -> Matrix:
    return s.factor
