"""The SQP's linear model: the gradient and the constraints' Jacobian from forward differences, and its best step.

An integer's difference is one level. Once a step's integers are rounded, its continuous part is planned
again. Each step keeps a small distance from the constraints, its back-off, so that it lands feasible. Lengths
are in spreads: multiples of each variable's standard deviation at the start of the run.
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
DIFFERENCE = 3e-8  # relative
_SECOND_DIFFERENCE_POWER = 1 / 3  # a second difference needs a far longer step than a first one
FARTHEST = 1e100  # where there is no bound
_WHOLE_RANGE = 1 / SPREAD_SHARE
_OFF_BOUNDS = 0.01
_FRACTION_TO_BOUNDARY = 0.8  # of the way to a bound, in one step


class Frame(NamedTuple):
    """The space in which differences are taken, with its unit of length and their relative step."""

    domain: Domain
    spread: Floats
    difference: float = DIFFERENCE
    # Keep the continuous variables off their bounds, since an evaluation has failed on one, as log 0 does.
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
        return rounded(self.domain, point + _OFF_BOUNDS * inwards * self.spread)


@dataclass
class Linearization:
    """The first derivatives at a point, and what the SQP has learnt on its way there."""

    frame: Frame
    free: Integers  # the coordinates that move
    derivatives: Matrix  # the gradient, and below it the constraints' Jacobian
    back_offs: Floats  # how far inside each constraint a step aims
    depths: Floats  # how far inside each constraint its linearization is trusted; see `_detect_bands`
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
        planned[free] += spread * self._step(values, low, high, radius)
        if (is_whole := free >= domain.n_continuous).any() and not is_whole.all():
            low[is_whole] = high[is_whole] = ((rounded(domain, planned) - point)[free] / spread)[is_whole]
            planned[free] = point[free] + spread * self._step(values, low, high, radius)
        # Dividing by the spread and multiplying again may miss a bound by a rounding error.
        for bound in (domain.low, domain.high):
            planned = np.where(abs(planned - bound) <= 1e-15 * abs(planned - point), bound, planned)
        return rounded(domain, planned)

    def step(self, start: Floats, end: Floats) -> Floats:
        """Return the step between two points, in spreads and in the free coordinates."""
        return ((end - start) / self.frame.spread)[self.free]

    def _step(self, values: Floats, low: Floats, high: Floats, radius: float) -> Floats:
        gradient = self.derivatives[0]
        jacobian = self.derivatives[1:]
        constraints = np.nan_to_num(values[1:], nan=-np.inf)
        floors = np.minimum(constraints, -self.back_offs) - self.depths
        step, both = quadratic_program.solve(
            gradient,
            self.gradient_norm / radius * np.eye(len(low)) if self.hessian is None else self.hessian,
            np.vstack([jacobian, -jacobian]),
            np.append(
                constraints + self.back_offs, np.where(np.isfinite(floors), floors - constraints, -np.inf)
            ),
            low,
            high,
        )
        self.multipliers = both[: len(jacobian)] - both[len(jacobian) :]
        return step

    @property
    def gradient_norm(self) -> float:
        return math.hypot(*self.derivatives[0]) or 1.0

    @property
    def farthest(self) -> float:
        """The greatest length of a step."""
        return _WHOLE_RANGE if self.frame.domain.bounded[self.free].all() else FARTHEST

    def reaching(self, values: Floats, radius: float) -> float:
        """Return `radius`, or a larger one if the violated constraints lie further away than a bounded range
        is wide.
        """
        distances = self.distances(values)
        needed = min(2 * distances[np.isfinite(distances)].max(initial=0.0), self.farthest)
        return needed if needed > _WHOLE_RANGE else radius

    def distances(self, values: Floats) -> Floats:
        """Return the linearized distance to each constraint that these values violate."""
        is_broken = ~(values[1:] <= 0)
        with np.errstate(all="ignore"):
            return values[1:][is_broken] / np.hypot.reduce(
                self.derivatives[1:][is_broken], axis=1, initial=0.0
            )


def real_steps(frame: Frame, point: Floats, free: Integers, radius: float) -> Floats:
    """Return the length of a forward difference along each free coordinate, as if it were continuous."""
    sizes = np.maximum(abs(point[free]), frame.domain.axes["log"][free])
    spread = frame.spread[free]
    most = np.where(frame.domain.bounded[free], spread, np.inf)
    steps = frame.difference * np.minimum(np.maximum(sizes, radius * spread), most)
    return np.maximum(steps, 100 * np.spacing(sizes))


def probes(frame: Frame, point: Floats, free: Integers, radius: float) -> Matrix:
    """Return the points of the forward differences, with a row for each free coordinate."""
    domain = frame.domain
    steps = real_steps(frame, point, free, radius)
    for k in np.flatnonzero(free >= domain.n_continuous):
        steps[k] = level_width(domain.axes[free[k]], point[free[k]])
    points = np.tile(point, (len(free), 1))
    points[range(len(free)), free] += np.where(point[free] + steps > domain.high[free], -steps, steps)
    return rounded(domain, points)


def linearization_from(
    frame: Frame, free: Integers, here: Floats, values: Floats, around: Matrix, probe_values: Matrix
) -> Linearization:
    """Build a linearization from the values at `here` and at the probes `around` it."""
    steps = (around - here)[range(len(free)), free] / frame.spread[free]
    derivatives = np.nan_to_num((probe_values - values).T / steps, posinf=0.0, neginf=0.0)
    back_offs = abs(derivatives[1:]) @ np.where(free < frame.domain.n_continuous, abs(steps), 0.0)
    return Linearization(
        frame, free, derivatives, back_offs, np.full(len(back_offs), np.inf), np.zeros(len(back_offs))
    )


def linearized(frame: Frame, here: Observation, free: Integers, radius: float) -> Requesting[Linearization]:
    """Evaluate the probes around an observation, and return the linearization there."""
    around = probes(frame, here.point, free, radius)
    observations = (yield Query(around, are_probes=True)) if len(free) else []
    probe_values = np.reshape(
        [observation.values for observation in observations], (len(free), len(here.values))
    )
    # Where a probe has no value, the other side may have one.
    opposite = rounded(frame.domain, 2 * here.point - around)
    is_lost = np.isnan(probe_values[:, 0]) & ~np.isnan(here.values[0]) & (opposite != here.point).any(axis=1)
    if is_lost.any():
        around[is_lost], opposite[is_lost] = opposite[is_lost], around[is_lost]
        probe_values[is_lost] = [
            observation.values for observation in (yield Query(around[is_lost], are_probes=True))
        ]
    linear = linearization_from(frame, free, here.point, here.values, around, probe_values)
    # Where known constraints allow neither side, as on an equality, repaired neighbours give derivatives along them.
    is_refused = np.isnan(probe_values[:, 0]) & (probe_values[:, 1:] > 0).any(axis=1)
    if is_refused.any() and here.fitness < INFEASIBLE:
        probed = [
            Observation(point, math.nan, values) for point, values in zip(around, probe_values, strict=True)
        ]
        # Repairing an integer's probe also moves some other variable, so one side alone might not span all
        # directions.
        is_twice = is_refused & (free >= frame.domain.n_continuous)
        repaired = yield Query(np.vstack([around[is_refused], opposite[is_twice]]))
        _fit_derivatives(linear, here, probed + repaired, np.isnan(probe_values[is_refused]).any(axis=0))
    return linear


def diagonal_hessian(linear: Linearization, here: Observation, radius: float) -> Requesting[Matrix | None]:
    """Return a diagonal Hessian of the objective from second differences, or None unless all are positive."""
    frame = linear.frame._replace(difference=linear.frame.difference**_SECOND_DIFFERENCE_POWER)
    around = probes(frame, here.point, linear.free, radius)
    observations = yield Query(around, are_probes=True)
    steps = np.array([linear.step(here.point, point) for point in around]).diagonal()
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
    linear.derivatives[rows] = np.linalg.lstsq(steps[usable] / lengths, rises[usable] / lengths, 1e-2)[0].T
