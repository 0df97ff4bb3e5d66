"""Compares and ranks candidates by their values, in compiled code.

NaN has become +∞ before a value gets here. A problem whose values do not fit a float (BinVal)
rounds them monotonically and sets `lexical_ties`: of two points with the same rounded value, the
one with the greater first differing coordinate is better. That restores the exact order.
"""

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import compiled
from optimizer.spaces.domain import Domain


@compiled
def better(domain: Domain, f: float, point: Floats, other_f: float, other: Floats) -> bool:
    """Return whether the first point is strictly better than the second."""
    if f == other_f and domain.lexical_ties:
        for j in range(domain.dim):
            if point[j] != other[j]:
                return point[j] > other[j]
    return f < other_f


@compiled
def same(point: Floats, other: Floats) -> bool:
    for j in range(len(point)):  # noqa: SIM110 (Numba compiles no generators)
        if point[j] != other[j]:
            return False
    return True


@compiled
def insert_ranked(domain: Domain, values: Floats, points: Matrix, ranking: Integers, newest: int) -> None:
    """Add candidate `newest` to the ranking of those before it. In a tie the earlier one wins."""
    place = newest
    while place > 0:
        ahead = ranking[place - 1]
        if not better(domain, values[newest], points[newest], values[ahead], points[ahead]):
            break
        ranking[place] = ahead
        place -= 1
    ranking[place] = newest
