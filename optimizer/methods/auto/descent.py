"""A descent: sequential quadratic programming.

Each step is the best one within a trust region, for a BFGS model of the Lagrangian and the constraints' tangents.
It is judged by f + Σ wᵢ·max(gᵢ, 0), with weights that follow the multipliers. A step that ends outside is first
corrected along the same tangents.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Integers
from optimizer.engine.ranking import INFEASIBLE
from optimizer.methods.auto.archive import Sample
from optimizer.methods.auto.script import Steps, evaluated
from optimizer.methods.auto.tangents import Frame, Tangents, measured

_MOST_FAILURES = 6  # in a row
_MOST_CORRECTIONS = 2


def descend(
    frame: Frame, here: Sample, free: Integers, radius: float = 1.0, bar: float = math.inf
) -> Steps[tuple[Sample, Tangents]]:
    """The best point on the way, and the last tangents. It gives up once it cannot hope to get below `bar`."""
    best = here
    if frame.has_failed_on_bound(here):
        inside = yield from evaluated(frame.off_bounds(here.point))
        if np.isnan(inside.values).sum() < np.isnan(here.values).sum():
            here, frame = inside, frame._replace(is_shy=True)
            best = min(best, here, key=lambda sample: sample.standing)
    tangents = yield from measured(frame, here, free, radius)
    radius = tangents.reaching(here.values, radius)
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
            if not frame.is_shy and frame.has_failed_on_bound(trial):
                frame = tangents.frame = frame._replace(is_shy=True)
            elif not is_band:  # the least of a parabola through what is known
                radius = length * max(hope / (2 * (hope - gain)), 0.1)
        else:
            break
        # While the constraints are out of reach, their multipliers are those of the program's penalty.
        falls_short = length > 0.9 * radius and (forecast[1:] > 0).any()
        radius = min(4 * length if gain > 0.3 * hope else length, tangents.farthest)
        if gain < judge.negligible:
            break
        later = yield from measured(frame, trial, free, radius)
        later.depths = 2 * tangents.depths
        if not falls_short:
            _learn_curvature(tangents, later, tangents.step(here.point, trial.point), radius)
        here, tangents = trial, later
    return best, tangents


def tighten(tangents: Tangents, here: Sample) -> Steps[None]:
    """Take up the hair by which steps aim inside the constraints."""
    for _ in range(2):
        tangents.margins *= 1e-3
        there = yield from evaluated(tangents.plan(here.point, here.values, 100 * tangents.frame.difference))
        if not there.standing < here.standing:
            return
        here = there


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
    if len(normals) and bend > 0:  # as multipliers fall, what was learnt with them is too stiff
        curvature = curvature * min(bend / (step @ curvature @ step), 1.0)
    pushed = curvature @ step
    if bend < 0.2 * (expected := step @ pushed):
        share = 0.8 * expected / (expected - bend)
        change = share * change + (1 - share) * pushed
    curvature = curvature + np.outer(change, change) / (step @ change) - np.outer(pushed, pushed) / expected
    later.curvature = curvature if np.isfinite(curvature).all() else None
