"""Solves the SQP's subproblem: the best step d of a quadratic model, within linear constraints and a box.

    minimise  c·d + ½ dᵀBd + ½ ρ Σ sᵢ²    where  aᵢ·d + gᵢ ≤ sᵢ

The slacks s make every such problem solvable: ρ is so large that they vanish if they can, and otherwise the
step is the least violating one. With B = LLᵀ, the dual is a least-squares problem over multipliers λ ≥ 0:

    minimise  |L⁻¹(c + Aᵀλ)|² + |λ/√ρ − √ρ g|²,    and then  d = −B⁻¹(c + Aᵀλ)
"""

import math

import numpy as np
from scipy.optimize import nnls

from optimizer.arrays import Floats, Matrix

_ROOT_RHO = 1e4  # for a problem that is scaled to unit size
_BOX_PENALTY_FACTOR = 30.0
_RIDGE = 1e-4  # of the gradient; where constraints alone decide the step, B may be next to nothing


def solve(
    gradient: Floats, hessian: Matrix, jacobian: Matrix, values: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """Return the step, and a multiplier for each constraint. A constraint that no step can violate is ignored."""
    n = len(gradient)
    radius = max(-low.min(), high.max(), 1e-300)
    lengths = np.linalg.norm(jacobian, axis=1)
    multipliers = np.zeros(len(values))
    rise, fall = np.sort([jacobian * low, jacobian * high], axis=0).sum(axis=2)[::-1]
    kept = (lengths > 0) & (values + rise > 0)
    # Cap a constraint that no step can satisfy, so that its penalty does not dominate the others.
    goals = np.minimum(values, -fall + radius * lengths)[kept] / (radius * lengths[kept])

    slope = math.hypot(*gradient)
    unit = slope + radius * hessian.diagonal().max()
    rows = np.vstack([jacobian[kept] / lengths[kept, np.newaxis], np.eye(n), -np.eye(n)])
    goals = np.concatenate([goals, -high / radius, low / radius])
    root_penalties = _ROOT_RHO * np.append(np.ones(kept.sum()), np.full(2 * n, _BOX_PENALTY_FACTOR))
    try:
        inverse = np.linalg.inv(np.linalg.cholesky((radius * hessian + _RIDGE * slope * np.eye(n)) / unit))
        whitened_rows = inverse @ rows.T
        whitened_gradient = inverse @ gradient / unit
        dual, _ = nnls(
            np.vstack([whitened_rows, np.diag(1 / root_penalties)]),
            np.append(-whitened_gradient, root_penalties * goals),
        )
    except (ValueError, RuntimeError):  # rounding errors or overflow
        return np.zeros(n), multipliers
    multipliers[kept] = dual[: kept.sum()] * unit / lengths[kept]
    step = -radius * inverse.T @ (whitened_gradient + whitened_rows @ dual)
    # A coordinate whose bound is active lies exactly on it.
    at_high = dual[-2 * n : -n] > 0
    at_low = dual[-n:] > 0
    return np.where(at_high, high, np.where(at_low, low, np.nan_to_num(step).clip(low, high))), multipliers
