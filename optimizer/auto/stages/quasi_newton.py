"""The stage of `auto` that runs BFGS on the continuous variables, with gradients from finite differences.

It is the compiled counterpart of the `sqp` stages, for a problem that has only bounds. Compiled code cannot
suspend a function, so it is a state machine: `Phase` says what the next point is for.

The inverse Hessian is kept as H = UᵀU, and differences are taken along the rows of U (Coope, 1989). In those
coordinates the model's Hessian is the identity, so one step size suits all directions however ill-conditioned
the problem is. With the derivatives g along the rows, the quasi-Newton step is −Uᵀg. After a step s that has
changed g by y, BFGS in product form (Brodlie, Gourlay and Greenstadt, 1973) is

    U ← (I + v sᵀ) U,    v = s / √(sᵀs · sᵀy) − y / sᵀy.

A search begins with central differences along the axes, whose second differences scale U. It goes on with
forward differences, and returns to central ones when those no longer lead downhill. If the model keeps
missing, they become as wide as its steps, as in implicit filtering (Kelley, 2011). A step that meets a bound
is projected, and the search begins again, without the variables that their bounds hold.
"""

import math
from dataclasses import replace
from enum import IntEnum

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.stages.base import Handover, Host, Stage, kernel_of, warn_of_noise
from optimizer.compiler.jit import compiled, entry_point
from optimizer.compiler.structs import struct
from optimizer.engine import linalg
from optimizer.engine.encoding import clip, copy
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng
from optimizer.engine.ranking import INFEASIBLE
from optimizer.spaces.domain import Domain

ROUNDING = 4e-16  # of a value or a coordinate, relative to its size
FIRST_DIFFERENCE = 1e-4  # along an axis, relative to the scale of the last step
FORWARD_DIFFERENCE = 1e-3  # along a row of U, relative to the root mean square of g
CENTRAL_DIFFERENCE = 0.03
WIDE_DIFFERENCE = 2.0
FIRST_STEP = 1.0  # the longest along an axis, in spreads
MAX_RESCALING = 10.0  # of a row of U, by one second difference

MAX_TRIES = 12  # in a line search
GOOD_ENOUGH = 0.1  # a line search ends within this relative distance of the parabola's minimum
MIN_SHRINKING = 0.1
MAX_GROWTH = 10.0

# The misfit is the moving average of |log t|, for the multiples t of the model's step that line searches find.
MISFIT_RATE = 0.1
MAX_MISFIT = 0.4
BEFORE_WIDE_DIFFERENCES = 60  # iterations
SHORT_STEP = 0.05  # a multiple that counts as a failure of the model
MAX_FAILURES = 20  # after which the objective is taken to be rough
CLEAR_GAIN = 1e-10  # relative to the value
MAX_ITERATIONS = 200
MORE_ITERATIONS = 10  # for each real
# Nearly equal points have noise if their values differ by this share of a finite difference.
NOISE_SHARE = 0.01


class Phase(IntEnum):
    """What the next point is evaluated for."""

    AXES = 0  # the first differences of a search
    FORWARD = 1  # differences along the rows of U
    CENTRAL = 2
    LINE = 3  # a trial step of the line search
    NOISE = 4  # repeats at nearly the same point, to detect noise


@struct
class State:
    """The state of the search. Vectors have an entry for each continuous variable."""

    spread: Floats
    mean: Floats  # the current iterate, with its discrete variables
    f_mean: float = math.nan
    best: Floats  # the best point of the current line search, and so of the whole stage
    best_f: float = math.nan
    factor: Matrix  # U
    gradient: Floats  # g
    last_gradient: Floats
    direction: Floats  # −Uᵀg
    reach: Floats  # the length of the last step along each axis
    offsets: Matrix  # of the two probes along each row of U
    rises: Matrix  # the probes' values minus `f_mean`
    repeats: Floats  # the values of points that are all but the same as the mean
    hessian: Matrix  # this and the next are scratch space for `_triangularize`
    root: Matrix

    phase: int = 0
    row: int = 0  # the probe that is due
    side: int = 0
    length: float = 0.0  # of the trial step, as a multiple of `direction`
    best_length: float = 0.0
    too_long: float = math.inf  # the shortest trial step that overshot the minimum
    tries: int = 0
    iterations: int = 0
    is_central: bool = False
    size: float = 0.0  # of the largest value that it was started at
    recent_gain: float = 0.0  # an exponentially weighted sum over the iterations
    updates: int = 0  # of U, since the search began
    misfit: float = 0.0
    failures: int = 0
    is_rough: bool = False
    is_at_a_kink: bool = False  # a gradient that promised a clear gain has led nowhere
    has_gained: bool = False  # since the search began
    has_converged: bool = False
    is_noisy: bool = False


