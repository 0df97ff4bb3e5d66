"""The small numerical steps, each alone."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from optimizer.compiler.jit import entry_point
from optimizer.engine import linalg
from optimizer.engine.margin import correct_interior
from optimizer.engine.random import fill_normal, seeded


def test_normals_are_normal_to_the_tails():
    draws = np.empty(2_000_000)
    entry_point(fill_normal)(seeded(0), draws)
    assert stats.kstest(draws, "norm").pvalue > 0.01
    assert stats.binomtest(int(np.sum(np.abs(draws) > 3.8)), len(draws), 2 * stats.norm.sf(3.8)).pvalue > 0.01
    assert abs(np.corrcoef(draws[1:], draws[:-1])[0, 1]) < 3e-3


def random_covariance(n, seed):
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.normal(size=(n, n)))[0]
    matrix = np.zeros((linalg.padded(n),) * 2)
    matrix[:n, :n] = basis * np.geomspace(1e-4, 1, n) @ basis.T
    vector = np.zeros(len(matrix))
    vector[:n] = rng.normal(size=n)
    return matrix, vector


@given(st.integers(1, 21), st.integers(0, 999))
def test_factor_operations_agree_with_numpy(n, seed):
    matrix, vector = random_covariance(n, seed)
    factor, product = linalg.identity(n), np.zeros(len(vector))
    assert entry_point(linalg.cholesky)(matrix, n, factor)
    np.testing.assert_allclose(factor[:n, :n], np.linalg.cholesky(matrix[:n, :n]).T, atol=1e-10)

    entry_point(linalg.correlate)(factor, vector, product)
    np.testing.assert_allclose(product, factor.T @ vector, atol=1e-12)
    assert entry_point(linalg.least_eigenvalue)(factor, n, linalg.unit_probe(n), 60) == pytest.approx(
        1e-4, rel=1e-3
    )

    entry_point(linalg.rank_one_update)(factor, n, 0.9, 0.2, vector.copy())
    np.testing.assert_allclose(factor.T @ factor, 0.9 * matrix + 0.2 * np.outer(vector, vector), atol=1e-10)
    assert not np.tril(factor, -1).any()


def test_an_indefinite_matrix_leaves_a_finite_factor():
    factor, matrix = linalg.identity(2), linalg.identity(2)
    matrix[0, 1] = 2.0
    assert not entry_point(linalg.cholesky)(matrix, 2, factor)
    assert np.isfinite(factor).all()


@given(st.floats(-0.499, 0.5), st.floats(1e-6, 5), st.floats(1e-4, 0.33))
def test_the_corrected_interior_leaves_the_margin_on_both_sides(mean, std, alpha):
    mean, std = entry_point(correct_interior)(mean, std, -0.5, 0.5, alpha)
    assert -0.5 < mean <= 0.5
    assert min(stats.norm.cdf(-0.5, mean, std), stats.norm.sf(0.5, mean, std)) >= alpha / 2 * (1 - 1e-6)
