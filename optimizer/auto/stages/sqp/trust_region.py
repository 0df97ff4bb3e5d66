"""Trust-region sequential quadratic programming (Nocedal and Wright, Numerical Optimization, 2006, chapter 18).

Each step minimises a quadratic model of the Lagrangian within the trust region and the linearized constraints.
The model's Hessian comes from BFGS updates. A step is accepted if it reduces the ℓ₁ merit function

    f + Σ wᵢ·max(gᵢ, 0),

whose weights follow the multipliers. A step that ends infeasible first gets second-order corrections.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Integers
from optimizer.auto.archive import Observation
from optimizer.auto.stages.sqp.coroutine import Requesting, evaluated
from optimizer.auto.stages.sqp.linearization import Frame, Linearization, diagonal_hessian, linearized
from optimizer.engine.ranking import INFEASIBLE

_MAX_FAILURES = 6  # in a row
_MAX_CORRECTIONS = 2
# A step whose actual reduction is this share of the predicted one lets the trust region grow by this factor.
_GOOD_RATIO = 0.3
_GROWTH = 4
_NEAR_RADIUS = 0.9  # a step of this share of the radius counts as limited by it
_POWELL_DAMPING = 0.2


def descend(
    frame: Frame,
    here: Observation,
    free: Integers,
    radius: float = 1.0,
    cutoff: float = math.inf,
    scales_axes: bool = False,
) -> Requesting[tuple[Observation, Linearization]]:
    """Run the SQP on the `free` coordinates, and return the best observation and the last linearization.

    It ends early if the model predicts that the objective cannot reach `cutoff`. With `scales_axes`, the
    Hessian starts from second differences, which costs one more probe for each variable.
    """
    best = here
    if frame.has_failed_on_bound(here):
        inside = yield from evaluated(frame.off_bounds(here.point))
        if np.isnan(inside.values).sum() < np.isnan(here.values).sum():
            here = inside
            frame = frame._replace(avoids_bounds=True)
            best = min(best, here, key=lambda observation: observation.fitness)
    linear = yield from linearized(frame, here, free, radius)
    if scales_axes:
        linear.hessian = yield from diagonal_hessian(linear, here, radius)
    radius = linear.radius_to_feasibility(here.values, radius)
    for _ in range(30 + 5 * len(free)):
        for _ in range(_MAX_FAILURES):
            planned = linear.plan(here.point, here.values, radius)
            merit = _Merit(linear, here)
            step = linear.step(here.point, planned)
            forecast = here.values + linear.derivatives @ step
            length = abs(step).max(initial=0.0)
            predicted = merit.reduction(forecast)
            if not predicted > merit.negligible or (
                length < _NEAR_RADIUS * radius and forecast[0] - abs(predicted) > cutoff
            ):
                return best, linear
            trials = yield from _corrected(linear, here, planned, radius, merit)
            best = min(best, *trials, key=lambda observation: observation.fitness)
            trial = max(trials, key=lambda observation: merit.reduction(observation.values))
            is_band = _detect_bands(linear, forecast[1:], trials[0].values[1:])
            if (actual := merit.reduction(trial.values)) > 0:
                break
            if not frame.avoids_bounds and frame.has_failed_on_bound(trial):
                frame = linear.frame = frame._replace(avoids_bounds=True)
            elif not is_band:  # shrink to the minimum of the interpolating parabola
                radius = length * max(predicted / (2 * (predicted - actual)), 0.1)
        else:
            break
        # While the constraints are out of reach, their multipliers are those of the program's penalty.
        falls_short = length > _NEAR_RADIUS * radius and (forecast[1:] > 0).any()
        radius = min(_GROWTH * length if actual > _GOOD_RATIO * predicted else length, linear.farthest)
        if actual < merit.negligible:
            break
        later = yield from linearized(frame, trial, free, radius)
        later.depths = 2 * linear.depths
        if not falls_short:
            _update_hessian(linear, later, linear.step(here.point, trial.point), radius)
        here = trial
        linear = later
    return best, linear


def tighten(linear: Linearization, here: Observation) -> Requesting[None]:
    """Take two last steps towards the active constraints, each with a thousandth of the earlier back-off."""
    for _ in range(2):
        linear.back_offs *= 1e-3
        there = yield from evaluated(linear.plan(here.point, here.values, 100 * linear.frame.difference))
        if not there.fitness < here.fitness:
            return
        here = there


class _Merit:
    """The ℓ₁ merit function around one point."""

    def __init__(self, linear: Linearization, here: Observation) -> None:
        lengths = np.linalg.norm(linear.derivatives[1:], axis=1)
        self._is_flat = lengths == 0
        self._weights = np.maximum(2 * abs(linear.multipliers), linear.gradient_norm / lengths)
        self._weights[self._is_flat] = 0.0
        self._values = here.values
        self._excess = np.maximum(here.values[1:], 0.0)
        if here.fitness < INFEASIBLE:
            self.negligible = (1e-9 if len(lengths) else 1e-13) * abs(here.values[0])
        else:
            self.negligible = 1e-3 * np.nansum(self._weights * self._excess)

    def reduction(self, values: Floats) -> float:
        relief = self._excess - np.maximum(values[1:], 0.0)
        if (np.isnan(values) & ~np.isnan(self._values)).any() or (relief[self._is_flat] < 0).any():
            return -math.inf
        return float(np.nansum(np.append(self._values[0] - values[0], self._weights * relief)))


def _corrected(
    linear: Linearization, here: Observation, planned: Floats, radius: float, merit: _Merit
) -> Requesting[list[Observation]]:
    """Evaluate a step, and its second-order corrections for as long as those help."""
    trials = [(yield from evaluated(planned))]
    multipliers = linear.multipliers
    for _ in range(_MAX_CORRECTIONS):
        last = trials[-1]
        if not (last.values[1:] > 0).any():
            break
        shifted = last.values - linear.derivatives @ linear.step(here.point, last.point)
        planned = linear.plan(here.point, shifted, radius)
        forecast = shifted + linear.derivatives @ linear.step(here.point, planned)
        if (planned == last.point).all() or merit.reduction(forecast) < max(
            merit.reduction(last.values), 0.0
        ):
            break
        trials.append((yield from evaluated(planned)))
        if merit.reduction(trials[-1].values) <= merit.reduction(last.values):
            break
    linear.multipliers = multipliers
    return trials


def _detect_bands(linear: Linearization, forecast: Floats, found: Floats) -> bool:
    """Detect the constraints that are thin bands, as |h| − tolerance is, and return whether there was one.

    Such a constraint ends as far outside as it was predicted to be inside, since the step has crossed the band.
    """
    is_crossed = (forecast < -10 * linear.back_offs) & (abs(found + forecast) < -0.5 * forecast)
    linear.depths[is_crossed] = -1e-3 * forecast[is_crossed]
    return bool(is_crossed.any())


def _update_hessian(earlier: Linearization, later: Linearization, step: Floats, radius: float) -> None:
    """Update the Hessian of the Lagrangian by BFGS, with Powell's damping."""
    jacobian = earlier.derivatives[1:]
    new_jacobian = later.derivatives[1:]
    sides = np.where(np.isfinite(earlier.depths) & (np.sum(jacobian * new_jacobian, axis=1) < 0), -1.0, 1.0)
    change = (
        later.derivatives[0]
        - earlier.derivatives[0]
        + earlier.multipliers @ (sides[:, np.newaxis] * new_jacobian - jacobian)
    )
    hessian = earlier.hessian
    s_dot_y = step @ change
    if hessian is None:
        scale = s_dot_y / (step @ step) if s_dot_y > 0 else earlier.gradient_norm / radius
        hessian = min(scale, 1e3 * earlier.gradient_norm / radius) * np.eye(len(step))
    if len(jacobian) and s_dot_y > 0:  # the curvature falls with the multipliers, so scale the Hessian down
        hessian = hessian * min(s_dot_y / (step @ hessian @ step), 1.0)
    b_s = hessian @ step
    s_dot_b_s = step @ b_s
    if s_dot_y < _POWELL_DAMPING * s_dot_b_s:
        share = (1 - _POWELL_DAMPING) * s_dot_b_s / (s_dot_b_s - s_dot_y)
        change = share * change + (1 - share) * b_s
    hessian = hessian + np.outer(change, change) / (step @ change) - np.outer(b_s, b_s) / s_dot_b_s
    later.hessian = hessian if np.isfinite(hessian).all() else None
