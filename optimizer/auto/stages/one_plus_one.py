"""The main local search of `auto`: the (1+1)-CMA-ES with margin (Watanabe et al., GECCO 2023), modified.

`methods.elitist` has the published method and the symbols. docs/auto.md lists all changes; these are the main
ones.

- The margin can fall again. An integer's standard deviation is the larger of what σ and C give it and what
  the margin needs, so neither an earlier correction nor an end of its range can freeze it.
- The damping and the learning rates are set for the number of *free* coordinates: those that the margin
  does not hold. Only they respond to σ and C.
- A step that fails is tried once more, negated (mirrored sampling; Brockhoff et al., PPSN 2010).

The stage pauses for gradient steps on the continuous variables whenever the discrete ones have settled on new
values. It ends when no variable gains any more, or when it fails the `stagnation` test. With pending
evaluations, a step is compared with the mean that it was drawn around. The *loss* of a failed step is its
value minus the mean's.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.stages import stagnation
from optimizer.auto.stages.base import Handover, Host, Stage, kernel_of
from optimizer.catalog import ELITIST
from optimizer.compiler.jit import compiled, entry_point
from optimizer.compiler.structs import struct
from optimizer.engine import linalg
from optimizer.engine.order import better, same
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng
from optimizer.engine.ranking import INFEASIBLE, Evaluation
from optimizer.methods import elitist
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start
from optimizer.stops import Stop

P_TARGET = 0.25  # above the paper's 2/11, since mirrored steps succeed more often
FLAT = 1e-12  # a relative change in value that is close to rounding error
CLOSER = 0.1  # a loss counts as progress if it is below this share of the least loss so far
SLIGHT = 1e-4  # a relative loss below which σ is small enough
WIDE = 6.0  # an integer at an end of its range is pushed outwards from this multiple of its margin on
FLAT_STEPS = 5  # in a row, after which the reals have converged
MAX_BLOCKED = 10  # infeasible steps per variable, after which it is taken to creep along a constraint
SETTLING = 4  # steps per variable without a discrete gain, after which it pauses
DELAY_RATE = 0.05  # of the moving average of the delay

_PUBLISHED = {option.name: option.default for option in ELITIST.options}


@struct
class State:
    es: elitist.Elitist
    stagnation: stagnation.Test
    unit: Floats  # A where the margin asks for no more; zero for a bit, which stays at its margin
    falling_margin: bool
    free_rates: bool
    mirroring: bool
    only_bits: bool
    patience: int
    discrete_patience: int
    settling: int  # steps without a discrete gain, before it pauses
    may_pause: bool

    is_polished: bool = False
    free: int = -1  # coordinates that the margin does not hold
    delay: float = 0.0  # how many results come in while a candidate is evaluated
    was_pinned: bool = False  # some integer was at an end of its range at the last correction
    mirror_next: bool = False
    is_mirrored: bool = False  # the current candidate is a negated step
    f_parent: float = math.nan  # at the mean that the candidate was drawn around
    least_loss: float = math.inf  # of the failures since the last gain
    since_gain: int = 0
    since_discrete_gain: int = 0
    flat_steps: int = 0


class _Step(NamedTuple):
    """What the stage needs to learn from a candidate whose result comes late."""

    f_parent: float
    told: int  # results received when it was drawn
    y: Floats
    is_mirrored: bool


class OnePlusOne(Stage):
    """The Python side of the stage, which starts each search and handles pending evaluations."""

    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.calls = (_restart,)
        self._state = _begin(setting.domain, setting.start, setting.options)
        self.kernel = kernel_of(self._state)
        self._told = 0
        self._blocked = 0  # steps that broke a constraint
        self._is_blocked = False
        self._has_ended = False
        self._has_paused = False
        self._wants_polish = self._state.may_pause
        self._to_mirror: list[Floats] = []

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        n = self.domain.n_ordered
        self._state.es.factor[:n, :n] = np.eye(n) if handover.factor is None else handover.factor
        entry_point(_restart)(self._state, self.domain, handover.point, handover.fitness)
        self._state.is_polished = handover.is_polished or handover.is_rough
        if self._has_paused:  # the discrete variables have had that long already
            self._state.since_discrete_gain = self._state.settling
        self._has_paused = False
        self._to_mirror = []

    def resume(self, handover: Handover) -> None:
        """Adopt the surrogate's step sizes, unless this stage has already been restarted."""
        es = self._state.es
        n = self.domain.n_ordered
        self._state.is_polished |= handover.is_rough
        if handover.step_sizes is not None and not self.starts and not math.isnan(es.f_mean):
            es.factor[range(n), range(n)] = handover.step_sizes[:n]
            entry_point(_restart)(self._state, self.domain, es.mean.copy(), es.f_mean)

    def ask(self, host: Host) -> Candidate:
        if self._to_mirror:
            self._state.es.y = self._to_mirror.pop()
            self._state.mirror_next = True
        return host.draw()

    def detail(self) -> _Step:
        s = self._state
        return _Step(s.f_parent, self._told, s.es.y.copy(), s.is_mirrored)

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        s = self._state
        self._told += 1
        self._has_ended = False
        # The quasi-Newton stage, for which it would pause, can handle neither constraints nor pending
        # evaluations.
        s.may_pause &= not (host.pending or len(evaluation.constraints))
        s.delay += DELAY_RATE * (self._told - 1 - detail.told - s.delay)
        s.es.y = detail.y
        s.f_parent = detail.f_parent
        s.is_mirrored = detail.is_mirrored
        host.feed(candidate, evaluation)
        if s.mirror_next:
            self._to_mirror.append(detail.y)
        s.mirror_next = False
        if evaluation.violation and not self._has_ended and s.free > 0:
            self._blocked += 1
            if self._blocked % (MAX_BLOCKED * self.domain.dim) == 0:
                self._is_blocked = True
                host.advance()

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        s = self._state
        self._has_ended = True
        if s.may_pause and _has_settled(s):
            self._has_paused = True
            n = self.domain.n_ordered
            paused = handover.at(s.es.mean, s.es.f_mean)
            return replace(paused, factor=s.es.sigma * s.es.factor[:n, :n], step_sizes=self.step_sizes())
        return replace(
            handover.ending_at(s.es.mean, s.es.f_mean),
            is_polished=True,
            delay=s.delay,
            is_nonsmooth=handover.is_nonsmooth or s.stagnation.is_seen or self._is_blocked,
            has_met_constraints=self._blocked > 0,
        )

    @property
    def awaits_polish(self) -> bool:
        return self._wants_polish and not self._state.may_pause and _has_settled(self._state)

    def hand_over(self, handover: Handover) -> Handover:
        self._state.is_polished = True
        return super().hand_over(handover)

    def step_sizes(self) -> Floats:
        es = self._state.es
        sizes = np.ones(self.domain.dim)
        sizes[: self.domain.n_ordered] = es.sigma * es.root_diagonal[: self.domain.n_ordered]
        return sizes

    def root_of_covariance(self) -> Matrix:
        return self._state.es.factor


