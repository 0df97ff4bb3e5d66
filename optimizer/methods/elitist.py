"""The (1+1)-CMA-ES with margin: Algorithm 2 of Watanabe et al. (GECCO 2023), whose numbers these are.

A candidate is ENC(m + σAy) with y ~ N(0, C). If it is no worse it becomes the mean m, and C leans
towards y. The success rate steers σ. Then the diagonal matrix A is corrected, so that every
discrete variable still changes with probability α.

With the mean on a level, the margin asks for a fixed standard deviation σ·A_j·√C_jj. So the value
of σ·A_j that it needs changes only after a success, and no iteration evaluates a distribution function.

docs/paper.md lists where this departs from the printed text, and why.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optimizer.domain import Domain, Floats, Record, Start, record
from optimizer.engine import linalg, margin, protocol
from optimizer.engine.encoding import copy, encode, thresholds
from optimizer.engine.jit import implements, inlined
from optimizer.engine.order import better, same
from optimizer.engine.random import Rng, below, fill_normal, uniform
from optimizer.options import Options
from optimizer.stops import Stop


class Elitist(NamedTuple):
    v: Record  # the hyperparameters, σ and the other scalars
    mean: Floats  # m
    scaling: Floats  # A's diagonal; it starts as the spread
    factor: Floats  # U, with C = UᵀU
    root_diagonal: Floats  # √C_jj
    path: Floats  # p_c
    needed: Floats  # the σ·A_j that the margin asks for; zero for a real
    pinned: NDArray[np.bool_]  # where A_j is set to what is needed, and not only raised to it
    push: Floats  # added to y, to keep a real on the bound that it has reached
    spread: Floats
    z: Floats  # ξ
    y: Floats
    sample: Floats  # v_new
    probe: Floats  # for the least eigenvalue


def begin(domain: Domain, start: Start, options: Options) -> Elitist:
    alpha, n = options["alpha"], domain.normal
    v = record(
        **{name: options[name] for name in ("alpha", "damping", "p_target", "c_p", "c_c", "c_1", "p_thresh")},
        discretize_mean=options["discretize_mean"],
        postprocess=options["postprocess"],
        pin_edges=options["edge_margin"] == "pin" and alpha > 0,
        ties_succeed=options["ties"] == "success",
        edge_quantile=margin.tail_quantile(alpha),
        interior_quantile=margin.tail_quantile(alpha / 2),
        bound_quantile=margin.bound_quantile(domain),
        sigma=options["sigma0"],
        p_succ=options["p_target"],
        f_mean=math.nan,  # until the first evaluation
        eigenvalue_floor=1.0,  # a lower bound on C's least eigenvalue
    )
    spread = margin.initial_spread(domain, start, options["sigma0"])
    path, z, y = np.zeros((3, linalg.padded(n)))
    needed, push, sample = np.zeros((3, n))
    return Elitist(
        v,
        np.array(start.mean, float),
        spread.copy(),
        linalg.identity(n),
        np.ones(n),
        path,
        needed,
        np.zeros(n, bool),
        push,
        spread,
        z,
        y,
        sample,
        linalg.unit_probe(n),
    )


@implements(protocol.propose, Elitist)
def propose(s: Elitist, domain: Domain, rng: Rng, point: Floats) -> None:
    draw_step(s, domain, rng)
    take_step(s, domain, rng, point)


@inlined
def draw_step(s: Elitist, domain: Domain, rng: Rng) -> None:
    fill_normal(rng, s.z[: domain.normal])
    linalg.correlate(s.factor, s.z, s.y)  # (26)


@inlined
def take_step(s: Elitist, domain: Domain, rng: Rng, point: Floats) -> None:
    """The candidate for the y that has been drawn."""
    sigma = s.v.sigma
    for j in range(domain.normal):
        s.sample[j] = s.mean[j] + sigma * s.scaling[j] * (s.y[j] + s.push[j])  # (27)
    encode(domain, s.sample, point)
    # A category changes with probability α, to any other alike.
    for j in range(domain.normal, domain.size):
        others = domain.high[j]
        if math.isnan(s.v.f_mean):
            point[j] = below(rng, others + 1)
        elif uniform(rng) < s.v.alpha:
            other = below(rng, others)
            point[j] = other + (other >= s.mean[j])
        else:
            point[j] = s.mean[j]


@implements(protocol.adopt, Elitist)
@inlined
def adopt(s: Elitist, domain: Domain, point: Floats, f: float) -> None:
    s.v.f_mean = f
    copy(point, s.mean)
    _survey_mean(s, domain)


@implements(protocol.learn, Elitist)
def learn(s: Elitist, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    v = s.v
    if math.isnan(v.f_mean):
        adopt(s, domain, point, f)
        return Stop.RUNNING

    success = _is_success(s, domain, point, f)
    adapt_step_size(s, domain.normal, success)
    if success:
        adapt_covariance(s, domain.normal)
        v.f_mean = f
        copy(point, s.mean)
        if not v.discretize_mean:
            copy(s.sample[domain.reals :], s.mean[domain.reals :])
        _survey_mean(s, domain)

    if v.discretize_mean:
        _correct_margin(s)
    elif v.alpha > 0:
        _correct_margin_off_level(s, domain)
    if v.postprocess:
        v.sigma *= margin.move_scale_into_sigma(s.scaling)
    return check_limits(s, domain.normal)


@inlined
def _is_success(s: Elitist, domain: Domain, point: Floats, f: float) -> bool:
    if f > s.v.f_mean:
        return False
    if better(domain, f, point, s.v.f_mean, s.mean):
        return True
    if domain.reals > 0 and same(point, s.mean):
        return False  # clipped back onto the mean: growing σ would not help
    # While every value is infinite, a random walk is the only way out.
    return (s.v.ties_succeed or f == math.inf) and not better(domain, s.v.f_mean, s.mean, f, point)


@inlined
def adapt_step_size(s: Elitist, n: int, success: bool) -> None:
    v = s.v
    v.p_succ = (1.0 - v.c_p) * v.p_succ + v.c_p * success  # (28)
    if n > 0:
        v.sigma *= math.exp(min((v.p_succ - v.p_target) / (v.damping * (1.0 - v.p_target)), 10.0))  # (29)


@inlined
def adapt_covariance(s: Elitist, n: int) -> None:
    v = s.v
    gain = v.c_c * (2.0 - v.c_c)
    stalled = v.p_succ >= v.p_thresh
    weight = 0.0 if stalled else math.sqrt(gain)
    decay = 1.0 - v.c_1 + (v.c_1 * gain if stalled else 0.0)
    c_c, c_1 = v.c_c, v.c_1
    for j in range(n):
        s.path[j] = (1.0 - c_c) * s.path[j] + weight * s.y[j]  # (30)
    for j in range(n):
        s.root_diagonal[j] = math.sqrt(decay * s.root_diagonal[j] ** 2 + c_1 * s.path[j] ** 2)
    copy(s.path, s.z)
    linalg.rank_one_update(s.factor, n, decay, c_1, s.z)  # (31)
    v.eigenvalue_floor *= decay


@inlined
def _survey_mean(s: Elitist, domain: Domain) -> None:
    """Work out what bounds and the margin ask for, as long as m and C stay as they are."""
    v = s.v
    for j in range(domain.reals):
        side = 1.0 if s.mean[j] >= domain.high[j] else -1.0 if s.mean[j] <= domain.low[j] else 0.0
        s.push[j] = side * v.bound_quantile * s.root_diagonal[j]
    for j in range(domain.reals, domain.normal):
        lower, upper = thresholds(domain.axes[j], s.mean[j])
        below_mean, above_mean = s.mean[j] - lower, upper - s.mean[j]
        at_edge = max(below_mean, above_mean) == math.inf
        # On a log scale the two thresholds differ in distance, and the farther one decides.
        distance = min(below_mean, above_mean) if at_edge else max(below_mean, above_mean)
        quantile = v.edge_quantile if at_edge else v.interior_quantile
        s.needed[j] = max(distance, 1e-15) / (quantile * s.root_diagonal[j])  # (33), or (25)
        s.pinned[j] = at_edge and v.pin_edges


@inlined
def _correct_margin(s: Elitist) -> None:
    per_sigma = 1.0 / s.v.sigma
    for j in range(len(s.scaling)):
        needed, scaling = s.needed[j] * per_sigma, s.scaling[j]
        s.scaling[j] = needed if s.pinned[j] | (needed > scaling) else scaling


@inlined
def _correct_margin_off_level(s: Elitist, domain: Domain) -> None:
    """Section 3.2's ablation. End values still follow (33); between them (24) moves the mean."""
    for j in range(domain.reals, domain.normal):
        lower, upper = thresholds(domain.axes[j], s.mean[j])
        if upper - lower == math.inf:
            needed = s.needed[j] / s.v.sigma
            s.scaling[j] = needed if s.pinned[j] else max(needed, s.scaling[j])
        else:
            unit = s.v.sigma * s.root_diagonal[j]
            s.mean[j], std = margin.correct_interior(s.mean[j], unit * s.scaling[j], lower, upper, s.v.alpha)
            s.scaling[j] = std / unit


@inlined
def check_limits(s: Elitist, n: int) -> Stop:
    v = s.v
    if v.p_succ > v.p_target:
        too_wide = v.sigma > margin.GREATEST_SIGMA
        limit = margin.GREATEST_GROWTH / v.sigma
        for j in range(n):
            too_wide |= s.scaling[j] * s.root_diagonal[j] > limit * s.spread[j]
        if too_wide:
            return Stop.DIVERGED
    if v.sigma**2 * v.eigenvalue_floor < margin.LEAST_EIGENVALUE and n > 0:
        v.eigenvalue_floor = linalg.least_eigenvalue(s.factor, n, s.probe, 30)
        if not v.sigma**2 * v.eigenvalue_floor >= margin.LEAST_EIGENVALUE:
            return Stop.CONVERGED
    return Stop.RUNNING


@implements(protocol.describe, Elitist)
def describe(s: Elitist, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    copy(s.mean, mean)
    for j in range(domain.normal):
        std[j] = s.v.sigma * s.scaling[j] * s.root_diagonal[j]
    return s.v.sigma, s.v.f_mean
