"""The fitness of the points that `auto` has evaluated, in a compiled hash table with linear probing.

The table has a fixed size. A small space fits whole, so the search can tell when it is exhausted. In a larger
space the table is emptied when it is full. A continuous variable repeats a value only where it is clipped, so
a point is stored only if all its continuous variables lie on a bound.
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

POINTS_PER_VARIABLE = 128  # the capacity for a larger space

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio, for Fibonacci hashing


@struct
class Cache:
    is_active: bool
    fits_space: bool
    capacity: int
    keys: Integers  # zero where a slot is empty
    values: Floats
    count: int = 0
    key: int = 0  # of the point that was last looked up
    slot: int = 0


def begin(domain: Domain, wanted: bool) -> Cache:
    """Make an empty cache. It is inactive if it is not `wanted`, or if no point could ever repeat."""
    has_a_bound = np.isfinite(domain.low) | np.isfinite(domain.high)
    is_active = wanted and bool(has_a_bound[: domain.n_continuous].all())
    fits_space = is_active and domain.points <= SMALL_SPACE
    capacity = 0
    if is_active:
        capacity = int(domain.points) if fits_space else POINTS_PER_VARIABLE * domain.dim
    slots = 1 << (2 * capacity - 1).bit_length()
    return Cache(
        is_active=is_active,
        fits_space=fits_space,
        capacity=capacity,
        keys=np.zeros(slots, np.int64),
        values=np.zeros(slots),
    )


@compiled
def look_up(s: Cache, domain: Domain, point: Floats) -> float:
    """Return a point's fitness, or NaN if the point is new. It also prepares the slot that `store` writes to."""
    s.key = 0
    if not s.is_active:
        return math.nan
    for j in range(domain.n_continuous):
        if domain.low[j] < point[j] < domain.high[j]:
            return math.nan
    key = _key(point)
    slot = _first_slot(s, key)
    while s.keys[slot] != 0 and s.keys[slot] != key:
        slot = (slot + 1) & (len(s.keys) - 1)
    s.key = key
    s.slot = slot
    return s.values[slot] if s.keys[slot] == key else math.nan


@compiled
def store(s: Cache, f: float) -> None:
    """Store the fitness of the point that was last looked up."""
    if s.key == 0 or s.keys[s.slot] == s.key:
        return
    if s.count == s.capacity:
        for slot in range(len(s.keys)):
            s.keys[slot] = 0
        s.count = 0
        s.slot = _first_slot(s, s.key)
    s.keys[s.slot] = s.key
    s.values[s.slot] = f
    s.count += 1


@compiled
def is_exhausted(s: Cache) -> bool:
    return s.fits_space and s.count == s.capacity


@compiled
def draw_new(s: Cache, domain: Domain, rng: Rng, spread: Floats, point: Floats) -> None:
    """Write a random point that is not in the cache. The space must not be exhausted."""
    while True:
        for j in range(domain.n_continuous):
            point[j] = nearest(domain, j, point[j] + spread[j] * (2.0 * uniform(rng) - 1.0))
        for j in range(domain.n_continuous, domain.dim):
            axis = domain.axes[j]
            point[j] = level_coordinate(axis, axis.low + below(rng, axis.high - axis.low + 1))
        if math.isnan(look_up(s, domain, point)):
            return


@compiled
def _first_slot(s: Cache, key: int) -> int:
    return (key >> 32) & (len(s.keys) - 1)


@compiled
def _key(point: Floats) -> Any:
    """Hash a point to an odd 64-bit number. Zero is left to mark an empty slot."""
    key = _GOLDEN
    for j in range(len(point)):
        key ^= np.float64(point[j] + 0.0).view(np.uint64)  # adding zero turns −0 into 0
        # Small whole numbers differ only in their high bits, which a product alone would not mix into the low
        # ones.
        key = (key ^ (key >> np.uint64(32))) * _GOLDEN
    return np.int64(key | np.uint64(1))
