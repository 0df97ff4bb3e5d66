"""The stage of `auto` that restarts a CMA-ES with a doubling population (IPOP; Auger and Hansen, CEC 2005).

It rounds one coordinate at a time, and learns from the rounded points. The distribution is N(m, UᵀU) with U
upper triangular, and with the integer coordinates before the continuous ones. So row k of U says how far
coordinate k deviates, given those before it, and how the later ones follow. Each coordinate is rounded before
the later ones follow it. They thus compensate for the rounding, and a candidate stays inside a narrow valley
that runs obliquely through the integer lattice. The margin is a lower bound on U's diagonal that scales the
whole row, so a step that it forces follows the valley too.

The update is the CMA-ES's, applied in the coordinates where the distribution is N(0, I), with one evolution
path. Candidates come in mirrored pairs. A result that comes late counts as one of the current generation. A
*spread* is a variable's standard deviation at the start of the run.
"""

import functools
import math
from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from optimizer.arrays import ArraySpec, Floats, Integers, Matrix, Record, record_dtype
from optimizer.auto.stages.base import Handover, Host, Stage, kernel_of
from optimizer.compiler.jit import compiled, entry_point
from optimizer.compiler.structs import struct
from optimizer.engine import generation, linalg, margin
from optimizer.engine.encoding import clip, copy, level_width, nearest
from optimizer.engine.order import better, insert_ranked, same
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng, fill_normal, uniform
from optimizer.engine.ranking import INFEASIBLE, Evaluation
from optimizer.options import Options
from optimizer.spaces.domain import Domain, restart_box

MAX_DOUBLINGS = 4  # and then the population starts small again
# Mirrored pairs bias the step size downwards (Auger, Brockhoff and Hansen, GECCO 2011). That converges
# faster, but too early on step functions. So on a continuous problem, which has no margin to hold the step
# size up, the population with this many doublings is not mirrored.
UNMIRRORED_DOUBLINGS = 2
INITIAL_STD = 1.5  # in spreads
RANK_MU_FACTOR = 1.4  # times the rank-μ learning rate of Hansen's CMA-ES tutorial
LONGEST_STEP = 9.0  # in standard deviations; clipping to a bound can give far longer steps

_RATES = record_dtype(size=int, **dict.fromkeys(generation.constants(1, 4)[1], float))


@struct
class State:
    sequential: bool  # later coordinates follow the rounded step, and not the drawn one
    polish: bool  # a local search follows, so it need not converge
    mirroring: bool = False
    is_endless: bool  # it ends only if its distribution degenerates, and ignores injected points
    alpha: float
    least_std: float
    rates: Annotated[Any, ArraySpec(_RATES)]  # this and the next have a row for each size
    weights: Matrix

    doublings: int = 0
    has_feasible_point: bool = False
    is_overtaken: bool = False  # by an injected point
    told: int = 0  # candidates of this generation that have their value
    mirror_next: bool = False
    best_f: float = math.nan
    since_gain: int = 0  # in generations
    since_discrete_gain: int = 0
    order: Integers  # the domain's coordinate at each index of m, U and the path
    spread: Floats  # the unit at each index
    widening: Floats  # scales every second population, in case the initial spread was far too small
    mean: Floats  # m
    factor: Matrix  # U, in units of the spread
    path: Floats
    probabilities: Matrix  # a row for each categorical
    uniform_probabilities: Matrix
    z: Matrix  # this and the next four have a row for each candidate
    points: Matrix
    values: Floats
    coefficients: Floats  # its weight in the update of U
    ranking: Integers
    best: Floats
    feasible_point: Floats  # to move towards when a whole generation is infeasible
    change: Matrix  # this and the rest are scratch space
    change_factor: Matrix
    shift: Floats  # of each coordinate, caused by the draws before it
    noise: Floats  # as drawn, before rounding
    step: Floats  # of the mean, where the distribution is N(0, I)
    move: Floats  # the same, in spreads


