"""Random search, as a baseline in sweeps: a compiled method that draws every candidate uniformly.

A variable with a log scale is uniform in its logarithm. `optimizer.engine.protocol` describes the functions
below.
"""

from benchmarks.peers.restarts import search_box
from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import nearest
from optimizer.engine.protocol import Distribution, Method
from optimizer.engine.random import Rng, uniform
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start, cell_box
from optimizer.stops import Stop

RANDOM = Method("random", "random search, as a baseline", __name__, needs_plateau_search=False)


@struct
class Box:
    low: Floats
    high: Floats


def begin(domain: Domain, start: Start, options: Options) -> Box:
    low, high = cell_box(domain, *search_box(domain, start.mean, start.spread))
    return Box(low=low, high=high)


@compiled
def propose(box: Box, domain: Domain, rng: Rng, point: Floats) -> None:
    for j in range(domain.dim):
        point[j] = nearest(domain, j, box.low[j] + uniform(rng) * (box.high[j] - box.low[j]))


@compiled
def learn(box: Box, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    return Stop.RUNNING


@compiled
def inject(box: Box, domain: Domain, point: Floats, f: float) -> None:
    """Ignore the point, since no draw depends on earlier ones."""


@compiled
def describe(box: Box, domain: Domain, out: Distribution) -> None:
    """Report nothing, since there is no mean and no step size."""
