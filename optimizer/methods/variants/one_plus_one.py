"""The compiled steps of a user's `Variant`: `elitist`'s steps, with calls of the rules that the variant replaces.

The functions from `published_sample` on are what `interface.Variant`'s own methods call.
"""

import math
from collections.abc import Callable

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import linalg, margin
from optimizer.engine.encoding import copy
from optimizer.engine.order import same
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, fill_normal
from optimizer.methods import elitist
from optimizer.methods.variants.controls import (
    Controls,
    apply_requests,
    factorize,
    is_finite,
    is_valid,
    swap_rngs,
    tail_quantile,
)
from optimizer.options import Options
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop


@struct
class Context:
    """The state that a rule acts on."""

    es: elitist.Elitist
    controls: Controls
    pin_edges: bool
    known_alpha: float  # this and the next are those that `es.needed` and the quantiles were computed for
    known_mean: Floats


@struct
class VariantState:
    """The state of a run: the context, and a function pointer for each rule."""

    context: Context
    raise_invalid_state: Callable[[], None]  # raises an error that names the invalid value and the rule
    reinitialize: Callable[[], None]
    sample: Callable[[], None]
    success: Callable[[float], bool]
    step_size: Callable[[bool], None]
    covariance: Callable[[bool], None]
    margin: Callable[[], None]
    restarts: Callable[[bool], None]
    has_sample: bool  # whether the variant replaces that rule
    has_success: bool
    has_step_size: bool
    has_covariance: bool
    has_margin: bool
    has_restarts: bool


def context_of(es: elitist.Elitist, controls: Controls, options: Options) -> Context:
    return Context(
        es=es,
        controls=controls,
        pin_edges=options["edge_margin"] == "pin",
        known_alpha=es.alpha,
        known_mean=np.array(es.mean),
    )


def arrays_of(context: Context) -> dict[str, Floats]:
    return {name: getattr(context.es, name) for name in ("mean", "y", "path", "scaling", "z")}


@compiled
def propose(s: VariantState, domain: Domain, rng: Rng, point: Floats) -> None:
    context = s.context
    es = context.es
    controls = context.controls
    if not s.has_sample:
        elitist.draw_step(es, domain, rng)
    elif not controls.has_new_mean:
        swap_rngs(rng, controls.rng)
        s.sample()
        swap_rngs(rng, controls.rng)
        _check(s, is_finite(es.z))
        linalg.correlate(es.factor, es.z, es.y)
    if controls.has_new_mean:  # its value is not known, so it is the candidate
        linalg.clear(es.y)
        elitist.update_requirements(es, domain)
    elitist.take_step(es, domain, rng, point)


@compiled
def inject(s: VariantState, domain: Domain, point: Floats, f: float) -> None:
    context = s.context
    elitist.inject(context.es, domain, point, f)
    copy(point, context.known_mean)
    context.controls.has_new_mean = False


