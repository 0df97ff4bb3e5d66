"""The optimizers' random number generator, which runs in compiled code on four words of state.

It is xoshiro256++ (Blackman and Vigna, 2021), with normal numbers by the ziggurat method (Marsaglia and
Tsang, 2000). NumPy's generators cost microseconds to pass into compiled code, and their streams may change
between releases, whereas stored trials must replay exactly.
"""

import hashlib
import math

import numpy as np

from optimizer.arrays import Floats, UInt64s
from optimizer.compiler.jit import compiled, inlined

Rng = UInt64s

_LAYERS = 256
_TAIL = 3.6541528853610088  # where the base layer's tail begins, for 256 layers of equal area


def _layer_edges() -> Floats:
    density = math.exp(-0.5 * _TAIL**2)
    area = _TAIL * density + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / density, _TAIL]
    for _ in range(_LAYERS - 2):
        density += area / edges[-1]
        edges.append(math.sqrt(-2 * math.log(density)))
    return np.array([*edges, 0.0])


_EDGE = _layer_edges()
_DENSITY = np.array([math.exp(-0.5 * edge**2) for edge in _EDGE])


def seeded(seed: int) -> Rng:
    return np.frombuffer(hashlib.sha256(b"%d" % seed).digest(), "<u8").astype(np.uint64)


@inlined
def _rotated(word: np.uint64, by: int) -> np.uint64:
    return (word << np.uint64(by)) | (word >> np.uint64(64 - by))


@inlined
def _word(rng: Rng) -> np.uint64:
    a = rng[0]
    b = rng[1]
    c = rng[2]
    d = rng[3]
    rng[0] = a ^ d ^ b
    rng[1] = b ^ c ^ a
    rng[2] = c ^ a ^ (b << np.uint64(17))
    rng[3] = _rotated(d ^ b, 45)
    return _rotated(a + d, 23) + a


@compiled
def uniform(rng: Rng) -> float:
    """Draw a uniform number in [0, 1)."""
    return float(np.int64(_word(rng) >> np.uint64(11))) * 2.0**-53


@compiled
def below(rng: Rng, count: float) -> float:
    """Draw one of 0, 1, …, count − 1, as a float."""
    return np.floor(uniform(rng) * count)


@compiled
def fill_normal(rng: Rng, out: Floats) -> None:
    for j in range(len(out)):
        out[j] = normal(rng)


@inlined
def normal(rng: Rng) -> float:
    while True:
        word = _word(rng)
        layer = word & np.uint64(_LAYERS - 1)
        x = float(np.int64(word) >> 11) * 2.0**-52 * _EDGE[layer]
        if abs(x) < _EDGE[layer + np.uint64(1)]:
            return x
        x = _outside_core(rng, np.int64(layer), x)
        if not math.isnan(x):
            return x


@compiled
def _outside_core(rng: Rng, layer: np.int64, x: float) -> float:
    """Decide on a draw that may lie above the density curve, as one in seventy does. Return NaN to reject it."""
    if layer > 0:
        height = _DENSITY[layer] + uniform(rng) * (_DENSITY[layer + 1] - _DENSITY[layer])
        return x if height < math.exp(-0.5 * x * x) else math.nan
    while True:
        excess = -math.log(1.0 - uniform(rng)) / _TAIL
        if -2.0 * math.log(1.0 - uniform(rng)) > excess * excess:
            return math.copysign(_TAIL + excess, x)
