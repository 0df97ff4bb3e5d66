"""The (1+1)-CMA-ES with margin: Algorithm 2 of Watanabe et al. (GECCO 2023), with its equations' numbers.

A candidate is ENC(m + σAy) with y ~ N(0, C). If it is no worse it becomes the mean m, and C leans
towards y. The success rate steers σ. Then the diagonal matrix A is corrected, so that every
discrete variable still changes with probability α.

With the mean on a level, the margin asks for a fixed standard deviation σ·A_j·√C_jj. So the value
of σ·A_j that it needs changes only after a success, and no iteration evaluates a distribution function.

docs/paper.md lists where this departs from the printed text, and why.
"""

import math

import numpy as np

from optimizer.arrays import Flags, Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import linalg, margin
from optimizer.engine.encoding import copy, encode, thresholds
from optimizer.engine.order import better, same
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, below, fill_normal, uniform
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start
from optimizer.stops import Stop


@struct
class Elitist:
    """The state of the method."""

    alpha: float  # this and the next ten are options; `catalog` describes them
    damping: float
    p_target: float
    c_p: float
    c_c: float
    c_1: float
    p_thresh: float
    discretize_mean: bool
    postprocess: bool
    pin_edges: bool
    ties_succeed: bool
    edge_quantile: float
    interior_quantile: float
    bound_quantile: float
    widest_unit: float

    sigma: float
    p_succ: float
    f_mean: float = math.nan  # until the first evaluation
    eigenvalue_floor: float = 1.0  # a lower bound on C's least eigenvalue
    mean: Floats  # m
    scaling: Floats  # A's diagonal; it starts as the spread
    factor: Matrix  # U, with C = UᵀU
    root_diagonal: Floats  # √C_jj
    path: Floats  # p_c
    needed: Floats  # the σ·A_j that the margin asks for; zero for a real
    pinned: Flags  # where A_j is set to what is needed, and not only raised to it
    push: Floats  # added to y, to keep a real on the bound that it has reached
    spread: Floats
    z: Floats  # ξ
    y: Floats
    work: Floats
    sample: Floats  # v_new
    probe: Floats  # for the least eigenvalue


def begin(domain: Domain, start: Start, options: Options) -> Elitist:
    alpha = options["alpha"]
    n = domain.n_ordered
    spread = margin.initial_spread(domain, start, options["sigma0"])
    path, z, y, work = np.zeros((4, linalg.padded(n)))
    needed, push, sample = np.zeros((3, n))
    return Elitist(
        **{name: options[name] for name in ("alpha", "damping", "p_target", "c_p", "c_c", "c_1", "p_thresh")},
        discretize_mean=options["discretize_mean"],
        postprocess=options["postprocess"],
        pin_edges=options["edge_margin"] == "pin" and alpha > 0,
        ties_succeed=options["ties"] == "success",
        edge_quantile=margin.tail_quantile(alpha),
        interior_quantile=margin.tail_quantile(alpha / 2),
        bound_quantile=margin.bound_quantile(domain),
        widest_unit=margin.widest_unit(domain, start),
        sigma=options["sigma0"],
        p_succ=options["p_target"],
        mean=np.array(start.mean, float),
        scaling=spread.copy(),
        factor=linalg.identity(n),
        root_diagonal=np.ones(n),
        path=path,
        needed=needed,
        pinned=np.zeros(n, bool),
        push=push,
        spread=spread,
        z=z,
        y=y,
        work=work,
        sample=sample,
        probe=linalg.unit_probe(n),
    )


@compiled
def propose(s: Elitist, domain: Domain, rng: Rng, point: Floats) -> None:
    draw_step(s, domain, rng)
    take_step(s, domain, rng, point)


@compiled
def draw_step(s: Elitist, domain: Domain, rng: Rng) -> None:
    fill_normal(rng, s.z[: domain.n_ordered])
    linalg.correlate(s.factor, s.z, s.y)  # (26)