class QuasiNewton(Stage):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self.calls = (_start, _triangularize)
        n = self.domain.n_continuous
        gradient, last_gradient, direction, reach = np.zeros((4, n))
        self._state = State(
            spread=setting.start.spread,
            mean=np.zeros(self.domain.dim),
            best=np.zeros(self.domain.dim),
            factor=np.zeros((n, n)),
            gradient=gradient,
            last_gradient=last_gradient,
            direction=direction,
            reach=reach,
            offsets=np.zeros((n, 2)),
            rises=np.zeros((n, 2)),
            repeats=np.zeros(3),
            hessian=linalg.identity(n),
            root=linalg.identity(n),
        )
        self.kernel = kernel_of(self._state)

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        n = self.domain.n_continuous
        assert handover.step_sizes is not None
        self._state.reach = handover.step_sizes[:n] * self.setting.start.spread[:n]
        entry_point(_start)(self._state, self.domain, handover.point, handover.fitness)

    def ask(self, host: Host) -> Candidate | None:
        """Return the next point, or end the stage if one is pending, since the steps depend on each other."""
        if host.pending:
            host.advance()
            return None
        return host.draw()

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        """Hand over the best point, and the (1+1)'s covariance with a new block for the continuous variables.

        That block becomes a multiple of H or, after convergence, shrinks to the length of the last step.
        """
        s = self._state
        n = self.domain.n_continuous
        factor = handover.factor
        assert factor is not None and handover.step_sizes is not None
        if s.updates > n and not s.has_converged and entry_point(_triangularize)(s, self.domain):
            factor = factor.copy()
            factor[:n] = 0.0
            factor[:n, :n] = s.root[:n, :n] * math.sqrt(s.recent_gain / n)
        elif s.has_converged:
            last_step = (s.reach / self.setting.start.spread[:n]).max()
            factor = factor.copy()
            factor[:, :n] *= clip(last_step / handover.step_sizes[:n].max(), 1e-9, 1.0)
        if s.is_noisy and not handover.is_noisy:
            warn_of_noise()
        return replace(
            handover,
            point=s.best.copy(),
            fitness=s.best_f,
            factor=factor,
            is_polished=True,
            is_nonsmooth=handover.is_nonsmooth or s.is_at_a_kink or s.is_rough,
            is_rough=s.is_rough or s.is_noisy,
            is_noisy=handover.is_noisy or s.is_noisy,
        )


@compiled
def _start(s: State, domain: Domain, point: Floats, f: float) -> None:
    copy(point, s.best)
    s.best_f = f
    s.size = max(s.size, abs(f))
    s.iterations = s.failures = 0
    s.misfit = 0.0
    s.has_converged = False
    _begin_search(s, domain)


@compiled
def _begin_search(s: State, domain: Domain) -> None:
    """Start again at the best point with U = I, and probe both sides of it, or one side twice if it is near a
    bound.
    """
    copy(s.best, s.mean)
    s.f_mean = s.best_f
    s.is_central = s.has_gained = False
    s.updates = 0
    s.recent_gain = 0.0
    for j in range(domain.n_continuous):
        for k in range(domain.n_continuous):
            s.factor[j, k] = 1.0 if j == k else 0.0
        x = s.mean[j]
        scale = max(s.reach[j], 1e-3 * max(s.spread[j], abs(x)))
        step = min(FIRST_DIFFERENCE * scale, 0.25 * (domain.high[j] - domain.low[j]))
        step = step if x + 2 * step <= domain.high[j] else -step
        s.offsets[j, 0] = step
        s.offsets[j, 1] = -step if domain.low[j] <= x - step <= domain.high[j] else 2 * step
    _begin_probes(s, domain, Phase.AXES.value)


@compiled
def propose(s: State, domain: Domain, rng: Rng, point: Floats) -> None:
    copy(s.mean, point)
    for j in range(domain.n_continuous):
        if s.phase == Phase.LINE:
            change = s.length * s.direction[j]
        elif s.phase == Phase.NOISE:
            change = (s.row + 1) * 1e-7 * s.offsets[j, 0]
        else:
            change = s.offsets[s.row, s.side] * s.factor[s.row, j]
        point[j] = clip(s.mean[j] + change, domain.low[j], domain.high[j])


