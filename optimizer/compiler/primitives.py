"""What steps need and Numba lacks. This is what each means; `intrinsics` has its machine code.

A block is four floats that are loaded, added, scaled and stored as one SIMD value. The compiler
vectorises long loops by itself, but the rows of a triangular matrix are short, and it would spend
most of each on its checks and its scalar remainder. On a CPU with narrower registers LLVM splits a
block; the results are the same.
"""

from optimizer.arrays import Floats

LANES = 4


def load(array: Floats, j: int) -> Floats:
    return array[j : j + LANES].copy()


def store(array: Floats, j: int, block: Floats) -> None:
    array[j : j + LANES] = block


def normal_quantile(probability: float) -> float:
    """Φ⁻¹"""
    from scipy.special import ndtri

    return float(ndtri(probability))
