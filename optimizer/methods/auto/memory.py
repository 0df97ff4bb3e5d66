"""The values of points that were evaluated, in a hash table of fixed size.

A small space fits whole, so it can be used up. In a larger one the table is emptied when it is full.
A real repeats only where it is clipped, so a point is kept only if every real is on a bound.
"""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats, Integers
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import level_coordinate, nearest
from optimizer.engine.random import Rng, below, uniform
from optimizer.spaces.domain import SMALL_SPACE, Domain

POINTS_PER_VARIABLE = 128  # what is remembered of a larger space

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio


@struct
class Memory:
    active: bool
    whole: bool  # the space fits
    capacity: int
    keys: Integers  # zero where a slot is empty
    values: Floats
    count: int = 0
    key: int = 0  # of the point that was last recalled
    slot: int = 0


def begin(domain: Domain, wanted: bool) -> Memory:
    active = wanted and (
        domain.reals == 0 or bool(np.isfinite([domain.low, domain.high])[:, : domain.reals].any(0).all())
    )
    whole = active and domain.points <= SMALL_SPACE
    capacity = int(domain.points) if whole else POINTS_PER_VARIABLE * domain.size * active
    slots = 1 << (2 * capacity - 1).bit_length()
    return Memory(
        active=active, whole=whole, capacity=capacity, keys=np.zeros(slots, np.int64), values=np.zeros(slots)
    )


@compiled
def recall(s: Memory, domain: Domain, point: Floats) -> float:
    """The point's value. If that is NaN the point is new, and `remember` can take its value."""
    s.key = 0
    if not s.active:
        return math.nan
    for j in range(domain.reals):
        if domain.low[j] < point[j] < domain.high[j]:
            return math.nan
    key = _key(point)
    slot = _first_slot(s, key)
    while s.keys[slot] != 0 and s.keys[slot] != key:
        slot = (slot + 1) & (len(s.keys) - 1)
    s.key, s.slot = key, slot
    return s.values[slot] if s.keys[slot] == key else math.nan


@compiled
def remember(s: Memory, f: float) -> None:
    if s.key == 0 or s.keys[s.slot] == s.key:
        return
    if s.count == s.capacity:
        for slot in range(len(s.keys)):
            s.keys[slot] = 0
        s.count, s.slot = 0, _first_slot(s, s.key)
    s.keys[s.slot], s.values[s.slot] = s.key, f
    s.count += 1


@compiled
def used_up(s: Memory) -> bool:
    return s.whole and s.count == s.capacity


@compiled
def draw_new(s: Memory, domain: Domain, rng: Rng, spread: Floats, point: Floats) -> None:
    """Any point that is not remembered. The space must not be used up."""
    while True:
        for j in range(domain.reals):
            point[j] = nearest(domain, j, point[j] + spread[j] * (2.0 * uniform(rng) - 1.0))
        for j in range(domain.reals, domain.size):
            axis = domain.axes[j]
            point[j] = level_coordinate(axis, axis.low + below(rng, axis.high - axis.low + 1))
        if math.isnan(recall(s, domain, point)):
            return


@compiled
def _first_slot(s: Memory, key: int) -> int:
    return (key >> 32) & (len(s.keys) - 1)


@compiled
def _key(point: Floats) -> Any:
    key = _GOLDEN
    for j in range(len(point)):
        key ^= np.float64(point[j] + 0.0).view(np.uint64)  # adding zero turns −0 into 0
        # Small whole numbers differ in their high bits only, which a product alone would not spread.
        key = (key ^ (key >> np.uint64(32))) * _GOLDEN
    return np.int64(key | np.uint64(1))