@compiled
def learn(s: VariantState, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    context = s.context
    es = context.es
    controls = context.controls
    copy(point, controls.candidate)
    controls.f = f
    if math.isnan(es.f_mean):
        inject(s, domain, point, f)
        return apply_requests(controls, s.reinitialize, Stop.RUNNING)

    if controls.has_new_mean:
        inject(s, domain, point, f)
    else:
        _select(s, domain, point, f)
    if not controls.broken:
        if s.has_margin:
            s.margin()
        else:
            published_margin(context)
    _check(s, True)
    if es.postprocess:
        es.sigma *= margin.move_scale_into_sigma(es.scaling)

    stop = Stop.DIVERGED if es.sigma > margin.GREATEST_SIGMA else elitist.check_limits(es, domain)
    if s.has_restarts:
        s.restarts(stop != Stop.RUNNING or controls.broken)
        _check(s, True)
    return apply_requests(controls, s.reinitialize, Stop.ILL_CONDITIONED if controls.broken else stop)


@compiled
def _select(s: VariantState, domain: Domain, point: Floats, f: float) -> None:
    """Run the rules `success`, `step_size` and `covariance`, and move the mean after a success."""
    context = s.context
    es = context.es
    success = s.success(f) if s.has_success else published_success(context, f)
    elitist.smooth_success_rate(es, success)
    if s.has_step_size:
        s.step_size(success)
    else:
        published_step_size(context)
    if s.has_covariance:
        s.covariance(success)
    else:
        published_covariance(context, success)
    if success and not context.controls.has_new_mean:
        elitist.move_mean(es, domain, point, f)
        copy(es.mean, context.known_mean)
        context.controls.reshaped = False


@compiled
def _check(s: VariantState, is_valid_so_far: bool) -> None:
    """Raise an error if a rule has left an invalid state, and update what is derived from its changes."""
    context = s.context
    es = context.es
    if context.controls.broken:
        # The run is about to end, and its last candidates must still be finite.
        linalg.set_identity(es.factor, len(es.scaling), 1.0)
        for j in range(len(es.scaling)):
            es.root_diagonal[j] = 1.0
        context.controls.reshaped = True
    elif not (is_valid_so_far and is_valid(s.context.controls, es.sigma, es.alpha, es.scaling, es.mean)):
        s.raise_invalid_state()
    _refresh(context)


@compiled
def _refresh(context: Context) -> None:
    """Recompute the margin's requirements if a rule has changed the mean, C or α."""
    es = context.es
    controls = context.controls
    if es.alpha != context.known_alpha:
        es.edge_quantile = tail_quantile(es.alpha)
        es.interior_quantile = tail_quantile(es.alpha / 2)
        es.pin_edges = context.pin_edges and es.alpha > 0
        context.known_alpha = es.alpha
        controls.reshaped = True
    if controls.reshaped or (controls.may_write_arrays and not same(es.mean, context.known_mean)):
        elitist.update_requirements(es, controls.domain)
        copy(es.mean, context.known_mean)
        controls.reshaped = False


@compiled
def describe(s: VariantState, domain: Domain, out: Distribution) -> None:
    elitist.describe(s.context.es, domain, out)
    if s.context.controls.has_new_mean:
        out.f_mean = math.nan


def root_of_covariance(s: VariantState, domain: Domain) -> Matrix:
    return s.context.es.factor


@compiled
def published_sample(context: Context) -> None:
    fill_normal(context.controls.rng, context.es.z[: context.controls.domain.n_ordered])


@compiled
def published_success(context: Context, f: float) -> bool:
    return elitist.is_success(context.es, context.controls.domain, context.controls.candidate, f)


@compiled
def published_step_size(context: Context) -> None:
    elitist.scale_sigma(context.es, context.controls.domain.n_ordered)


@compiled
def published_covariance(context: Context, success: bool) -> None:
    if success:
        elitist.adapt_covariance(context.es, context.controls.domain.n_ordered)
        context.controls.reshaped = True


@compiled
def published_margin(context: Context) -> None:
    _refresh(context)
    elitist.correct_margin(context.es, context.controls.domain)


@compiled
def needed_scaling(context: Context, j: int, alpha: float) -> float:
    es = context.es
    distance, at_edge = elitist.distance_to_threshold(es, context.controls.domain, j)
    if alpha == context.known_alpha:
        quantile = es.edge_quantile if at_edge else es.interior_quantile
    else:
        quantile = tail_quantile(alpha if at_edge else alpha / 2)
    return distance / (quantile * es.root_diagonal[j]) * (1.0 / es.sigma)


@compiled
def update_covariance(context: Context, decay: float, rate: float, vector: Floats) -> None:
    controls = context.controls
    growth = elitist.update_covariance(context.es, controls.domain.n_ordered, decay, rate, vector)
    controls.broken |= not growth > 0.0
    controls.reshaped = True


@compiled
def set_covariance(context: Context, padded: Matrix) -> None:
    es = context.es
    factorize(context.controls, padded, es.factor)
    for j in range(len(es.root_diagonal)):
        es.root_diagonal[j] = math.sqrt(abs(padded[j, j]))
    es.eigenvalue_floor = 0.0  # not known, so `check_limits` estimates it
    context.controls.reshaped = True


@compiled
def read_covariance(context: Context, out: Matrix) -> None:
    factor = context.es.factor
    for i in range(len(out)):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += factor[k, i] * factor[k, j]
            out[i, j] = total
            out[j, i] = total
