"""Compiled linear algebra for a covariance matrix C = UᵀU that is kept as its upper triangular Cholesky factor U.

Matrices and the vectors that they act on are padded with zeros to whole blocks of `LANES` floats, so that
every inner loop consists of full SIMD operations along a row.
"""

import math

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.primitives import LANES, load, store


def padded(n: int) -> int:
    """Round a length up to whole blocks."""
    return -(-n // LANES) * LANES


def identity(n: int) -> Matrix:
    width = padded(n)
    matrix = np.zeros((width, width))
    matrix.ravel()[: n * (width + 1) : width + 1] = 1.0
    return matrix


@compiled
def correlate(factor: Matrix, z: Floats, y: Floats) -> None:
    """Set y = Uᵀz, which is N(0, C) for a standard normal z."""
    for j in range(0, len(y), LANES):
        store(y, j, load(y, j) * 0.0)
    # Four rows at a time, so that y is read and written a quarter as often.
    for k in range(0, len(y), 4):
        a = factor[k]
        b = factor[k + 1]
        c = factor[k + 2]
        d = factor[k + 3]
        za = z[k]
        zb = z[k + 1]
        zc = z[k + 2]
        zd = z[k + 3]
        for j in range(k - k % LANES, len(y), LANES):
            first_pair = load(a, j) * za + load(b, j) * zb
            second_pair = load(c, j) * zc + load(d, j) * zd
            store(y, j, load(y, j) + (first_pair + second_pair))


@compiled
def add_multiple(target: Floats, source: Floats, weight: float, first: int) -> None:
    """Add weight · source to `target`, starting at the block that holds index `first`."""
    for j in range(first - first % LANES, len(target), LANES):
        store(target, j, load(target, j) + load(source, j) * weight)


@compiled
def squared_norm(vector: Floats) -> float:
    total = 0.0
    for j in range(len(vector)):
        total += vector[j] * vector[j]
    return total


@compiled
def clear(vector: Floats) -> None:
    for j in range(len(vector)):
        vector[j] = 0.0


@compiled
def set_identity(matrix: Matrix, n: int, times: float) -> None:
    for k in range(n):
        clear(matrix[k])
        matrix[k, k] = times


@compiled
def scale(vector: Floats, by: float) -> None:
    for j in range(0, len(vector), LANES):
        store(vector, j, load(vector, j) * by)


@compiled
def multiply(left: Matrix, n: int, factor: Matrix) -> None:
    """Set factor = left · factor, where both are upper triangular."""
    for k in range(n):
        for j in range(k - k % LANES, len(factor), LANES):
            total = load(factor[k], j) * left[k, k]
            for i in range(k + 1, j + LANES):
                total = total + load(factor[i], j) * left[k, i]
            store(factor[k], j, total)


@compiled
def column_norm(factor: Matrix, j: int) -> float:
    """Return √C_jj, the norm of U's column j."""
    total = 0.0
    for k in range(j + 1):
        total += factor[k, j] * factor[k, j]
    return math.sqrt(total)


@compiled
def rank_one_update(factor: Matrix, n: int, decay: float, rate: float, v: Floats) -> float:
    """Make U the factor of decay·C + rate·vvᵀ in O(n²) (Krause and Igel, 2015), and overwrite v.

    Return the determinant of that matrix divided by that of decay·C.
    """
    root_decay = math.sqrt(decay)
    rate /= decay
    b = 1.0
    for k in range(n):
        row = factor[k]
        pivot = row[k]
        ratio = v[k] / pivot
        grown = b + rate * ratio * ratio
        inverse = root_decay / np.sqrt(grown * b)
        keep = grown * inverse
        mix = rate * ratio * inverse
        first = k - k % LANES
        for j in range(first, len(v), LANES):
            old = load(row, j)
            rest = load(v, j) + old * -ratio
            store(v, j, rest)
            store(row, j, old * keep + rest * mix)
        # Set these two to what exact arithmetic would give.
        v[k] = 0.0
        row[k] = pivot * keep
        b = grown
    return b


@compiled
def cholesky(matrix: Matrix, n: int, factor: Matrix) -> bool:
    """Factorize the upper triangle of `matrix`, and return whether it is positive definite. `factor` stays
    finite.
    """
    for k in range(n):
        row = factor[k]
        first = k - k % LANES
        for j in range(first, len(row), LANES):
            rest = load(matrix[k], j)
            for i in range(k):
                rest = rest + load(factor[i], j) * -factor[i, k]
            store(row, j, rest)
        positive = 0.0 < row[k] < math.inf
        scale = 1.0 / math.sqrt(row[k]) if positive else 0.0
        for j in range(first, n):
            row[j] = row[j] * scale if positive and j >= k else 0.0
        if not positive:
            return False
    return True


@compiled
def least_eigenvalue(factor: Matrix, n: int, probe: Floats, steps: int) -> float:
    """Approach C's least eigenvalue from above, by inverse iteration at O(n²) a step.

    `probe` is a unit vector. It is left nearer to the eigenvector, for the next call.
    """
    estimate = math.inf
    for _ in range(steps):
        for k in range(n):
            solved = probe[k] / factor[k, k]
            add_multiple(probe, factor[k], -solved, k)
            probe[k] = solved
        largest = 0.0
        for k in range(n - 1, -1, -1):
            rest = probe[k]
            for j in range(n - 1, k, -1):
                rest -= factor[k, j] * probe[j]
            probe[k] = rest / factor[k, k]
            largest = max(largest, abs(probe[k]))
        squares = 0.0
        for k in range(n):
            squares += (probe[k] / largest) ** 2
        estimate = 1.0 / (largest * math.sqrt(squares))
        for k in range(n):
            probe[k] *= estimate
    return estimate


def unit_probe(n: int) -> Floats:
    probe = np.zeros(padded(n))
    probe[:n] = max(n, 1) ** -0.5
    return probe
