"""A descent: sequential quadratic programming, on slopes from forward differences.

Each step is the best one within a trust region, for a BFGS model of the Lagrangian and the constraints' tangents.
It is judged by f + Σ wᵢ·max(gᵢ, 0), with weights that follow the multipliers. A step that ends outside is first
corrected along the same tangents. Steps aim a hair inside, so that the last points are feasible.

Integers may move too. Their difference is one level, and once they are rounded the reals are planned again.
All lengths are in units of the start's spread.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.engine.encoding import level_width, rounded
from optimizer.engine.ranking import INFEASIBLE
from optimizer.methods.auto import quadratic_program
from optimizer.methods.auto.archive import Sample
from optimizer.methods.auto.script import Request, Steps, evaluated
from optimizer.spaces.domain import Domain

MOST_COORDINATES = 200  # beyond them a step's program takes too long
DIFFERENCE = 3e-8  # relative
_MOST_FAILURES = 6  # in a row
_MOST_CORRECTIONS = 2


class Frame(NamedTuple):
    domain: Domain
    spread: Floats
    difference: float = DIFFERENCE


@dataclass
class Tangents:
    """What is known around a point."""

    frame: Frame
    free: Integers  # the coordinates that move
    slopes: Matrix  # a row for each value
    margins: Floats  # how far inside each constraint a step aims
    depths: Floats  # how far inside its tangent is trusted; |h| − tolerance soon rises again
    multipliers: Floats
    curvature: Matrix | None = None

    def plan(self, point: Floats, values: Floats, radius: float) -> Floats:
        """The best point within `radius` of one that has these values. It sets the multipliers."""
        domain, free, spread = self.frame.domain, self.free, self.frame.spread[self.free]
        if not len(free):
            return point
        low = np.maximum((domain.low[free] - point[free]) / spread, -radius)
        high = np.minimum((domain.high[free] - point[free]) / spread, radius)
        planned = point.copy()
        planned[free] += spread * self._step(values, low, high, radius)
        if (is_whole := free >= domain.reals).any() and not is_whole.all():
            low[is_whole] = high[is_whole] = ((rounded(domain, planned) - point)[free] / spread)[is_whole]
            planned[free] = point[free] + spread * self._step(values, low, high, radius)
        # Dividing by the spread and multiplying again may miss a bound by a rounding error.
        for bound in (domain.low, domain.high):
            planned = np.where(abs(planned - bound) <= 1e-15 * abs(planned - point), bound, planned)
        return rounded(domain, planned)

    def step(self, start: Floats, end: Floats) -> Floats:
        return ((end - start) / self.frame.spread)[self.free]

    def _step(self, values: Floats, low: Floats, high: Floats, radius: float) -> Floats:
        gradient, normals, constraints = (
            self.slopes[0],
            self.slopes[1:],
            np.nan_to_num(values[1:], nan=-np.inf),
        )
        floors = np.minimum(constraints, -self.margins) - self.depths
        step, both = quadratic_program.solve(
            gradient,
            self.steepness / radius * np.eye(len(low)) if self.curvature is None else self.curvature,
            np.vstack([normals, -normals]),
            np.append(
                constraints + self.margins, np.where(np.isfinite(floors), floors - constraints, -np.inf)
            ),
            low,
            high,
        )
        self.multipliers = both[: len(normals)] - both[len(normals) :]
        return step

    @property
    def steepness(self) -> float:
        return float(np.linalg.norm(self.slopes[0])) or 1.0


def real_steps(frame: Frame, point: Floats, free: Integers, radius: float) -> Floats:
    sizes, spread = np.maximum(abs(point[free]), frame.domain.axes["log"][free]), frame.spread[free]
    steps = frame.difference * np.minimum(np.maximum(sizes, radius * spread), spread)
    return np.maximum(steps, 100 * np.spacing(sizes))


def probes(frame: Frame, point: Floats, free: Integers, radius: float) -> Matrix:
    """A neighbour along each free coordinate."""
    domain, steps = frame.domain, real_steps(frame, point, free, radius)
    for k in np.flatnonzero(free >= domain.reals):
        steps[k] = level_width(domain.axes[free[k]], point[free[k]])
    points = np.tile(point, (len(free), 1))
    points[range(len(free)), free] += np.where(point[free] + steps > domain.high[free], -steps, steps)
    return rounded(domain, points)


def tangents_from(
    frame: Frame, free: Integers, here: Floats, values: Floats, around: Matrix, theirs: Matrix
) -> Tangents:
    steps = (around - here)[range(len(free)), free] / frame.spread[free]
    slopes = np.nan_to_num((theirs - values).T / steps, posinf=0.0, neginf=0.0)
    margins = abs(slopes[1:]) @ np.where(free < frame.domain.reals, abs(steps), 0.0)
    return Tangents(frame, free, slopes, margins, np.full(len(margins), np.inf), np.zeros(len(margins)))


def _tangents(frame: Frame, here: Sample, free: Integers, radius: float) -> Steps[Tangents]:
    around = probes(frame, here.point, free, radius)
    samples = (yield Request(around, are_probes=True)) if len(free) else []
    theirs = np.reshape([sample.values for sample in samples], (len(free), len(here.values)))
    # Where a probe has no value, the other side may have one.
    if (is_lost := np.isnan(theirs[:, 0]) & ~np.isnan(here.values[0])).any():
        around[is_lost] = rounded(frame.domain, 2 * here.point - around[is_lost])
        theirs[is_lost] = [sample.values for sample in (yield Request(around[is_lost], are_probes=True))]
    return tangents_from(frame, free, here.point, here.values, around, theirs)


def descend(
    frame: Frame, here: Sample, free: Integers, radius: float = 1.0, bar: float = math.inf
) -> Steps[tuple[Sample, Tangents]]:
    """The best point on the way, and the last tangents. It gives up once it cannot hope to get below `bar`."""
    best, tangents = here, (yield from _tangents(frame, here, free, radius))
    for _ in range(30 + 5 * len(free)):
        for _ in range(_MOST_FAILURES):
            aim = tangents.plan(here.point, here.values, radius)
            judge, step = _Judge(tangents, here), tangents.step(here.point, aim)
            forecast, length = here.values + tangents.slopes @ step, abs(step).max(initial=0.0)
            hope = judge.gain(forecast)
            if not hope > judge.negligible or (length < 0.9 * radius and forecast[0] - abs(hope) > bar):
                return best, tangents
            trials = yield from _corrected(tangents, here, aim, radius, judge)
            best = min(best, *trials, key=lambda sample: sample.standing)
            trial = max(trials, key=lambda sample: judge.gain(sample.values))
            is_band = _note_bands(tangents, forecast[1:], trials[0].values[1:])
            if (gain := judge.gain(trial.values)) > 0:
                break
            # The least of a parabola through what is known.
            radius = radius if is_band else length * max(hope / (2 * (hope - gain)), 0.1)
        else:
            break
        radius = min(4 * length if gain > 0.3 * hope else length, 5.0)
        if gain < judge.negligible:
            break
        later = yield from _tangents(frame, trial, free, radius)
        _learn_curvature(tangents, later, tangents.step(here.point, trial.point), radius)
        here, tangents = trial, later
    return best, tangents


class _Judge:
    def __init__(self, tangents: Tangents, here: Sample) -> None:
        lengths = np.linalg.norm(tangents.slopes[1:], axis=1)
        self._is_blind = lengths == 0
        self._weights = np.maximum(2 * abs(tangents.multipliers), tangents.steepness / lengths)
        self._weights[self._is_blind] = 0.0
        self._values, self._excess = here.values, np.maximum(here.values[1:], 0.0)
        if here.standing < INFEASIBLE:
            self.negligible = (1e-9 if len(lengths) else 1e-13) * abs(here.values[0])
        else:
            self.negligible = 1e-3 * np.nansum(self._weights * self._excess)

    def gain(self, values: Floats) -> float:
        relief = self._excess - np.maximum(values[1:], 0.0)
        if (np.isnan(values) & ~np.isnan(self._values)).any() or (relief[self._is_blind] < 0).any():
            return -math.inf
        return float(np.nansum(np.append(self._values[0] - values[0], self._weights * relief)))


def _corrected(
    tangents: Tangents, here: Sample, aim: Floats, radius: float, judge: _Judge
) -> Steps[list[Sample]]:
    """The step, and while that helps, the same with the constraints shifted by what the tangents have missed."""
    trials, multipliers = [(yield from evaluated(aim))], tangents.multipliers
    for _ in range(_MOST_CORRECTIONS):
        last = trials[-1]
        if not (last.values[1:] > 0).any():
            break
        shifted = last.values - tangents.slopes @ tangents.step(here.point, last.point)
        aim = tangents.plan(here.point, shifted, radius)
        forecast = shifted + tangents.slopes @ tangents.step(here.point, aim)
        if (aim == last.point).all() or judge.gain(forecast) < max(judge.gain(last.values), 0.0):
            break
        trials.append((yield from evaluated(aim)))
        if judge.gain(trials[-1].values) <= judge.gain(last.values):
            break
    tangents.multipliers = multipliers
    return trials


def _note_bands(tangents: Tangents, forecast: Floats, found: Floats) -> bool:
    """A constraint that is as far outside as it was to be inside has been crossed from side to side."""
    is_crossed = (forecast < -10 * tangents.margins) & (abs(found + forecast) < -0.5 * forecast)
    tangents.depths[is_crossed] = -1e-3 * forecast[is_crossed]
    return bool(is_crossed.any())


def _learn_curvature(earlier: Tangents, later: Tangents, step: Floats, radius: float) -> None:
    """BFGS with Powell's damping."""
    later.depths = 2 * earlier.depths
    normals, new_normals = earlier.slopes[1:], later.slopes[1:]
    sides = np.where(np.isfinite(earlier.depths) & (np.sum(normals * new_normals, axis=1) < 0), -1.0, 1.0)
    change = (
        later.slopes[0]
        - earlier.slopes[0]
        + earlier.multipliers @ (sides[:, np.newaxis] * new_normals - normals)
    )
    curvature, bend = earlier.curvature, step @ change
    if curvature is None:
        scale = bend / (step @ step) if bend > 0 else earlier.steepness / radius
        curvature = min(scale, 1e3 * earlier.steepness / radius) * np.eye(len(step))
    pushed = curvature @ step
    if bend < 0.2 * (expected := step @ pushed):
        share = 0.8 * expected / (expected - bend)
        change = share * change + (1 - share) * pushed
    curvature = curvature + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / expected
    later.curvature = curvature if np.isfinite(curvature).all() else None
