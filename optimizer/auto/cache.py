"""The fitness of the points that `auto` has evaluated, in a compiled hash table with linear probing.

The table has a fixed size. A space of at most `SMALL_SPACE` points fits entirely, so the search can tell when
it is exhausted. In a larger space the table is emptied when it is full. A continuous variable repeats a value
only where it is clipped, so a point is stored only if all its continuous variables lie on a bound.

Points are identified by a 63-bit hash alone, whose collisions are too rare to matter. A fitness is never NaN,
so NaN can stand for a point that is not in the cache.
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

POINTS_PER_VARIABLE = 128  # in a larger space, the capacity is this times the number of variables

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, for Fibonacci hashing


@struct
class Cache:
    is_active: bool
    holds_whole_space: bool
    capacity: int
    keys: Integers  # zero where a slot is empty
    values: Floats
    count: int = 0
    key: int = 0  # of the point that was last looked up, or 0 if that point cannot be cached
    slot: int = 0  # where that point is, or would go


def begin(domain: Domain, wanted: bool) -> Cache:
    """Make an empty cache. It is inactive if it is not `wanted`, or if no point could ever repeat."""
    has_a_bound = np.isfinite(domain.low) | np.isfinite(domain.high)
    is_active = wanted and bool(has_a_bound[: domain.n_continuous].all())
    holds_whole_space = is_active and domain.points <= SMALL_SPACE
    capacity = 0
    if is_active:
        capacity = int(domain.points) if holds_whole_space else POINTS_PER_VARIABLE * domain.dim
    slots = 1 << (2 * capacity - 1).bit_length()  # a power of two, which keeps the table at most half full
    return Cache(
        is_active=is_active,
        holds_whole_space=holds_whole_space,
        capacity=capacity,
        keys=np.zeros(slots, np.int64),
        values=np.zeros(slots),
    )


@compiled
def look_up(cache: Cache, domain: Domain, point: Floats) -> float:
    """Return a point's fitness, or NaN if the point is new. It also prepares the slot that `store` writes to."""
    cache.key = 0
    if not cache.is_active:
        return math.nan
    for j in range(domain.n_continuous):
        if domain.low[j] < point[j] < domain.high[j]:
            return math.nan
    key = _key(point)
    slot = _first_slot(cache, key)
    while cache.keys[slot] != 0 and cache.keys[slot] != key:
        slot = (slot + 1) & (len(cache.keys) - 1)
    cache.key = key
    cache.slot = slot
    return cache.values[slot] if cache.keys[slot] == key else math.nan


@compiled
def store(cache: Cache, f: float) -> None:
    """Store the fitness of the point that was last looked up, unless it is there or cannot be cached.

    A full table is emptied first.
    """
    if cache.key == 0 or cache.keys[cache.slot] == cache.key:
        return
    if cache.count == cache.capacity:
        for slot in range(len(cache.keys)):
            cache.keys[slot] = 0
        cache.count = 0
        cache.slot = _first_slot(cache, cache.key)
    cache.keys[cache.slot] = cache.key
    cache.values[cache.slot] = f
    cache.count += 1


@compiled
def is_exhausted(cache: Cache) -> bool:
    return cache.holds_whole_space and cache.count == cache.capacity


@compiled
def draw_new(cache: Cache, domain: Domain, rng: Rng, spread: Floats, point: Floats) -> None:
    """Change `point` at random until it is not in the cache. The space must not be exhausted.

    Each try moves the continuous variables by up to their spreads, and draws the discrete ones anew.
    """
    while True:
        for j in range(domain.n_continuous):
            point[j] = nearest(domain, j, point[j] + spread[j] * (2.0 * uniform(rng) - 1.0))
        for j in range(domain.n_continuous, domain.dim):
            axis = domain.axes[j]
            point[j] = level_coordinate(axis, axis.low + below(rng, axis.high - axis.low + 1))
        if math.isnan(look_up(cache, domain, point)):
            return


@compiled
def _first_slot(cache: Cache, key: int) -> int:
    return (key >> 32) & (len(cache.keys) - 1)


@compiled
def _key(point: Floats) -> Any:  # an np.int64, which Numba treats as an int
    """Hash a point to an odd 64-bit number. Zero is left to mark an empty slot."""
    key = _GOLDEN
    for j in range(len(point)):
        key ^= np.float64(point[j] + 0.0).view(np.uint64)  # adding zero turns −0 into 0
        # As float64, small integers differ only in their high bits, which a product alone would not mix into
        # the low ones.
        key = (key ^ (key >> np.uint64(32))) * _GOLDEN
    return np.int64(key | np.uint64(1))
