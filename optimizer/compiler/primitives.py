"""Operations that compiled code needs and Numba lacks, in plain Python. `intrinsics` has their machine code.

A block is four floats that are loaded, added, scaled and stored as one SIMD value. LLVM vectorizes long loops
by itself, but the rows of a triangular matrix are so short that its checks and scalar remainders would
dominate. On a CPU with narrower registers LLVM splits a block, with the same results.
"""

from optimizer.arrays import Floats

LANES = 4


def load(array: Floats, j: int) -> Floats:
    """Return the block that starts at index j."""
    return array[j : j + LANES].copy()


def store(array: Floats, j: int, block: Floats) -> None:
    """Write a block at index j."""
    array[j : j + LANES] = block


def normal_quantile(probability: float) -> float:
    """Return Φ⁻¹(probability), the inverse of the standard normal distribution function."""
    from scipy.special import ndtri

    return float(ndtri(probability))