@compiled
def take_step(s: Elitist, domain: Domain, rng: Rng, point: Floats) -> None:
    """Write the candidate for the y that has been drawn."""
    sigma = s.sigma
    for j in range(domain.n_ordered):
        s.sample[j] = s.mean[j] + sigma * s.scaling[j] * (s.y[j] + s.push[j])  # (27)
    encode(domain, s.sample, point)
    # A categorical variable changes with probability α, uniformly to any other value.
    for j in range(domain.n_ordered, domain.dim):
        others = domain.high[j]
        if math.isnan(s.f_mean):
            point[j] = below(rng, others + 1)
        elif uniform(rng) < s.alpha:
            other = below(rng, others)
            point[j] = other + (other >= s.mean[j])
        else:
            point[j] = s.mean[j]


@compiled
def inject(s: Elitist, domain: Domain, point: Floats, f: float) -> None:
    s.f_mean = f
    copy(point, s.mean)
    update_requirements(s, domain)


@compiled
def learn(s: Elitist, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    if math.isnan(s.f_mean):
        inject(s, domain, point, f)
        return Stop.RUNNING

    success = is_success(s, domain, point, f)
    adapt_step_size(s, domain.n_ordered, success)
    if success:
        adapt_covariance(s, domain.n_ordered)
        move_mean(s, domain, point, f)
    correct_margin(s, domain)
    if s.postprocess:
        s.sigma *= margin.move_scale_into_sigma(s.scaling)
    return check_limits(s, domain)


@compiled
def is_success(s: Elitist, domain: Domain, point: Floats, f: float) -> bool:
    if f > s.f_mean:
        return False
    if better(domain, f, point, s.f_mean, s.mean):
        return True
    if domain.n_continuous > 0 and same(point, s.mean):
        return False  # clipped back onto the mean: growing σ would not help
    # While every value is infinite, a random walk is the only way out.
    return (s.ties_succeed or f == math.inf) and not better(domain, s.f_mean, s.mean, f, point)


@compiled
def adapt_step_size(s: Elitist, n: int, success: bool) -> None:
    smooth_success_rate(s, success)
    scale_sigma(s, n)


@compiled
def smooth_success_rate(s: Elitist, success: bool) -> None:
    s.p_succ = (1.0 - s.c_p) * s.p_succ + s.c_p * success  # (28)


@compiled
def scale_sigma(s: Elitist, n: int) -> None:
    if n > 0:
        s.sigma *= math.exp(min((s.p_succ - s.p_target) / (s.damping * (1.0 - s.p_target)), 10.0))  # (29)


@compiled
def adapt_covariance(s: Elitist, n: int) -> None:
    gain = s.c_c * (2.0 - s.c_c)
    stalled = s.p_succ >= s.p_thresh
    weight = 0.0 if stalled else math.sqrt(gain)
    decay = 1.0 - s.c_1 + (s.c_1 * gain if stalled else 0.0)
    for j in range(n):
        s.path[j] = (1.0 - s.c_c) * s.path[j] + weight * s.y[j]  # (30)
    update_covariance(s, n, decay, s.c_1, s.path)  # (31)


@compiled
def update_covariance(s: Elitist, n: int, decay: float, rate: float, v: Floats) -> float:
    """Set C = decay·C + rate·vvᵀ, and return a number that is positive if C is still positive definite."""
    for j in range(n):
        s.root_diagonal[j] = np.sqrt(decay * s.root_diagonal[j] ** 2 + rate * v[j] ** 2)
    copy(v, s.work)
    growth = linalg.rank_one_update(s.factor, n, decay, rate, s.work)
    s.eigenvalue_floor *= decay * min(growth, 1.0)
    return growth


@compiled
def move_mean(s: Elitist, domain: Domain, point: Floats, f: float) -> None:
    s.f_mean = f
    copy(point, s.mean)
    if not s.discretize_mean:
        copy(s.sample[domain.n_continuous :], s.mean[domain.n_continuous :])
    update_requirements(s, domain)


@compiled
def update_requirements(s: Elitist, domain: Domain) -> None:
    """Compute `push`, `needed` and `pinned`, which hold for as long as m and C stay as they are."""
    for j in range(domain.n_continuous):
        side = 1.0 if s.mean[j] >= domain.high[j] else -1.0 if s.mean[j] <= domain.low[j] else 0.0
        s.push[j] = side * s.bound_quantile * s.root_diagonal[j]
    for j in range(domain.n_continuous, domain.n_ordered):
        distance, at_edge = distance_to_threshold(s, domain, j)
        quantile = s.edge_quantile if at_edge else s.interior_quantile
        s.needed[j] = distance / (quantile * s.root_diagonal[j])  # (33), or (25)
        s.pinned[j] = at_edge and s.pin_edges


@compiled
def distance_to_threshold(s: Elitist, domain: Domain, j: int) -> tuple[float, bool]:
    """Return the mean's distance to its rounding threshold along j, and whether the mean is at an end value."""
    lower, upper = thresholds(domain.axes[j], s.mean[j])
    below_mean = s.mean[j] - lower
    above_mean = upper - s.mean[j]
    at_edge = max(below_mean, above_mean) == math.inf
    # On a log scale the two thresholds differ in distance, and the farther one decides.
    distance = min(below_mean, above_mean) if at_edge else max(below_mean, above_mean)
    return max(distance, 1e-15), at_edge


@compiled
def correct_margin(s: Elitist, domain: Domain) -> None:
    if s.discretize_mean:
        per_sigma = 1.0 / s.sigma
        for j in range(len(s.scaling)):
            needed = s.needed[j] * per_sigma
            scaling = s.scaling[j]
            s.scaling[j] = needed if s.pinned[j] | (needed > scaling) else scaling
    elif s.alpha > 0:
        _correct_margin_off_level(s, domain)


@compiled
def _correct_margin_off_level(s: Elitist, domain: Domain) -> None:
    """Correct the margin for a mean that is not rounded, as in the ablation of section 3.2.

    End values still follow (33). Between them, (24) moves the mean.
    """
    for j in range(domain.n_continuous, domain.n_ordered):
        lower, upper = thresholds(domain.axes[j], s.mean[j])
        if upper - lower == math.inf:
            needed = s.needed[j] / s.sigma
            s.scaling[j] = needed if s.pinned[j] else max(needed, s.scaling[j])
        else:
            unit = s.sigma * s.root_diagonal[j]
            s.mean[j], std = margin.correct_interior(s.mean[j], unit * s.scaling[j], lower, upper, s.alpha)
            s.scaling[j] = std / unit


@compiled
def check_limits(s: Elitist, domain: Domain) -> Stop:
    n = domain.n_ordered
    variance = (s.sigma * s.widest_unit) ** 2
    if s.p_succ > s.p_target:
        too_wide = s.sigma > margin.GREATEST_SIGMA
        limit = margin.GREATEST_GROWTH / s.sigma
        for j in range(n):
            too_wide |= s.scaling[j] * s.root_diagonal[j] > limit * s.spread[j]
        if too_wide:
            return Stop.DIVERGED
    if variance * s.eigenvalue_floor < margin.MIN_EIGENVALUE and n > 0:
        s.eigenvalue_floor = linalg.least_eigenvalue(s.factor, n, s.probe, 30)
        if not variance * s.eigenvalue_floor >= margin.MIN_EIGENVALUE:
            if n == domain.dim or not s.eigenvalue_floor > 0:
                return Stop.CONVERGED
            s.sigma *= 2.0  # the categories still have values to try
    return Stop.RUNNING


@compiled
def describe(s: Elitist, domain: Domain, out: Distribution) -> None:
    copy(s.mean, out.mean)
    for j in range(domain.n_ordered):
        out.std[j] = s.sigma * s.scaling[j] * s.root_diagonal[j]
    out.sigma = s.sigma
    out.f_mean = s.f_mean
    out.p_succ = s.p_succ


def root_of_covariance(s: Elitist, domain: Domain) -> Matrix:
    return s.factor