class Ipop(Stage):
    """The Python side of the stage, which starts each population and reads its result."""

    def __init__(self, setting: Setting, is_endless: bool = False) -> None:
        super().__init__(setting)
        self.calls = (_restart, _correct_margin, uniform)
        self._state = _begin(
            self.domain, setting.start.spread[: self.domain.n_ordered], setting.options, is_endless
        )
        self.kernel = kernel_of(self._state)

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        s = self._state
        entry_point(_restart)(s, self.domain, handover.point, handover.restarts - 1)
        s.polish &= not handover.is_nonsmooth
        s.is_overtaken = False
        s.has_feasible_point = handover.restarts > 1 and handover.optimum_fitness < INFEASIBLE
        if handover.optimum is not None:
            s.feasible_point = handover.optimum
        # With a population this large, a result is seldom more than one generation late.
        s.doublings = max(s.doublings, int(np.sum(s.rates["size"][:-1] < handover.delay)))
        is_continuous = self.domain.n_continuous == self.domain.dim
        goes_without = is_continuous and s.doublings == UNMIRRORED_DOUBLINGS and not s.is_endless
        s.mirroring = self.setting.options["without"] != "mirroring" and not goes_without

    @property
    def size(self) -> int:
        """The number of candidates in a generation."""
        return int(self._state.rates["size"][self._state.doublings])

    @property
    def mean(self) -> Floats:
        """The mean in the domain's coordinates, with the likeliest value of each categorical."""
        s = self._state
        mean = np.empty(self.domain.dim)
        mean[s.order] = s.mean[: self.domain.n_ordered]
        mean[self.domain.n_ordered :] = [probabilities.argmax() for probabilities in s.probabilities]
        return mean

    def double(self) -> None:
        """Double the population between two generations, unless it is the largest."""
        self._state.doublings = min(self._state.doublings + 1, len(self._state.rates) - 1)

    def widen_reals(self, factor: float) -> None:
        self._state.factor[self.domain.n_ordered - self.domain.n_continuous :] *= factor

    def narrow_to(self, step_sizes: Floats) -> None:
        """Give a population that has just started at most these standard deviations, in spreads."""
        s = self._state
        places = np.arange(self.domain.n_ordered)
        s.factor[places, places] = np.minimum(s.factor[places, places], step_sizes[s.order])
        entry_point(_correct_margin)(s, self.domain)

    def detail(self) -> Floats:
        return self._state.z[self._state.told].copy()

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        self._state.z[self._state.told] = detail
        host.feed(candidate, evaluation)

    @property
    def takes_injections(self) -> bool:
        """False under constraints, where local searches keep finding better points that would each end the
        population.
        """
        return not self.handover.has_met_constraints

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        """Hand over the best point and a covariance for a local search.

        It has the continuous variables' covariance given the integers, and each integer's own variance.
        """
        s = self._state
        n = self.domain.n_ordered
        lattice = n - self.domain.n_continuous
        conditional = np.triu(s.factor[:n, :n])
        conditional[:lattice] *= np.eye(lattice, n)
        factor = np.zeros((n, n))
        factor[np.ix_(s.order, s.order)] = conditional + 0.0
        return replace(
            handover.at(s.best, s.best_f),
            factor=factor,
            has_improved=s.is_overtaken,
            doublings=s.doublings,
        )

    def root_of_covariance(self) -> Matrix:
        return self._state.factor[:, np.argsort(self._state.order)]


def at_a_random_point(setting: Setting, rng: Rng) -> Floats:
    """Draw the centre of a restart: uniformly between a variable's bounds, or near the start if it has none."""
    n = setting.domain.n_ordered
    low, high = restart_box(setting.domain, setting.start)
    point = np.zeros(setting.domain.dim)
    point[:n] = low[:n] + np.array([entry_point(uniform)(rng) for _ in range(n)]) * (high - low)[:n]
    return point


@functools.cache
def _strategy_parameters(n: int, dim: int, most_doublings: int) -> tuple[Any, Matrix]:
    """Return the learning rates and the recombination weights, with a row for each population size."""
    smallest = 2 * round(3.5 + 2.25 * math.log(dim))
    sizes = [smallest << doublings for doublings in range(most_doublings + 1)]
    rates = []
    weights = np.zeros((len(sizes), sizes[-1]))
    for row, size in zip(weights, sizes, strict=True):
        row[:size], constants = generation.constants(n, size, RANK_MU_FACTOR)
        rates.append((size, *constants.values()))
    return np.array(rates, _RATES), weights


