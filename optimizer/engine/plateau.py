"""Random search on a plateau, for as long as the values tell a method nothing. `run` applies it to any method.

On a plateau a step size only grows, and in a box the candidates end up on the corners. So while most values
tie with the best one, points are drawn uniformly instead. The method continues from the first better one. A
small space, and one whose variables are all unbounded or have few values, is left to the method.
"""

import math

import numpy as np

from optimizer.arrays import Flags, Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import nearest
from optimizer.engine.random import Rng, uniform
from optimizer.spaces.domain import Domain, Start

MIN_TIES = 3
TIED_SHARE = 0.75


@struct
class Plateau:
    """Counts the values that tie with the best one."""

    is_wanted: bool
    bounded: Flags
    centre: Floats  # this and the next are for the unbounded coordinates
    spread: Floats
    least: float = math.nan  # of the values so far
    ties: int = 0
    values: int = 0


def begin(domain: Domain, start: Start, is_wanted: bool) -> Plateau:
    return Plateau(
        is_wanted=is_wanted and domain.is_wide,
        bounded=domain.bounded,
        centre=start.mean,
        spread=start.spread,
    )


@compiled
def update(s: Plateau, f: float) -> None:
    s.values += 1
    if f == s.least:
        s.ties += 1
    elif not f > s.least:
        s.least = f
        s.ties = 0


@compiled
def is_due(s: Plateau) -> bool:
    return s.is_wanted and s.ties >= MIN_TIES and s.ties >= TIED_SHARE * s.values


@compiled
def draw(s: Plateau, domain: Domain, rng: Rng, point: Floats) -> None:
    for j in range(domain.dim):
        share = uniform(rng)
        if s.bounded[j]:
            cell = 0.5 if j >= domain.n_continuous and not domain.axes[j].log else 0.0
            sample = domain.low[j] - cell + share * (domain.high[j] - domain.low[j] + 2 * cell)
        else:  # a Cauchy distribution reaches k standard deviations in about k draws
            sample = s.centre[j] + s.spread[j] * np.tan(math.pi * (share - 0.5))
        point[j] = nearest(domain, j, sample)
