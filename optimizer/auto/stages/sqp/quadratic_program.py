"""The step that is best for a quadratic model, within linear constraints and a box.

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
_FIRMER_BOX = 30.0
_RIDGE = 1e-4  # of the gradient; where constraints alone decide the step, B may be next to nothing


def solve(
    gradient: Floats, hessian: Matrix, jacobian: Matrix, values: Floats, low: Floats, high: Floats
) -> tuple[Floats, Floats]:
    """The step, and a multiplier for each constraint. One that no step in the box reaches is left out."""
    n = len(gradient)
    radius = max(-low.min(), high.max(), 1e-300)
    lengths = np.linalg.norm(jacobian, axis=1)
    multipliers = np.zeros(len(values))
    rise, fall = np.sort([jacobian * low, jacobian * high], axis=0).sum(axis=2)[::-1]
    kept = (lengths > 0) & (values + rise > 0)
    # One that is out of reach must not outshout the others.
    goals = np.minimum(values, -fall + radius * lengths)[kept] / (radius * lengths[kept])

    slope = math.hypot(*gradient)
    unit = slope + radius * hessian.diagonal().max()
    rows = np.vstack([jacobian[kept] / lengths[kept, np.newaxis], np.eye(n), -np.eye(n)])
    goals = np.concatenate([goals, -high / radius, low / radius])
    firmness = _ROOT_RHO * np.append(np.ones(kept.sum()), np.full(2 * n, _FIRMER_BOX))
    try:
        inverse = np.linalg.inv(np.linalg.cholesky((radius * hessian + _RIDGE * slope * np.eye(n)) / unit))
        pushes = inverse @ rows.T
        pull = inverse @ gradient / unit
        dual, _ = nnls(np.vstack([pushes, np.diag(1 / firmness)]), np.append(-pull, firmness * goals))
    except (ValueError, RuntimeError):  # rounding errors or overflow
        return np.zeros(n), multipliers
    multipliers[kept] = dual[: kept.sum()] * unit / lengths[kept]
    step = -radius * inverse.T @ (pull + pushes @ dual)
    # What the box holds lies on it exactly.
    at_high = dual[-2 * n : -n] > 0
    at_low = dual[-n:] > 0
    return np.where(at_high, high, np.where(at_low, low, np.nan_to_num(step).clip(low, high))), multipliers