def _begin(domain: Domain, spread: Floats, options: Options, is_endless: bool) -> State:
    n = domain.n_ordered
    size = max(domain.dim, 1)
    without = options["without"]
    discrete = domain.dim - domain.n_continuous
    # With few variables, a large population would only draw the same lattice points again.
    doublings = (
        MAX_DOUBLINGS if size > 5 or is_endless else min(max(1 + domain.n_continuous, 2), MAX_DOUBLINGS)
    )
    rates, weights = _strategy_parameters(max(n, 1), size, doublings)
    most = weights.shape[1]
    width = linalg.padded(n)
    alpha = min(3 / (size + discrete), 1 / 3)
    order = np.array([*range(domain.n_continuous, n), *range(domain.n_continuous)], np.int64)
    mean, path, shift, noise, step, move = np.zeros((6, width))
    factor, change, change_factor = np.zeros((3, width, width))
    probabilities = generation.uniform_probabilities(domain)
    return State(
        sequential=without != "sequential-rounding",
        polish=without != "polish",
        is_endless=is_endless,
        alpha=alpha,
        least_std=min(0.25, 0.5 / margin.tail_quantile(alpha / 2)),
        rates=rates,
        weights=weights,
        order=order,
        spread=spread[order],
        widening=np.where(domain.bounded[:n], 1.0, np.clip(1 / spread, 1, 1e25))[order],
        mean=mean,
        factor=factor,
        path=path,
        probabilities=probabilities,
        uniform_probabilities=probabilities.copy(),
        z=np.zeros((most, width)),
        points=np.zeros((most, domain.dim)),
        values=np.zeros(most),
        coefficients=np.zeros(most),
        ranking=np.zeros(most, np.int64),
        best=np.zeros(domain.dim),
        feasible_point=np.zeros(domain.dim),
        change=change,
        change_factor=change_factor,
        shift=shift,
        noise=noise,
        step=step,
        move=move,
    )


@compiled
def _restart(s: State, domain: Domain, centre: Floats, restarts: int) -> None:
    s.doublings = restarts % len(s.rates)
    s.best_f = math.nan
    s.mirror_next = False
    s.told = s.since_gain = s.since_discrete_gain = 0
    linalg.set_identity(s.factor, domain.n_ordered, INITIAL_STD)
    for k in range(domain.n_ordered):
        s.mean[k] = centre[s.order[k]]
        s.path[k] = 0.0
        s.factor[k, k] *= s.widening[k] if restarts % 2 == 0 else 1.0
    for row in range(len(s.probabilities)):
        copy(s.uniform_probabilities[row], s.probabilities[row])
    _correct_margin(s, domain)


@compiled
def propose(s: State, domain: Domain, rng: Rng, point: Floats) -> None:
    z = s.z[s.told]
    shift = s.shift
    if s.mirror_next:
        linalg.scale(s.noise, -1.0)
    else:
        fill_normal(rng, s.noise[: domain.n_ordered])
    s.mirror_next = s.mirroring and not s.mirror_next
    linalg.clear(shift)
    for k in range(domain.n_ordered):
        j = s.order[k]
        drawn = s.noise[k]
        centre = s.mean[k] + s.spread[k] * shift[k]
        std = s.spread[k] * s.factor[k, k]
        sample = centre + std * drawn
        point[j] = nearest(domain, j, sample)
        z[k] = drawn if point[j] == sample else clip((point[j] - centre) / std, -LONGEST_STEP, LONGEST_STEP)
        linalg.add_multiple(shift, s.factor[k], z[k] if s.sequential else drawn, k)
    for j in range(domain.n_ordered, domain.dim):
        point[j] = generation.draw_category(s.probabilities[j - domain.n_ordered], domain.high[j], rng)


@compiled
def learn(s: State, domain: Domain, point: Floats, f: float, is_repeat: bool) -> bool:
    """Take a candidate's fitness, and return whether this population is done."""
    rates = s.rates[s.doublings]
    if math.isnan(s.best_f) or better(domain, f, point, s.best_f, s.best):
        if not same(point[domain.n_continuous :], s.best[domain.n_continuous :]):
            s.since_discrete_gain = 0
        s.best_f = f
        s.since_gain = 0
        copy(point, s.best)
    s.values[s.told] = f
    copy(point, s.points[s.told])
    insert_ranked(domain, s.values, s.points, s.ranking, s.told)
    s.told += 1
    if s.told < rates.size:
        return False

    s.told = 0
    s.since_gain += 1
    s.since_discrete_gain += 1
    weights = s.weights[s.doublings, : rates.size]
    generation.adapt_probabilities(
        s.probabilities, domain, weights, s.ranking, s.points, rates.mu_eff, s.alpha
    )
    _adapt_distribution(s, domain.n_ordered, rates, weights)
    _correct_margin(s, domain)
    is_done = _has_ended(s, domain, rates.size)
    if s.has_feasible_point and _is_all_infeasible(s):
        _retreat(s, domain, s.feasible_point)
    return is_done


