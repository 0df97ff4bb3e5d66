"""The compiled side of a rival: a method that does nothing, so that the run only keeps count."""

import math
from typing import NamedTuple

from optimizer.domain import Domain, Floats, Start
from optimizer.engine import protocol
from optimizer.engine.encoding import decode, encode
from optimizer.engine.jit import entry_point, implements
from optimizer.engine.random import Rng
from optimizer.options import Options
from optimizer.space import Point, Space
from optimizer.stops import Stop


class Bystander(NamedTuple):
    unused: int = 0


def begin(domain: Domain, start: Start, options: Options) -> Bystander:
    return Bystander()


@implements(protocol.propose, Bystander)
def propose(s: Bystander, domain: Domain, rng: Rng, point: Floats) -> None:
    pass


@implements(protocol.adopt, Bystander)
def adopt(s: Bystander, domain: Domain, point: Floats, f: float) -> None:
    pass


@implements(protocol.learn, Bystander)
def learn(s: Bystander, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    return Stop.RUNNING


@implements(protocol.describe, Bystander)
def describe(s: Bystander, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    return math.nan, math.nan


def _round(domain: Domain, sample: Floats, point: Floats, numbers: Floats) -> None:
    encode(domain, sample, point)
    decode(domain, point, numbers)


def nearest_point(space: Space, sample: Floats) -> Point:
    """The legal point nearest to `sample`, which is in coordinates."""
    domain = space._domain
    arguments = (
        domain,
        sample.astype(float),
        sample.clip(domain.low, domain.high).round(),
        domain.template.copy(),
    )
    entry_point(_round, "Domain", *arguments)(*arguments)
    return space._point(arguments[-1])
