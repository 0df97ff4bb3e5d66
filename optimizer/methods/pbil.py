"""Population-based incremental learning (Baluja, 1994): move towards each generation's best."""

from optimizer.methods.bit_model import BitModel, bit_model
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start


def begin(domain: Domain, start: Start, options: Options) -> BitModel:
    return bit_model(domain, options, options["population"], against_loser=False)
