"""The linear model of `auto`'s SQP stage, from forward differences, and the quadratic program for its best step.

An array `values` holds the objective's value, and then the constraints', which hold at ≤ 0. For an integer,
the finite difference goes to the adjacent allowed value. Each step keeps a small distance from the
constraints, its back-off, so that it lands feasible.

Trust radii and steps are measured in spreads: multiples of each variable's standard deviation at the start of
the run. Points are in the domain's own coordinates. The generators here yield the points that they need
evaluated; see `coroutine.py`.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Flags, Floats, Integers, Matrix
from optimizer.auto.archive import Observation
from optimizer.auto.stages.sqp import quadratic_program
from optimizer.auto.stages.sqp.coroutine import Query, Requesting
from optimizer.engine.encoding import level_width, rounded
from optimizer.engine.ranking import INFEASIBLE
from optimizer.spaces.domain import SPREAD_SHARE, Domain

MAX_COORDINATES = 200  # with more, the quadratic program takes too long
DIFFERENCE = 3e-8  # the relative step of a forward difference: twice the square root of the machine epsilon
_SECOND_DIFFERENCE_POWER = 1 / 3  # a second difference needs a far longer step than a first one
FARTHEST = 1e100  # the longest step if some variable is unbounded
_RANGE_IN_SPREADS = 1 / SPREAD_SHARE
_NUDGE_IN_SPREADS = 0.01  # how far a point is moved off a bound
_MIN_STEP_ULPS = 100  # a shorter difference would be mostly rounding error
_RANK_CUTOFF = 1e-2  # a fit ignores directions that its neighbours hardly span
_FRACTION_TO_BOUNDARY = 0.8  # of the way to a bound, in one step


class Frame(NamedTuple):
    """The settings of finite differences: the domain, each variable's unit of length, and the relative step."""

    domain: Domain
    spread: Floats
    difference: float = DIFFERENCE
    # Whether to keep the continuous variables off their bounds. It is set once an evaluation has failed on a
    # bound, as log 0 does.
    avoids_bounds: bool = False

    def has_failed_on_bound(self, observation: Observation) -> bool:
        return bool(
            np.isnan(observation.values).any()
            and (self.off_bounds(observation.point) != observation.point).any()
        )

    def off_bounds(self, point: Floats) -> Floats:
        """Return a point whose continuous variables are moved slightly inwards from any bound that they lie on."""
        inwards = (point == self.domain.low).astype(float) - (point == self.domain.high)
        inwards[self.domain.n_continuous :] = 0.0
        return rounded(self.domain, point + _NUDGE_IN_SPREADS * inwards * self.spread)


