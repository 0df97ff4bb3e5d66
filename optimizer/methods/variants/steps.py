"""The (1+1) with each of its four rules called as a routine. Those that stay are `elitist`'s own steps."""

import math
from collections.abc import Callable

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.primitives import normal_quantile
from optimizer.compiler.structs import struct
from optimizer.engine import linalg, margin
from optimizer.engine.encoding import copy
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng
from optimizer.methods import elitist
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop


@struct
class Workings:
    """What a rule acts on."""

    es: elitist.Elitist
    domain: Domain
    rng: Rng  # the rules' own, so that their draws do not shift the candidates'
    candidate: Floats
    pin_edges: bool
    surveyed_alpha: float  # that `es.needed` and the quantiles are for
    reshaped: bool = False  # C has changed since then
    broken: bool = False  # C has no Cholesky factor any more


@struct
class Varied:
    workings: Workings
    success: Callable[[float], bool]
    step_size: Callable[[bool], None]
    covariance: Callable[[bool], None]
    margin: Callable[[], None]
    refuse: Callable[[], None]  # raises the error that says what the rules have spoilt


@compiled
def propose(s: Varied, domain: Domain, rng: Rng, point: Floats) -> None:
    elitist.propose(s.workings.es, domain, rng, point)


@compiled
def adopt(s: Varied, domain: Domain, point: Floats, f: float) -> None:
    elitist.adopt(s.workings.es, domain, point, f)


@compiled
def learn(s: Varied, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    w, es = s.workings, s.workings.es
    if math.isnan(es.f_mean):
        elitist.adopt(es, domain, point, f)
        return Stop.RUNNING

    copy(point, w.candidate)
    success = s.success(f)
    elitist.smooth_success_rate(es, success)
    s.step_size(success)
    s.covariance(success)
    if w.broken:
        linalg.set_identity(es.factor, domain.normal, 1.0)  # later candidates must still be finite
        return Stop.ILL_CONDITIONED
    if success:
        elitist.move_mean(es, domain, point, f)
        w.reshaped = False
    s.margin()
    if not _is_sound(es):
        s.refuse()
    if es.postprocess:
        es.sigma *= margin.move_scale_into_sigma(es.scaling)
    return Stop.DIVERGED if es.sigma > margin.GREATEST_SIGMA else elitist.check_limits(es, domain)


@compiled
def _is_sound(es: elitist.Elitist) -> bool:
    sound = 0.0 < es.sigma < math.inf and 0.0 <= es.alpha < 0.5
    for j in range(len(es.scaling)):
        sound &= (es.scaling[j] > 0.0) & (es.scaling[j] + abs(es.mean[j]) < math.inf)
    return sound


@compiled
def describe(s: Varied, domain: Domain, out: Distribution) -> None:
    elitist.describe(s.workings.es, domain, out)


def root_of_covariance(s: Varied, domain: Domain) -> Matrix:
    return s.workings.es.factor


@compiled
def published_success(w: Workings, f: float) -> bool:
    return elitist.is_success(w.es, w.domain, w.candidate, f)


@compiled
def published_step_size(w: Workings, success: bool) -> None:
    elitist.scale_sigma(w.es, w.domain.normal)


@compiled
def published_covariance(w: Workings, success: bool) -> None:
    if success:
        elitist.adapt_covariance(w.es, w.domain.normal)
        w.reshaped = True


@compiled
def published_margin(w: Workings) -> None:
    es = w.es
    if es.alpha != w.surveyed_alpha:
        es.edge_quantile, es.interior_quantile = _quantile(es.alpha, True), _quantile(es.alpha, False)
        es.pin_edges = w.pin_edges and es.alpha > 0
        w.surveyed_alpha, w.reshaped = es.alpha, True
    if w.reshaped:
        elitist.survey_mean(es, w.domain)
        w.reshaped = False
    elitist.correct_margin(es, w.domain)


@compiled
def _quantile(alpha: float, at_edge: bool) -> float:
    return -normal_quantile(alpha if at_edge else alpha / 2)


@compiled
def needed_scaling(w: Workings, j: int, alpha: float) -> float:
    es = w.es
    distance, at_edge = elitist.distance_to_threshold(es, w.domain, j)
    known = es.edge_quantile if at_edge else es.interior_quantile
    quantile = known if alpha == w.surveyed_alpha else _quantile(alpha, at_edge)
    return distance / (quantile * es.root_diagonal[j]) * (1.0 / es.sigma)


@compiled
def update_covariance(w: Workings, decay: float, rate: float, vector: Floats) -> None:
    w.broken |= not elitist.update_covariance(w.es, w.domain.normal, decay, rate, vector) > 0.0
    w.reshaped = True