@compiled
def learn(s: State, domain: Domain, point: Floats, f: float, is_repeat: bool) -> bool:
    if s.phase == Phase.LINE:
        return _learn_step(s, domain, point, f)
    if s.phase == Phase.NOISE:
        s.repeats[s.row] = f
        s.row += 1
        if s.row < len(s.repeats):
            return False
        s.is_noisy = _has_noise(s, domain)
        _scale_axes(s, domain)
        return s.is_noisy or not _begin_line_search(s, domain)
    s.rises[s.row, s.side] = f - s.f_mean if f < INFEASIBLE else math.nan
    if s.side == 0 and s.phase != Phase.FORWARD:
        s.side = 1
        return False
    s.side = 0
    s.row = _next_row(s, domain, s.row + 1)
    if s.row < domain.n_continuous:
        return False
    if s.phase == Phase.AXES:
        if _is_rough(s, domain):
            s.phase = Phase.NOISE.value
            s.row = 0
            return False
        _scale_axes(s, domain)
    else:
        _update(s, domain)
    return not _begin_line_search(s, domain) and _recover(s, domain)


@compiled
def inject(s: State, domain: Domain, point: Floats, f: float) -> bool:
    copy(point, s.best)
    s.best_f = f
    return True


@compiled
def describe(s: State, domain: Domain, out: Distribution) -> None:
    """Report the iterate as the mean, and the lengths of the last step as the standard deviations."""
    copy(s.mean, out.mean)
    out.f_mean = s.f_mean
    out.sigma = 0.0
    for j in range(domain.n_ordered):
        out.std[j] = s.reach[j] if j < domain.n_continuous else 0.0
        out.sigma = max(out.sigma, out.std[j] / s.spread[j])


@compiled
def _next_row(s: State, domain: Domain, row: int) -> int:
    """Return the first row from `row` on that needs probes. A variable that is held at its bound needs none."""
    while row < domain.n_continuous and s.offsets[row, 0] == 0:
        row += 1
    return row


@compiled
def _begin_probes(s: State, domain: Domain, phase: int) -> None:
    s.phase = phase
    s.side = 0
    s.row = min(_next_row(s, domain, 0), domain.n_continuous - 1)


@compiled
def _begin_differences(s: State, domain: Domain) -> None:
    """Choose probes along the rows of U: far enough to rise above rounding errors, and within the bounds."""
    n = domain.n_continuous
    typical = math.sqrt(_dot(s.gradient, s.gradient) / n)
    noise = math.sqrt(ROUNDING * abs(s.f_mean))
    wanted = max(FORWARD_DIFFERENCE * typical, 2 * noise)
    if s.is_central:
        wanted = max((WIDE_DIFFERENCE if _is_wavy(s) else CENTRAL_DIFFERENCE) * typical, 30 * noise)
    for row in range(n):
        longest = resolution = 0.0
        for j in range(n):
            longest = max(longest, abs(s.factor[row, j]) / max(s.spread[j], abs(s.mean[j])))
            resolution = max(resolution, abs(s.factor[row, j]) / (ROUNDING * abs(s.mean[j]) + 1e-300))
        step = max(min(wanted, 1e-2 / longest), 1e3 / resolution) if longest > 0 else 0.0
        for j in range(n):
            if not domain.low[j] <= s.mean[j] + step * s.factor[row, j] <= domain.high[j]:
                step = -abs(step)
        s.offsets[row, 0] = step
        s.offsets[row, 1] = -step
    _begin_probes(s, domain, Phase.CENTRAL.value if s.is_central else Phase.FORWARD.value)


@compiled
def _is_wavy(s: State) -> bool:
    """Return whether the curvature still keeps changing long after the start, which calls for wide differences."""
    return s.iterations > BEFORE_WIDE_DIFFERENCES and s.misfit > MAX_MISFIT


@compiled
def _parabola(s: State, row: int) -> tuple[float, float]:
    """Return the first and the second derivative along a row, from its two probes."""
    a = s.offsets[row, 0]
    b = s.offsets[row, 1]
    curvature = 2 * (s.rises[row, 1] / b - s.rises[row, 0] / a) / (b - a)
    return s.rises[row, 0] / a - 0.5 * curvature * a, curvature