@dataclass
class Linearization:
    """The first derivatives at a point, and what the SQP has learnt on its way there."""

    frame: Frame
    free: Integers  # the coordinates that move
    derivatives: Matrix  # the gradient, and below it the constraints' Jacobian
    back_offs: Floats  # how far inside each constraint a step aims
    # How far inside each constraint its linearization is trusted. That is infinite except for a constraint
    # such as |h| − tolerance, which holds only in a thin band. `trust_region.py` detects those.
    depths: Floats
    multipliers: Floats
    hessian: Matrix | None = None

    def plan(self, point: Floats, values: Floats, radius: float) -> Floats:
        """Return the best point within `radius` of `point`, which has these `values`, and set the multipliers."""
        domain = self.frame.domain
        free = self.free
        spread = self.frame.spread[self.free]
        if not len(free):
            return point
        share = np.where(self.frame.avoids_bounds & (free < domain.n_continuous), _FRACTION_TO_BOUNDARY, 1.0)
        low = np.maximum(share * (domain.low[free] - point[free]) / spread, -radius)
        high = np.minimum(share * (domain.high[free] - point[free]) / spread, radius)
        planned = point.copy()
        planned[free] += spread * self._solve_program(values, low, high, radius)
        is_integer = free >= domain.n_continuous
        if is_integer.any() and not is_integer.all():
            # Fix the integers at their rounded values, and solve again for the continuous variables.
            rounded_step = (rounded(domain, planned) - point)[free] / spread
            low[is_integer] = rounded_step[is_integer]
            high[is_integer] = rounded_step[is_integer]
            planned[free] = point[free] + spread * self._solve_program(values, low, high, radius)
        # Dividing by the spread and multiplying again may miss a bound by a rounding error.
        for bound in (domain.low, domain.high):
            planned = np.where(abs(planned - bound) <= 1e-15 * abs(planned - point), bound, planned)
        return rounded(domain, planned)

    def step(self, start: Floats, end: Floats) -> Floats:
        """Return the step between two points, in spreads and in the free coordinates."""
        return ((end - start) / self.frame.spread)[self.free]

    def _solve_program(self, values: Floats, low: Floats, high: Floats, radius: float) -> Floats:
        """Return the step d in [low, high] that minimizes the quadratic model, and set the multipliers.

        Each constraint c has two sides: floor ≤ c + J·d ≤ −back-off. Only a thin band has a finite floor.
        """
        gradient = self.derivatives[0]
        jacobian = self.derivatives[1:]
        constraints = np.nan_to_num(values[1:], nan=-np.inf)  # one without a value cannot guide the step
        floors = np.minimum(constraints, -self.back_offs) - self.depths
        hessian = self.hessian
        if hessian is None:
            # With this multiple of the identity, the unconstrained step is as long as the radius.
            hessian = self.gradient_norm / radius * np.eye(len(low))
        step, two_sided = quadratic_program.solve(
            gradient,
            hessian,
            np.vstack([jacobian, -jacobian]),
            np.append(
                constraints + self.back_offs, np.where(np.isfinite(floors), floors - constraints, -np.inf)
            ),
            low,
            high,
        )
        self.multipliers = two_sided[: len(jacobian)] - two_sided[len(jacobian) :]
        return step

    @property
    def gradient_norm(self) -> float:
        """The gradient's length, or 1 if that is zero, so that it can serve as a scale."""
        return math.hypot(*self.derivatives[0]) or 1.0

    @property
    def farthest(self) -> float:
        """The greatest length of a step."""
        return _RANGE_IN_SPREADS if self.frame.domain.bounded[self.free].all() else FARTHEST

    def radius_to_feasibility(self, values: Floats, radius: float) -> float:
        """Return twice the distance to the farthest violated constraint if that exceeds a variable's range,
        and otherwise `radius`.
        """
        distances = self.distances(values)
        needed = min(2 * distances[np.isfinite(distances)].max(initial=0.0), self.farthest)
        return needed if needed > _RANGE_IN_SPREADS else radius

    def distances(self, values: Floats) -> Floats:
        """Return the linearized distance to each constraint that these values violate."""
        is_broken = ~(values[1:] <= 0)
        with np.errstate(all="ignore"):
            return values[1:][is_broken] / np.hypot.reduce(
                self.derivatives[1:][is_broken], axis=1, initial=0.0
            )


def continuous_steps(frame: Frame, point: Floats, free: Integers, radius: float) -> Floats:
    """Return the step of a forward difference along each free coordinate, as if it were continuous."""
    # A logarithm near zero is no more precise than one near 1, so its magnitude counts as at least 1.
    sizes = np.maximum(abs(point[free]), frame.domain.axes["log"][free])
    spread = frame.spread[free]
    most = np.where(frame.domain.bounded[free], spread, np.inf)
    steps = frame.difference * np.minimum(np.maximum(sizes, radius * spread), most)
    return np.maximum(steps, _MIN_STEP_ULPS * np.spacing(sizes))


def probes(frame: Frame, point: Floats, free: Integers, radius: float) -> Matrix:
    """Return the points of the forward differences, with a row for each free coordinate."""
    domain = frame.domain
    steps = continuous_steps(frame, point, free, radius)
    for k in np.flatnonzero(free >= domain.n_continuous):
        steps[k] = level_width(domain.axes[free[k]], point[free[k]])
    points = np.tile(point, (len(free), 1))
    points[range(len(free)), free] += np.where(point[free] + steps > domain.high[free], -steps, steps)
    return rounded(domain, points)


