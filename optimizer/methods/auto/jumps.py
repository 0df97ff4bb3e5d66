"""Jumps: the best point with one variable far from where it is.

A climb's steps are too short by the end, and a population moves all variables at once. Neither finds the next
valley along a single variable, and where variables act apart that is all it takes.
"""

import math

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import copy, level_width, nearest
from optimizer.engine.random import Rng, below, uniform
from optimizer.spaces.domain import Domain

LONGEST, SHORTEST = 2.5, 0.125  # in spreads
REAL_SHARE = 0.4  # of the jumps, on top of their even share; a real has more places to try
PATIENCE, MORE_PATIENCE = 15, 5  # jumps for each variable; and for each doubling of the population


@struct
class Jumps:
    best: Floats  # of all climbs
    spread: Floats
    best_f: float = math.inf
    patience: int = 0  # jumps in a row without a gain
    left: int = 0
    has_gained: bool = False


def begin(domain: Domain, spread: Floats) -> Jumps:
    return Jumps(best=np.zeros(domain.size), spread=spread)


@compiled
def note(s: Jumps, point: Floats, f: float) -> bool:
    """Keep the point if it is the best one, and say so."""
    if not f < s.best_f:
        return False
    s.best_f = f
    copy(point, s.best)
    return True


@compiled
def restart(s: Jumps, doublings: int) -> None:
    s.left = s.patience = len(s.best) * (PATIENCE + MORE_PATIENCE * doublings)
    s.has_gained = False


@compiled
def propose(s: Jumps, domain: Domain, rng: Rng, point: Floats) -> None:
    copy(s.best, point)
    j = int(below(rng, domain.reals if domain.reals and uniform(rng) < REAL_SHARE else domain.size))
    if j >= domain.normal:
        point[j] = below(rng, domain.high[j] + 1)
        return
    cell = 0.5 * level_width(domain.axes[j], point[j]) if j >= domain.reals else 0.0
    step = cell + s.spread[j] * LONGEST * (SHORTEST / LONGEST) ** uniform(rng)
    step = step if uniform(rng) < 0.5 else -step
    is_inside = domain.low[j] - cell < point[j] + step < domain.high[j] + cell
    point[j] = nearest(domain, j, point[j] + step if is_inside else point[j] - step)


@compiled
def learn(s: Jumps, point: Floats, f: float) -> bool:
    """Take a candidate's value, and say whether the jumps are over."""
    s.left -= 1
    if note(s, point, f):
        s.left, s.has_gained = s.patience, True
    return s.left == 0