@compiled
def _is_rough(s: State, domain: Domain) -> bool:
    """Return whether the probes along the axes are far from linear, as they are under noise or at an optimum."""
    bent = straight = 0.0
    for row in range(domain.n_continuous):
        slope, curvature = _parabola(s, row)
        bent += abs(curvature * s.offsets[row, 0] ** 2)
        straight += abs(slope * s.offsets[row, 0])
    return bent > 0.5 * straight


@compiled
def _has_noise(s: State, domain: Domain) -> bool:
    """Return whether nearly equal points differ in value by a notable share of what the probes differ by."""
    least = 1e-9 * s.size
    for row in range(domain.n_continuous):
        least = max(least, NOISE_SHARE * abs(s.rises[row, 0]), NOISE_SHARE * abs(s.rises[row, 1]))
    first = abs(s.repeats[1] - s.repeats[0])
    second = abs(s.repeats[2] - s.repeats[1])
    return first > 0 and second > 0 and least < first + second < math.inf


@compiled
def _scale_axes(s: State, domain: Domain) -> None:
    """Make U diagonal, so that the step along each axis is Newton's, but no longer than `FIRST_STEP`."""
    for j in range(domain.n_continuous):
        slope, curvature = _parabola(s, j)
        is_held = s.mean[j] == (domain.low[j] if slope > 0 else domain.high[j])
        noise = 4 * ROUNDING * abs(s.f_mean) / s.offsets[j, 0] ** 2
        longest = max(
            FIRST_STEP * s.spread[j],
            s.reach[j],
            abs(s.mean[j]) * (domain.high[j] - domain.low[j] == math.inf),
        )
        stiffness = max(abs(curvature) if abs(curvature) > noise else 0.0, abs(slope) / longest)
        s.factor[j, j] = 1 / math.sqrt(stiffness) if 0 < stiffness < math.inf and not is_held else 0.0
        s.gradient[j] = slope * s.factor[j, j] if s.factor[j, j] else 0.0


@compiled
def _update(s: State, domain: Domain) -> None:
    """Take the new gradient from the probes, and update U by the step that led here."""
    n = domain.n_continuous
    step = s.direction  # which is free until the next line search
    for row in range(n):
        step[row] = -s.best_length * s.gradient[row]
        s.last_gradient[row] = s.gradient[row]
        slope, curvature = _parabola(s, row)
        if s.phase == Phase.FORWARD:
            # The model's curvature of one corrects the forward difference to first order.
            slope = s.rises[row, 0] / s.offsets[row, 0] - 0.5 * s.offsets[row, 0]
        s.gradient[row] = slope if abs(slope) < math.inf and s.offsets[row, 0] else 0.0
        if s.phase == Phase.CENTRAL and curvature > 0:
            scale = clip(1 / math.sqrt(curvature), 1 / MAX_RESCALING, MAX_RESCALING)
            for j in range(n):
                s.factor[row, j] *= scale
            s.gradient[row] *= scale
            s.last_gradient[row] *= scale
            step[row] /= scale

    s_dot_s = _dot(step, step)
    s_dot_g = _dot(step, s.gradient)
    s_dot_y = s_dot_g - _dot(step, s.last_gradient)
    if not s_dot_y > 1e-10 * s_dot_s:
        return
    v = s.last_gradient
    for row in range(n):
        v[row] = step[row] / math.sqrt(s_dot_s * s_dot_y) - (s.gradient[row] - v[row]) / s_dot_y
        s.gradient[row] += v[row] * s_dot_g
    for j in range(n):
        moved = 0.0
        for row in range(n):
            moved += step[row] * s.factor[row, j]
        for row in range(n):
            s.factor[row, j] += v[row] * moved


@compiled
def _begin_line_search(s: State, domain: Domain) -> bool:
    """Return whether the quasi-Newton step promises a gain that can be measured."""
    for j in range(domain.n_continuous):
        s.direction[j] = 0.0
        for row in range(domain.n_continuous):
            s.direction[j] -= s.gradient[row] * s.factor[row, j]
    s.phase = Phase.LINE.value
    s.length = 1.0
    s.best_length = 0.0
    s.too_long = math.inf
    s.tries = 0
    s.has_converged = not _is_worth_trying(s, domain) and s.iterations > 0
    return _is_worth_trying(s, domain)