@compiled
def inject(s: State, domain: Domain, point: Floats, f: float) -> bool:
    """End the population at a better point from elsewhere, so that a local search can continue from there."""
    copy(point, s.best)
    s.best_f = f
    s.is_overtaken = True
    return not s.is_endless


@compiled
def _is_all_infeasible(s: State) -> bool:
    """Return whether the last generation had no feasible point, and no ranking that leads towards one."""
    return s.told == 0 and INFEASIBLE <= s.values[s.ranking[0]] == s.values[s.ranking[1]]


@compiled
def _retreat(s: State, domain: Domain, centre: Floats) -> None:
    """Move the mean halfway to `centre`, and narrow the distribution."""
    for k in range(domain.n_ordered):
        s.mean[k] += 0.5 * (centre[s.order[k]] - s.mean[k])
        linalg.scale(s.factor[k], 0.7)
    _correct_margin(s, domain)


@compiled
def _adapt_distribution(s: State, n: int, rates: Record, weights: Floats) -> None:
    """Update the path, the mean, the covariance and the step size from a ranked generation."""
    generation.recombine(weights, s.ranking, s.z, s.step)
    gain = math.sqrt(rates.c_sigma * (2.0 - rates.c_sigma) * rates.mu_eff)
    for k in range(n):
        s.path[k] = (1.0 - rates.c_sigma) * s.path[k] + gain * s.step[k]
    linalg.correlate(s.factor, s.step, s.move)
    for k in range(n):
        s.mean[k] += s.spread[k] * s.move[k]

    for rank in range(rates.size):
        i = s.ranking[rank]
        weight = weights[rank]
        length = 1.0 if weight >= 0 else (linalg.squared_norm(s.z[i]) + 1e-12) / max(n, 1)
        s.coefficients[i] = rates.c_mu * weight / length
    decay = 1.0 - rates.c_1 - rates.c_mu * rates.weight_sum
    linalg.set_identity(s.change, n, 1.0)
    generation.update_covariance(s.change, n, decay, rates.c_1, s.path, s.coefficients, s.z[: rates.size])
    if linalg.cholesky(s.change, n, s.change_factor):
        linalg.multiply(s.change_factor, n, s.factor)

    length = math.sqrt(linalg.squared_norm(s.path)) / rates.expected_norm
    growth = min(rates.c_sigma / rates.damping * (length - 1.0), 1.0)
    for k in range(n):
        linalg.scale(s.factor[k], math.exp(growth))


@compiled
def _least_std(s: State, domain: Domain, k: int) -> float:
    """Return the least standard deviation that the margin allows at the integer index k, in spreads."""
    return s.least_std * level_width(domain.axes[s.order[k]], s.mean[k]) / s.spread[k]


@compiled
def _correct_margin(s: State, domain: Domain) -> None:
    for k in range(domain.n_ordered - domain.n_continuous):
        least = _least_std(s, domain, k)
        if s.factor[k, k] < least:
            linalg.scale(s.factor[k], least / s.factor[k, k])


@compiled
def _has_ended(s: State, domain: Domain, size: int) -> bool:
    """Return whether the population has degenerated, converged or stagnated."""
    narrow = True
    # A local search finishes faster. But a larger population is there for a rugged landscape, so it stays longer.
    enough = 0.1 ** (s.doublings + 1) if s.polish else 1e-9
    for k in range(domain.n_ordered):
        std = s.factor[k, k]
        if not 1 / margin.GREATEST_GROWTH < std < margin.GREATEST_GROWTH:
            return True
        narrow &= std < (enough if s.order[k] < domain.n_continuous else 1.5 * _least_std(s, domain, k))
    if s.is_endless:
        return False
    settled = s.since_discrete_gain > 10 * domain.dim / size
    return (settled and narrow) or s.since_gain > 30 + 30 * domain.dim / size


@compiled
def describe(s: State, domain: Domain, out: Distribution) -> None:
    """Report the distribution. Its step size is the largest standard deviation, in spreads."""
    copy(s.best, out.mean)
    out.sigma = 0.0 if domain.n_ordered else math.nan
    for k in range(domain.n_ordered):
        j = s.order[k]
        out.mean[j] = s.mean[k]
        out.std[j] = s.spread[k] * linalg.column_norm(s.factor, k)
        out.sigma = max(out.sigma, out.std[j] / s.spread[k])