def _begin(domain: Domain, start: Start, options: Options) -> State:
    n = domain.dim
    without = options["without"]
    damping, c_c, c_1 = _rates(n, n)
    own = {
        "alpha": min(0.5 / max(n, 1), 0.25),
        "damping": damping,
        "c_c": c_c,
        "c_1": c_1,
        "postprocess": False,
    }
    es = elitist.begin(domain, start, _PUBLISHED | own)
    es.sigma = options["sigma0"]
    return State(
        es=es,
        stagnation=stagnation.Test(),
        unit=np.where(domain.is_bit, 0.0, es.spread),
        falling_margin=without != "falling-margin",
        free_rates=without != "free-rates",
        mirroring=without != "mirroring",
        only_bits=bool(domain.is_bit.all()),
        patience=30 + 10 * n,
        settling=SETTLING * n if domain.n_continuous < n else 0,
        may_pause=domain.n_continuous > 0
        and without != "descent"
        and options["constraint_handling"] == "values",
        # Long enough to try each neighbour a few times. A categorical has one for every other value.
        discrete_patience=12 * (n + sum(int(last) - 1 for last in domain.high[domain.n_ordered :])),
    )


@compiled
def _rates(free: int, n: int) -> tuple[float, float, float]:
    """Return the damping, c_c and c_1 of the paper's Table 1 for `free` dimensions.

    C still has all N dimensions, so its learning rates are those for N/2 at least.
    """
    learnt = max(free, n / 2, 1.0)
    return 1.0 + max(free, 2) / 2, 2 / (learnt + 2), 2 / (learnt * learnt + 6)


