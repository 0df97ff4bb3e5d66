"""The compact genetic algorithm (Harik et al., 1999): of two candidates, move from loser to winner."""

from optimizer.methods.bit_model import BitModel, bit_model
from optimizer.options import Options
from optimizer.spaces.domain import Domain, Start


def begin(domain: Domain, start: Start, options: Options) -> BitModel:
    return bit_model(domain, options, population=2, against_loser=True)
