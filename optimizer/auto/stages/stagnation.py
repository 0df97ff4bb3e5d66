"""A test of whether the (1+1)-CMA-ES of `auto` stagnates, as it does along a kink or the edge of a feasible
region.

The *loss* of a failed step is its value minus the mean's. On a smooth function it is the step's length
squared, times a curvature that falls as the covariance matrix adapts. At a kink the loss is proportional to
the length, so the curvature seems to grow as the steps shrink. The search stagnates if that has happened and
its steps no longer shrink fast.
"""

import math

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.order import same
from optimizer.methods.elitist import Elitist
from optimizer.spaces.domain import Domain

WINDOW = 15  # losses, which are taken N evaluations apart
CURVATURE_GROWTH = math.log(10)  # over the least curvature so far
FAST_SHRINKING = math.log(5)  # of the step length, from one window to the next


@struct
class Test:
    """The state of the test. `is_seen` says that the search stagnates."""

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
def update(s: Test, es: Elitist, domain: Domain, point: Floats, f: float) -> None:
    """Add a candidate's loss to the window, if it is a failure in the continuous variables alone."""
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
        s.is_seen = (
            s.curvature > s.least_curvature + CURVATURE_GROWTH and s.length > s.last_length - FAST_SHRINKING
        )
        s.last_length = s.length
        s.least_curvature = min(s.least_curvature, s.curvature)
        s.losses = 0
        s.length = 0.0
        s.curvature = 0.0
