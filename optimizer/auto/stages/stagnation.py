"""A test of whether a (1+1) stagnates, as it does along a kink, a barrier or the edge of where there are values.

On a smooth function a failed step loses its length squared, times a curvature that falls as C learns. At a kink
the loss is in proportion to the length, so the curvature seems to grow as the steps shrink. The search
stagnates if that has happened, and its steps no longer shrink fast.
"""

import math

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.order import same
from optimizer.methods.elitist import Elitist
from optimizer.spaces.domain import Domain

WINDOW = 15  # losses, which are taken N evaluations apart
SHARPER = math.log(10)  # than the least curvature so far
APACE = math.log(5)  # from one window to the next


@struct
class Test:
    is_seen: bool = False
    waited: int = 0
    losses: int = 0
    length: float = 0.0  # this and the rest are means of logarithms, over a window
    curvature: float = 0.0
    last_length: float = math.inf
    least_curvature: float = math.inf


@compiled
def restart(s: Test) -> None:
    s.is_seen = False
    s.losses = 0
    s.length = 0.0
    s.curvature = 0.0
    s.last_length = s.least_curvature = math.inf


@compiled
def note(s: Test, es: Elitist, domain: Domain, point: Floats, f: float) -> None:
    s.waited += 1
    reals = domain.n_continuous
    loss = f - es.f_mean
    if s.waited < domain.dim or not 0 < loss < math.inf or not same(point[reals:], es.mean[reals:]):
        return
    length = math.log(es.sigma)
    for first in range(0, reals, 8):  # a logarithm is slow, and a longer product might underflow
        product = 1.0
        for j in range(first, min(first + 8, reals)):
            product *= es.factor[j, j]
        length += math.log(abs(product)) / reals
    s.length += length / WINDOW
    s.curvature += (math.log(loss) - 2.0 * length) / WINDOW
    s.waited = 0
    s.losses = s.losses + 1
    if s.losses == WINDOW:
        s.is_seen = s.curvature > s.least_curvature + SHARPER and s.length > s.last_length - APACE
        s.last_length = s.length
        s.least_curvature = min(s.least_curvature, s.curvature)
        s.losses = 0
        s.length = 0.0
        s.curvature = 0.0
