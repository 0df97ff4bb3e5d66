"""The (1+1)-EA: flip each bit with a small probability, and keep the result unless it is worse.

This is the algorithm of run-time theory: it starts from random bits, accepts ties, and spends an
evaluation on a candidate in which no bit flipped.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.domain import Domain, Floats, Record, Start, record
from optimizer.engine import protocol
from optimizer.engine.encoding import copy
from optimizer.engine.jit import implements, inlined
from optimizer.engine.order import better
from optimizer.engine.random import Rng, uniform
from optimizer.options import Options
from optimizer.stops import Stop


class OnePlusOneEa(NamedTuple):
    v: Record
    parent: Floats


def begin(domain: Domain, start: Start, options: Options) -> OnePlusOneEa:
    return OnePlusOneEa(record(rate=options["mutation_rate"], f_parent=math.nan), np.array(domain.low))


@implements(protocol.propose, OnePlusOneEa)
def propose(s: OnePlusOneEa, domain: Domain, rng: Rng, point: Floats) -> None:
    rate = 0.5 if math.isnan(s.v.f_parent) else s.v.rate
    for j in range(domain.size):
        point[j] = s.parent[j]
        if uniform(rng) < rate:
            point[j] = domain.high[j] if s.parent[j] == domain.low[j] else domain.low[j]


@implements(protocol.adopt, OnePlusOneEa)
@inlined
def adopt(s: OnePlusOneEa, domain: Domain, point: Floats, f: float) -> None:
    s.v.f_parent = f
    copy(point, s.parent)


@implements(protocol.learn, OnePlusOneEa)
def learn(s: OnePlusOneEa, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    if not better(domain, s.v.f_parent, s.parent, f, point):
        adopt(s, domain, point, f)
    return Stop.RUNNING


@implements(protocol.describe, OnePlusOneEa)
def describe(s: OnePlusOneEa, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    copy(s.parent, mean)
    for j in range(domain.size):
        std[j] = math.sqrt(s.v.rate * (1.0 - s.v.rate))
    return math.nan, s.v.f_parent
