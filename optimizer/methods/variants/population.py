"""The compiled steps of a user's `PopulationVariant`: `cmawm`'s steps, with calls of the rules that it replaces.

The functions from `published_sample` on are what `interface.PopulationVariant`'s own methods call.
"""

import math
from collections.abc import Callable

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import linalg
from optimizer.engine.encoding import copy
from optimizer.engine.order import same
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, fill_normal
from optimizer.methods import cmawm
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

    es: cmawm.Cmawm
    controls: Controls
    z: Floats  # the last that `sample` has filled
    index: int = 0  # how many candidates have been drawn since the last update
    # The quantile, μ_eff and the weights' sum were last computed for these two.
    known_alpha: float
    known_weights: Floats


@struct
class VariantState:
    """The state of a run: the context, and a function pointer for each rule."""

    context: Context
    raise_invalid_state: Callable[[], None]  # raises an error that names the invalid value and the rule
    reinitialize: Callable[[], None]
    sample: Callable[[], None]
    weights: Callable[[], None]
    step_size: Callable[[], None]
    covariance: Callable[[], None]
    margin: Callable[[], None]
    restarts: Callable[[bool], None]
    has_sample: bool  # whether the variant replaces that rule
    has_weights: bool
    has_step_size: bool
    has_covariance: bool
    has_margin: bool
    has_restarts: bool


def context_of(es: cmawm.Cmawm, controls: Controls, options: Options) -> Context:
    return Context(
        es=es,
        controls=controls,
        z=np.zeros(controls.domain.n_ordered),
        known_alpha=es.alpha,
        known_weights=np.array(es.weights),
    )


def arrays_of(context: Context) -> dict[str, Floats]:
    es = context.es
    shared = {name: getattr(es, name) for name in ("mean", "path", "sigma_path", "scaling")}
    return shared | {"z": context.z, "unit": es.spread}


@compiled
def propose(s: VariantState, domain: Domain, rng: Rng, point: Floats) -> None:
    context = s.context
    es = context.es
    if s.has_sample:
        swap_rngs(rng, context.controls.rng)
        s.sample()
        swap_rngs(rng, context.controls.rng)
        _check(s, is_finite(context.z))
        copy(context.z, es.z[es.told])
    else:
        fill_normal(rng, es.z[es.told, : domain.n_ordered])
    context.index += 1
    cmawm.take_step(es, domain, rng, point)


@compiled
def inject(s: VariantState, domain: Domain, point: Floats, f: float) -> None:
    cmawm.inject(s.context.es, domain, point, f)
    s.context.index = 0


@compiled
def learn(s: VariantState, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    context = s.context
    es = context.es
    controls = context.controls
    copy(point, controls.candidate)
    controls.f = f
    if not cmawm.record(es, domain, point, f):
        return apply_requests(controls, s.reinitialize, Stop.RUNNING)

    context.index = 0
    cmawm.close_generation(es, domain)
    if domain.n_ordered > 0 and not cmawm.leave_plateau(es, domain):
        _update(s, domain)
    stop = Stop.RUNNING if domain.n_ordered == 0 else cmawm.check_limits(es, domain)
    if s.has_restarts:
        s.restarts(stop != Stop.RUNNING or controls.broken)
        _check(s, True)
    return apply_requests(controls, s.reinitialize, Stop.ILL_CONDITIONED if controls.broken else stop)


@compiled
def _update(s: VariantState, domain: Domain) -> None:
    context = s.context
    es = context.es
    if s.has_weights:
        s.weights()
    _follow_weights(s)
    cmawm.weigh_candidates(es, domain)
    cmawm.move_mean(es, domain.n_ordered)
    if s.has_step_size:
        s.step_size()
    else:
        published_step_size(context)
    if s.has_covariance:
        s.covariance()
    else:
        published_covariance(context)
    _check(s, True)
    if context.controls.broken:
        return
    cmawm.fit_into_box(es, domain)
    if s.has_margin:
        s.margin()
        _check(s, True)
    else:
        published_margin(context)
    if es.postprocess:
        cmawm.postprocess(es, domain)


@compiled
def _follow_weights(s: VariantState) -> None:
    """Compute μ_eff and the weights' sum again if a rule has changed the weights."""
    context = s.context
    es = context.es
    if same(es.weights, context.known_weights):
        return
    copy(es.weights, context.known_weights)
    es.weight_sum = 0.0
    positive_sum = 0.0
    positive_squares = 0.0
    for weight in es.weights:
        es.weight_sum += weight
        positive_sum += max(weight, 0.0)
        positive_squares += max(weight, 0.0) ** 2
    if not (positive_sum > 0 and abs(es.weight_sum) < math.inf):
        s.raise_invalid_state()
    es.mu_eff = positive_sum**2 / positive_squares


@compiled
def _check(s: VariantState, is_valid_so_far: bool) -> None:
    """Raise an error if a rule has left an invalid state, and factorize C if it has changed."""
    es = s.context.es
    controls = s.context.controls
    if not (is_valid_so_far and is_valid(s.context.controls, es.sigma, es.alpha, es.scaling, es.mean)):
        s.raise_invalid_state()
    _refresh_factor(s.context)
    controls.has_new_mean = False


@compiled
def _refresh_factor(context: Context) -> None:
    if context.controls.reshaped:
        factorize(context.controls, context.es.covariance, context.es.factor)
        context.controls.reshaped = False


@compiled
def describe(s: VariantState, domain: Domain, out: Distribution) -> None:
    cmawm.describe(s.context.es, domain, out)


def root_of_covariance(s: VariantState, domain: Domain) -> Matrix:
    return s.context.es.factor


@compiled
def published_sample(context: Context) -> None:
    fill_normal(context.controls.rng, context.z)


@compiled
def published_step_size(context: Context) -> None:
    cmawm.adapt_step_size(context.es)


@compiled
def published_covariance(context: Context) -> None:
    cmawm.adapt_covariance(context.es, context.controls.domain.n_ordered)
    context.controls.reshaped = True


@compiled
def published_margin(context: Context) -> None:
    es = context.es
    if es.alpha != context.known_alpha:
        es.edge_quantile = tail_quantile(es.alpha)
        context.known_alpha = es.alpha
    cmawm.correct_margin(es, context.controls.domain)


@compiled
def update_covariance(context: Context, decay: float, rate: float, vector: Floats) -> None:
    covariance = context.es.covariance
    for i in range(len(vector)):
        for j in range(i, len(vector)):
            covariance[i, j] = decay * covariance[i, j] + rate * vector[i] * vector[j]
    context.controls.reshaped = True


@compiled
def set_covariance(context: Context, padded: Matrix) -> None:
    for i in range(len(padded)):
        copy(padded[i], context.es.covariance[i])
    context.controls.reshaped = True


@compiled
def read_covariance(context: Context, out: Matrix) -> None:
    for i in range(len(out)):
        for j in range(i, len(out)):
            out[i, j] = context.es.covariance[i, j]
            out[j, i] = out[i, j]


@compiled
def set_step(context: Context, row: int, step: Floats) -> None:
    """Replace a candidate's y, and solve Uᵀz = y for its z."""
    _refresh_factor(context)
    es = context.es
    z = es.z[row]
    copy(step, es.y[row])
    copy(step, z)
    for k in range(len(step)):
        solved = z[k] / es.factor[k, k]
        linalg.add_multiple(z, es.factor[k], -solved, k)
        z[k] = solved