def linearization_from(
    frame: Frame, free: Integers, point: Floats, values: Floats, probe_points: Matrix, probe_values: Matrix
) -> Linearization:
    """Build a linearization from the values at a point and at its probes, the points of the forward differences.

    A probe without a value gives a derivative of zero. A constraint's back-off is its total change over the
    probes of the continuous variables.
    """
    steps = (probe_points - point)[range(len(free)), free] / frame.spread[free]
    derivatives = np.nan_to_num((probe_values - values).T / steps, posinf=0.0, neginf=0.0)
    back_offs = abs(derivatives[1:]) @ np.where(free < frame.domain.n_continuous, abs(steps), 0.0)
    return Linearization(
        frame, free, derivatives, back_offs, np.full(len(back_offs), np.inf), np.zeros(len(back_offs))
    )


def linearized(frame: Frame, here: Observation, free: Integers, radius: float) -> Requesting[Linearization]:
    """Evaluate the probes around an observation, and return the linearization there."""
    probe_points = probes(frame, here.point, free, radius)
    observations = (yield Query(probe_points, are_probes=True)) if len(free) else []
    probe_values = np.reshape(
        [observation.values for observation in observations], (len(free), len(here.values))
    )
    # Where a probe has no value, the other side may have one.
    opposite = rounded(frame.domain, 2 * here.point - probe_points)
    tries_opposite = (
        np.isnan(probe_values[:, 0]) & ~np.isnan(here.values[0]) & (opposite != here.point).any(axis=1)
    )
    if tries_opposite.any():
        probe_points[tries_opposite], opposite[tries_opposite] = (
            opposite[tries_opposite],
            probe_points[tries_opposite],
        )
        probe_values[tries_opposite] = [
            observation.values for observation in (yield Query(probe_points[tries_opposite], are_probes=True))
        ]
    linear = linearization_from(frame, free, here.point, here.values, probe_points, probe_values)
    # The probes on both sides may violate a known constraint, as they do on an equality. They are then asked
    # for as ordinary points, which the caller moves to the feasible set, and the derivatives are fitted to
    # those.
    violates_known = np.isnan(probe_values[:, 0]) & (probe_values[:, 1:] > 0).any(axis=1)
    if violates_known.any() and here.fitness < INFEASIBLE:
        probed = [
            Observation(point, math.nan, values)
            for point, values in zip(probe_points, probe_values, strict=True)
        ]
        # Repairing an integer's probe also moves some other variable, so one side alone might not span all
        # directions.
        needs_both_sides = violates_known & (free >= frame.domain.n_continuous)
        repaired = yield Query(np.vstack([probe_points[violates_known], opposite[needs_both_sides]]))
        _fit_derivatives(linear, here, probed + repaired, np.isnan(probe_values[violates_known]).any(axis=0))
    return linear


def diagonal_hessian(linear: Linearization, here: Observation, radius: float) -> Requesting[Matrix | None]:
    """Return a diagonal Hessian of the objective from second differences, or None unless all are positive.

    The free coordinates should be continuous, since an integer's probe would repeat that of its gradient.
    """
    frame = linear.frame._replace(difference=linear.frame.difference**_SECOND_DIFFERENCE_POWER)
    probe_points = probes(frame, here.point, linear.free, radius)
    observations = yield Query(probe_points, are_probes=True)
    steps = np.array([linear.step(here.point, point) for point in probe_points]).diagonal()
    rises = np.array([observation.values[0] for observation in observations]) - here.values[0]
    curvatures = 2 * (rises - linear.derivatives[0] * steps) / steps**2
    return np.diag(curvatures) if ((curvatures > 0) & np.isfinite(curvatures)).all() else None


def _fit_derivatives(
    linear: Linearization, here: Observation, observations: list[Observation], rows: Flags
) -> None:
    """Fit the derivatives in `rows` to neighbours in arbitrary directions, by minimum-norm least squares."""
    steps = np.array([linear.step(here.point, observation.point) for observation in observations])
    rises = np.array([observation.values - here.values for observation in observations])[:, rows]
    usable = np.isfinite(rises).all(axis=1) & steps.any(axis=1)
    lengths = np.linalg.norm(steps[usable], axis=1, keepdims=True)
    linear.derivatives[rows] = np.linalg.lstsq(
        steps[usable] / lengths, rises[usable] / lengths, rcond=_RANK_CUTOFF
    )[0].T
