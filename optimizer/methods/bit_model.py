"""The model that cGA and PBIL share: a probability for each bit, kept within [α, 1 − α].

After each generation the probabilities move along (winner − reference). The winner is the best candidate, or
the earlier one in a tie. The reference is the worst candidate for cGA, and the probabilities themselves for
PBIL.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import clip, copy
from optimizer.engine.order import insert_ranked
from optimizer.engine.protocol import Distribution
from optimizer.engine.random import Rng, uniform
from optimizer.options import Options
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop


@struct
class BitModel:
    rate: float
    alpha: float
    against_loser: bool
    told: int = 0  # candidates of this generation that have their value
    probabilities: Floats  # that a bit has its higher value
    points: Matrix
    values: Floats
    ranking: Integers


def bit_model(domain: Domain, options: Options, population: int, against_loser: bool) -> BitModel:
    return BitModel(
        rate=options["learning_rate"],
        alpha=options["alpha"],
        against_loser=against_loser,
        probabilities=np.full(domain.dim, 0.5),
        points=np.zeros((population, domain.dim)),
        values=np.zeros(population),
        ranking=np.zeros(population, np.int64),
    )


@compiled
def propose(s: BitModel, domain: Domain, rng: Rng, point: Floats) -> None:
    for j in range(domain.dim):
        low = domain.low[j]
        high = domain.high[j]
        point[j] = high if uniform(rng) < s.probabilities[j] else low


@compiled
def inject(s: BitModel, domain: Domain, point: Floats, f: float) -> None:
    """Ignore the point. The probabilities start at one half, wherever the user starts."""


@compiled
def learn(s: BitModel, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    s.values[s.told] = f
    copy(point, s.points[s.told])
    insert_ranked(domain, s.values, s.points, s.ranking, s.told)
    s.told = (s.told + 1) % len(s.values)
    if s.told == 0:
        winner = s.points[s.ranking[0]]
        loser = s.points[s.ranking[-1]]
        for j in range(domain.dim):
            won = 1.0 * (winner[j] == domain.high[j])
            lost = 1.0 * (loser[j] == domain.high[j])
            moved = s.probabilities[j] + s.rate * (won - (lost if s.against_loser else s.probabilities[j]))
            s.probabilities[j] = clip(moved, s.alpha, 1.0 - s.alpha)
    return Stop.RUNNING


@compiled
def describe(s: BitModel, domain: Domain, out: Distribution) -> None:
    for j in range(domain.dim):
        out.mean[j] = domain.low[j] + s.probabilities[j] * (domain.high[j] - domain.low[j])
        out.std[j] = math.sqrt(s.probabilities[j] * (1.0 - s.probabilities[j]))