@compiled
def _restart(s: State, domain: Domain, point: Floats, f: float) -> None:
    """Restart at `point` with the factor that is in `s.es`. If `f` is NaN, the first candidate replaces the mean."""
    es = s.es
    es.sigma = 1.0
    es.p_succ = P_TARGET
    es.eigenvalue_floor = 0.0
    for j in range(domain.n_ordered):
        es.path[j] = 0.0
        es.scaling[j] = es.spread[j]
        es.root_diagonal[j] = linalg.column_norm(es.factor, j)
    stagnation.restart(s.stagnation)
    _move_to(s, domain, point, f)


@compiled
def _move_to(s: State, domain: Domain, point: Floats, f: float) -> None:
    s.mirror_next = False
    s.since_gain = 0
    s.since_discrete_gain = 0
    s.flat_steps = 0
    s.least_loss = math.inf
    elitist.inject(s.es, domain, point, f)
    _correct_margin(s, domain)


@compiled
def propose(s: State, domain: Domain, rng: Rng, point: Floats) -> None:
    s.is_mirrored = s.mirror_next
    s.mirror_next = False
    s.f_parent = s.es.f_mean
    if s.is_mirrored:
        linalg.scale(s.es.y, -1.0)
    else:
        elitist.draw_step(s.es, domain, rng)
    elitist.take_step(s.es, domain, rng, point)


@compiled
def learn(s: State, domain: Domain, point: Floats, f: float, is_repeat: bool) -> bool:
    """Take a candidate's fitness, and return whether the search is over."""
    es = s.es
    if is_repeat and f >= es.f_mean:
        s.mirror_next = s.mirroring and not s.is_mirrored
        if s.free > 0:
            elitist.adapt_step_size(es, domain.n_ordered, False)
            _correct_margin(s, domain)
        return False

    success = moves = True
    if not math.isnan(es.f_mean):
        gain = better(domain, f, point, es.f_mean, es.mean)
        tie = f == es.f_mean and not (better(domain, f, es.mean, f, point) or same(point, es.mean))
        moves = gain or tie
        success = moves or f < s.f_parent
        _update_progress(s, domain, point, f, gain)
        # While no coordinate is free, failures say nothing about σ, and must not shrink it without limit.
        if s.free > 0 or (not s.only_bits and (success or es.p_succ > es.p_target)):
            elitist.adapt_step_size(es, domain.n_ordered, success)
        if success and s.free > 0:
            _drop_steps_not_taken(s, domain, point)
            if s.f_parent == es.f_mean:
                elitist.adapt_covariance(es, domain.n_ordered)
            else:  # in the path, steps from one mean would look like a long way in one direction
                elitist.update_covariance(es, domain.n_ordered, 1.0 - es.c_1, es.c_1, es.y)
    s.mirror_next = s.mirroring and not (success or s.is_mirrored)
    if moves:
        elitist.inject(es, domain, point, f)
    if success or not s.only_bits:
        _correct_margin(s, domain)

    reals_done = s.flat_steps >= FLAT_STEPS or s.since_gain > s.patience + 10 * s.delay
    stalled = reals_done and s.since_discrete_gain > s.discrete_patience + 10 * s.delay
    return (
        stalled
        or (s.may_pause and _has_settled(s))
        or s.stagnation.is_seen
        or (s.free > 0 and elitist.check_limits(es, domain) != Stop.RUNNING)
    )