@compiled
def _is_worth_trying(s: State, domain: Domain) -> bool:
    """Return whether the trial step is finite, and changes the point and the value by more than rounding does."""
    moves = False
    for j in range(domain.n_continuous):
        change = abs(s.length * s.direction[j])
        if not change < 1e100:
            return False
        moves |= change > 10 * ROUNDING * max(abs(s.mean[j]), 1e-3 * s.spread[j])
    return moves and s.length * _dot(s.gradient, s.gradient) > 10 * ROUNDING * abs(s.f_mean)


@compiled
def _learn_step(s: State, domain: Domain, point: Floats, f: float) -> bool:
    """Take a trial step's value, and choose the next length by quadratic interpolation. Return whether to stop."""
    s.tries += 1
    is_better = f < s.best_f
    slope = -_dot(s.gradient, s.gradient)
    excess = f - s.f_mean - slope * s.length
    minimizer = -0.5 * slope * s.length**2 / excess if excess > 0 else math.inf
    if is_better:
        s.best_f = f
        s.best_length = s.length
        copy(point, s.best)
    elif s.length > s.best_length:
        s.too_long = s.length

    if is_better:
        goes_on = abs(minimizer - s.length) > GOOD_ENOUGH * s.length and not (
            minimizer > s.length and s.too_long < math.inf
        )
        s.length = min(minimizer, MAX_GROWTH * s.length)
    else:
        goes_on = s.best_length == 0
        s.length = clip(minimizer, MIN_SHRINKING * s.length, 0.5 * s.length)
    if goes_on and s.tries < MAX_TRIES and _is_worth_trying(s, domain):
        return False
    return _end_line_search(s, domain)


@compiled
def _end_line_search(s: State, domain: Domain) -> bool:
    """Move to the best trial point and start the next differences. Return whether the stage is done."""
    s.iterations += 1
    s.failures += s.best_length < SHORT_STEP
    if s.failures > MAX_FAILURES:
        s.is_rough = True
        return True
    if s.best_length == 0:
        s.is_at_a_kink = s.is_central and _dot(s.gradient, s.gradient) > CLEAR_GAIN * abs(s.f_mean)
        return _recover(s, domain)
    is_projected = False
    for j in range(domain.n_continuous):
        s.reach[j] = abs(s.best[j] - s.mean[j])
        is_projected |= not domain.low[j] <= s.mean[j] + s.best_length * s.direction[j] <= domain.high[j]
    if s.iterations > MAX_ITERATIONS + MORE_ITERATIONS * domain.n_continuous:
        return True
    if is_projected:
        _begin_search(s, domain)
        return False
    # A step far shorter than the model's shows that the gradient or the scale of U is wrong.
    s.misfit += MISFIT_RATE * (min(abs(math.log(s.best_length)), 2.0) - s.misfit)
    s.is_central = s.best_length < SHORT_STEP or _is_wavy(s)
    s.has_gained = True
    s.is_at_a_kink = False
    s.updates += 1
    s.recent_gain = 0.8 * s.recent_gain + s.f_mean - s.best_f
    s.f_mean = s.best_f
    copy(s.best, s.mean)
    _begin_differences(s, domain)
    return False


@compiled
def _recover(s: State, domain: Domain) -> bool:
    """After an iteration without a gain, try central differences or a new search. Return whether to give up."""
    is_on_a_bound = False
    for j in range(domain.n_continuous):
        is_on_a_bound |= s.mean[j] == domain.low[j] or s.mean[j] == domain.high[j]
    if not s.has_gained:
        return True
    if not (s.is_central or s.has_converged):
        s.is_central = True
        s.best_length = 0.0
        _begin_differences(s, domain)
    elif is_on_a_bound:  # which may no longer be active
        _begin_search(s, domain)
    else:
        return True
    return False


@compiled
def _triangularize(s: State, domain: Domain) -> bool:
    """Write the Cholesky factor of H, in spreads, into `root`. Return whether H is positive definite."""
    n = domain.n_continuous
    for j in range(n):
        for k in range(j, n):
            total = 0.0
            for row in range(n):
                total += s.factor[row, j] * s.factor[row, k]
            s.hessian[j, k] = total / (s.spread[j] * s.spread[k]) * (1 + 1e-12 * (j == k))
    return linalg.cholesky(s.hessian, n, s.root)


@compiled
def _dot(first: Floats, second: Floats) -> float:
    total = 0.0
    for j in range(len(first)):
        total += first[j] * second[j]
    return total
