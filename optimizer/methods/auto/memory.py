"""The values of points that were evaluated, in a hash table of fixed size.

A small space fits whole, so it can be used up. In a larger one the table is emptied when it is full.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from optimizer.domain import Domain, Floats, Record, record
from optimizer.engine.encoding import level_coordinate
from optimizer.engine.jit import inlined, kernel
from optimizer.engine.random import Rng, below

SMALL_SPACE = 2**14  # points
POINTS_PER_VARIABLE = 128  # what is remembered of a larger space

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


class Memory(NamedTuple):
    v: Record
    keys: NDArray[np.uint64]  # zero where a slot is empty
    values: Floats


def begin(domain: Domain, wanted: bool) -> Memory:
    """With a real variable there are next to no repeats, so nothing is kept."""
    active = wanted and domain.reals == 0
    points = math.prod((domain.axes["high"] - domain.axes["low"] + 1).tolist()) if active else math.inf
    whole = points <= SMALL_SPACE
    capacity = int(points) if whole else POINTS_PER_VARIABLE * domain.size * active
    slots = 1 << (2 * capacity - 1).bit_length()
    v = record(active=active, whole=whole, capacity=capacity, count=0, slot=0, key=np.uint64(0))
    return Memory(v, np.zeros(slots, np.uint64), np.zeros(slots))


@inlined
def recall(s: Memory, point: Floats) -> float:
    """The point's value. If that is NaN the point is new, and `remember` can take its value."""
    if not s.v.active:
        return math.nan
    key, mask = _key(point), len(s.keys) - 1
    slot = np.int64(key >> np.uint64(32)) & mask
    while s.keys[slot] != 0 and s.keys[slot] != key:
        slot = (slot + 1) & mask
    s.v.key, s.v.slot = key, slot
    return s.values[slot] if s.keys[slot] == key else math.nan


@inlined
def remember(s: Memory, f: float) -> None:
    v = s.v
    if not v.active:
        return
    if v.count == v.capacity:
        for slot in range(len(s.keys)):
            s.keys[slot] = 0
        v.count, v.slot = 0, np.int64(v.key >> np.uint64(32)) & (len(s.keys) - 1)
    s.keys[v.slot], s.values[v.slot] = v.key, f
    v.count += 1


@inlined
def used_up(s: Memory) -> bool:
    return s.v.whole and s.v.count == s.v.capacity


@inlined
def draw_new(s: Memory, domain: Domain, rng: Rng, point: Floats) -> None:
    """Any point that is not remembered. The space must not be used up."""
    while True:
        for j in range(domain.size):
            axis = domain.axes[j]
            point[j] = level_coordinate(axis, axis.low + below(rng, axis.high - axis.low + 1))
        if math.isnan(recall(s, point)):
            return


@kernel
def _key(point: Floats) -> np.uint64:
    key = _GOLDEN
    for j in range(len(point)):
        key ^= np.float64(point[j] + 0.0).view(np.uint64)  # adding zero turns −0 into 0
        # Small whole numbers differ in their high bits only, which a product alone would not spread.
        key = (key ^ (key >> np.uint64(32))) * _GOLDEN
    return key | np.uint64(1)
