"""A sparse polynomial chaos expansion of a sampled design's response, from which `shares` reads Sobol' indices.

The polynomials are orthonormal over each factor's own values, and terms are chosen by forward selection.
"""

import itertools
import math

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers

_GREATEST_DEGREE = {1: 12, 2: 8, 3: 4}  # of a term, by the number of factors in it
_MAX_TERMS = 150


def candidate_terms(levels: list[Integers]) -> tuple[Floats, NDArray[np.bool_]]:
    """Return each term's value at every setting, and which factors each term involves."""
    polynomials = [_polynomials(level_of) for level_of in levels]
    columns = []
    involves = []
    for size, greatest in _GREATEST_DEGREE.items():
        for factors in itertools.combinations(range(len(levels)), size):
            for degrees in itertools.product(
                *(range(1, min(len(polynomials[f]), greatest + 1)) for f in factors)
            ):
                if sum(degrees) <= greatest:
                    columns.append(
                        np.prod([polynomials[f][d] for f, d in zip(factors, degrees, strict=True)], axis=0)
                    )
                    involves.append([f in factors for f in range(len(levels))])
    return np.column_stack(columns), np.array(involves)


def _polynomials(level_of: Integers) -> Floats:
    """Return orthonormal polynomials in the values' ranks, so that a linear and a log range are treated alike."""
    counts = np.bincount(level_of)
    places = 2 * (np.cumsum(counts) - counts / 2)[level_of] / len(level_of) - 1
    degree = min(len(np.unique(level_of)) - 1, _GREATEST_DEGREE[1])
    return np.linalg.qr(np.polynomial.legendre.legvander(places, degree))[0].T * math.sqrt(len(places))


def select_terms(columns: Floats, y: Floats) -> list[int]:
    """Add the most useful term at a time, and keep as many as the extended BIC prefers."""
    n = len(y)
    centred = columns - columns.mean(axis=0)
    residual = y - y.mean()
    # The squared length of each term's part that the chosen ones do not span, and its product with the residual.
    lengths = (centred**2).sum(axis=0)
    products = residual @ centred
    basis = np.empty((min(n // 3, _MAX_TERMS), n))  # orthonormal, and spanning the chosen terms
    penalty = math.log(n) + math.log(columns.shape[1])
    floor = 1e-12 * (residual @ residual) + 1e-300
    chosen: list[int] = []
    criteria = [n * math.log(residual @ residual + floor)]
    for count in range(len(basis)):
        # A term that the chosen ones nearly span would get a wild coefficient.
        gains = np.where(lengths > 0.2 * n, products**2 / np.maximum(lengths, 1e-12), 0)
        if gains.max() <= floor:
            break
        chosen.append(int(gains.argmax()))
        term = centred[:, chosen[-1]]
        basis[count] = (term - (basis[:count] @ term) @ basis[:count]) / math.sqrt(lengths[chosen[-1]])
        along = basis[count] @ centred
        step = basis[count] @ residual
        residual = residual - step * basis[count]
        lengths -= along**2
        products -= step * along
        criteria.append(n * math.log(residual @ residual + floor) + penalty * len(chosen))
    return chosen[: int(np.argmin(criteria))]
