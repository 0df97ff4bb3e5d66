"""Measures the step that the SQP's finite differences need to give a derivative.

Values that come in float32, from an iterative solver or with noise are rough at a small scale. Along a line,
the third difference of a smooth function is negligible beside its first (compare Moré and Wild, 2011).
"""

import numpy as np

from optimizer.auto.archive import Observation
from optimizer.auto.stages.sqp.coroutine import Query, Requesting
from optimizer.auto.stages.sqp.linearization import DIFFERENCE, Frame, continuous_steps
from optimizer.engine.encoding import rounded

_DIFFERENCES = (DIFFERENCE, 1e-5, 1e-3)
_COARSEST = 1e-2  # for a rough objective with smooth constraints
_NOISE_SHARE = 0.03
_SMOOTH = 0.01  # the third difference over the first
_PLACES = np.array([1, 2.3, 3.1])  # uneven, since rounded values may rise in even steps by chance
_THIRD = np.cross(_PLACES, _PLACES**2)  # weights that cancel any parabola through zero


def least_difference(frame: Frame, here: Observation, seed: int) -> Requesting[tuple[float | None, bool]]:
    """Return the least relative step at which the values are smooth, and whether the objective has noise.

    A constraint that is smooth at no step is ignored. The step is None if nothing is smooth. An objective has
    noise if it varies about as much at the least step as at the greatest.
    """
    domain = frame.domain
    reals = np.arange(frame.domain.n_continuous)
    shares = np.random.default_rng(seed).uniform(0.5, 1.5, len(reals))
    is_smooth, has_changed = np.zeros((2, len(here.values)), bool)
    least = DIFFERENCE
    variations = []
    for difference in _DIFFERENCES:
        step = np.zeros(domain.dim)
        step[reals] = shares * continuous_steps(frame._replace(difference=difference), here.point, reals, 1.0)
        step = np.where(here.point + _PLACES[-1] * step > domain.high, -step, step)
        observations = yield Query(rounded(domain, here.point + np.outer(_PLACES, step)), are_probes=True)
        rises = np.array([observation.values for observation in observations]) - here.values
        variations.append(abs(np.diff(rises[:, 0])))
        is_smooth_here = abs(_THIRD @ rises) < _SMOOTH * abs(rises[-1])
        least = difference if (is_smooth_here & ~is_smooth).any() else least
        is_smooth |= is_smooth_here
        has_changed |= abs(rises[-1]) > 0
        if is_smooth[0] and (is_smooth | ~has_changed).all():
            break
    if is_smooth[0] or not has_changed[0]:
        return least, False
    is_noisy = variations[0].all() and variations[0].sum() > _NOISE_SHARE * variations[-1].sum()
    return _COARSEST if is_smooth.any() else None, bool(is_noisy)