@compiled
def _has_settled(s: State) -> bool:
    return not s.is_polished and s.since_discrete_gain >= s.settling and s.es.f_mean < INFEASIBLE


@compiled
def inject(s: State, domain: Domain, point: Floats, f: float) -> bool:
    _move_to(s, domain, point, f)
    return False


@compiled
def describe(s: State, domain: Domain, out: Distribution) -> None:
    elitist.describe(s.es, domain, out)


@compiled
def _drop_steps_not_taken(s: State, domain: Domain, point: Floats) -> None:
    """If rounding left every integer unchanged, zero their part of the step before C is updated.

    Otherwise C learns a false correlation that limits the continuous steps.
    """
    es = s.es
    if same(point[domain.n_continuous : domain.n_ordered], es.mean[domain.n_continuous : domain.n_ordered]):
        for j in range(domain.n_continuous, domain.n_ordered):
            if es.scaling[j] == s.unit[j]:
                es.y[j] = 0.0


@compiled
def _update_progress(s: State, domain: Domain, point: Floats, f: float, gain: bool) -> None:
    """Update the counters that decide when the search pauses or ends."""
    es = s.es
    s.since_gain += 1
    # While failures come ever closer to the mean's value, σ is still on its way down to the right scale.
    if gain or SLIGHT * abs(f) < f - es.f_mean < CLOSER * s.least_loss:
        s.since_gain = 0
        s.least_loss = math.inf if gain else f - es.f_mean
    s.since_discrete_gain += 1
    flat = abs(f - es.f_mean) <= FLAT * abs(f) < math.inf
    if flat or gain or s.flat_steps > 0:
        if same(point[domain.n_continuous :], es.mean[domain.n_continuous :]):
            s.flat_steps = s.flat_steps + 1 if flat else 0
        elif gain and not flat:
            s.since_discrete_gain = 0
            s.is_polished = False
            stagnation.restart(s.stagnation)
    if domain.n_continuous and not flat:
        stagnation.update(s.stagnation, es, domain, point, f)


@compiled
def _correct_margin(s: State, domain: Domain) -> None:
    """Set A so that every discrete variable keeps its margin, and set the rates for the free coordinates."""
    es = s.es
    falling = s.falling_margin
    per_sigma = 1.0 / es.sigma
    free = 0
    pinned = 0
    for j in range(domain.n_ordered):
        needed = es.needed[j] * per_sigma
        unforced = s.unit[j] if falling else 0.0 if es.pinned[j] else es.scaling[j]
        es.scaling[j] = max(needed, unforced)
        free += unforced > needed
        pinned += es.pinned[j]
    if pinned or s.was_pinned:
        _push_wide_integers(es, domain)
    s.was_pinned = pinned > 0
    if free != s.free or s.delay > 0:
        s.free = free
        es.damping, es.c_c, es.c_1 = _rates(free if s.free_rates else domain.dim, domain.dim)
        # Only steps that the margin leaves alone can be expected to succeed. Asking for more collapses σ.
        es.p_target = min(P_TARGET, 0.45 * (1.0 - es.alpha) ** (domain.dim - free))
        if s.delay > 0:
            # With several pending steps the best of longer ones gains more, and delayed results need more
            # damping.
            es.p_target *= (1.0 + s.delay) ** -0.2
            es.damping += 0.2 * s.delay


@compiled
def _push_wide_integers(es: elitist.Elitist, domain: Domain) -> None:
    """Shift the samples of a widely distributed integer outwards when its mean is at an end of its range.

    Otherwise half of all steps would move it off that value. Continuous variables on a bound are treated
    likewise.
    """
    for j in range(domain.n_continuous, domain.n_ordered):
        es.push[j] = 0.0
        if es.pinned[j]:
            needed = es.needed[j] * (1.0 / es.sigma)
            push = es.edge_quantile * es.root_diagonal[j] * max(1.0 - WIDE * needed / es.scaling[j], 0.0)
            es.push[j] = push if es.mean[j] > domain.low[j] else -push
