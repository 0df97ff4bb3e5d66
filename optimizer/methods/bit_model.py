"""What cGA and PBIL share: a probability for each bit, kept within [α, 1 − α].

After each generation the probabilities move along (winner − reference). The winner is the best
candidate, and the earlier one in a tie. The two methods differ in the reference.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.domain import Domain, Floats, Integers, Record, record
from optimizer.engine import protocol
from optimizer.engine.encoding import clip, copy
from optimizer.engine.jit import implements
from optimizer.engine.order import insert_ranked
from optimizer.engine.random import Rng, uniform
from optimizer.options import Options
from optimizer.stops import Stop


class BitModel(NamedTuple):
    v: Record
    chances: Floats  # that a bit has its higher value
    points: Floats
    values: Floats
    ranking: Integers


def bit_model(domain: Domain, options: Options, population: int, against_loser: bool) -> BitModel:
    return BitModel(
        record(rate=options["learning_rate"], alpha=options["alpha"], against_loser=against_loser, told=0),
        np.full(domain.size, 0.5),
        np.zeros((population, domain.size)),
        np.zeros(population),
        np.zeros(population, np.int64),
    )


@implements(protocol.propose, BitModel)
def propose(s: BitModel, domain: Domain, rng: Rng, point: Floats) -> None:
    for j in range(domain.size):
        low, high = domain.low[j], domain.high[j]
        point[j] = high if uniform(rng) < s.chances[j] else low


@implements(protocol.adopt, BitModel)
def adopt(s: BitModel, domain: Domain, point: Floats, f: float) -> None:
    """The probabilities start at one half, wherever the user starts."""


@implements(protocol.learn, BitModel)
def learn(s: BitModel, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    v = s.v
    s.values[v.told] = f
    copy(point, s.points[v.told])
    insert_ranked(domain, s.values, s.points, s.ranking, v.told)
    v.told = (v.told + 1) % len(s.values)
    if v.told == 0:
        winner, loser = s.points[s.ranking[0]], s.points[s.ranking[-1]]
        for j in range(domain.size):
            won, lost = 1.0 * (winner[j] == domain.high[j]), 1.0 * (loser[j] == domain.high[j])
            moved = s.chances[j] + v.rate * (won - (lost if v.against_loser else s.chances[j]))
            s.chances[j] = clip(moved, v.alpha, 1.0 - v.alpha)
    return Stop.RUNNING


@implements(protocol.describe, BitModel)
def describe(s: BitModel, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    for j in range(domain.size):
        mean[j] = domain.low[j] + s.chances[j] * (domain.high[j] - domain.low[j])
        std[j] = math.sqrt(s.chances[j] * (1.0 - s.chances[j]))
    return math.nan, math.nan
