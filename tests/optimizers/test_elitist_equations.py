"""The compiled (1+1) against Algorithm 2, written plainly with a dense C and the paper's own formulas."""

import numpy as np
import pytest
from scipy.stats import chi2, norm

from optimizer import Binary, Integer, Real, Space, create


def root_chi2(probability):
    return np.sqrt(chi2.ppf(probability, 1))


class Paper:
    def __init__(self, levels, mean, f, scaling, options):
        n = len(levels)
        self.levels, self.m, self.f, self.A, self.options = levels, mean, f, scaling, options
        self.sigma, self.C, self.p_c, self.p_succ = 1.0, np.eye(n), np.zeros(n), 2 / 11

    def encode(self, v):
        return np.array(
            [
                x if z is None else z[np.sum((z[1:] + z[:-1]) / 2 < x)]
                for x, z in zip(v, self.levels, strict=True)
            ]
        )

    def step(self, xi, objective):
        n = len(xi)
        c_c, c_1 = 2 / (n + 2), 2 / (n * n + 6)
        y = np.linalg.cholesky(self.C) @ xi
        v = self.m + self.sigma * self.A * y
        x = self.encode(v)
        f = objective(x)
        success = f < self.f or (f == self.f and self.options.get("ties") != "failure")
        self.p_succ += (success - self.p_succ) / 12
        self.sigma *= np.exp((self.p_succ - 2 / 11) / (1 - 2 / 11) / (1 + n / 2))
        if success:
            h = self.p_succ < 0.44
            self.m, self.f = x if self.options.get("discretize_mean", True) else v, f
            self.p_c = (1 - c_c) * self.p_c + h * np.sqrt(c_c * (2 - c_c)) * y
            self.C = (1 - c_1 + (1 - h) * c_1 * c_c * (2 - c_c)) * self.C + c_1 * np.outer(self.p_c, self.p_c)
        for j, z in enumerate(self.levels):
            if z is not None:
                self.correct_margin(j, (z[1:] + z[:-1]) / 2, alpha=1 / n)
        if all(z is not None for z in self.levels):
            self.sigma, self.A = self.sigma * self.A.min(), self.A / self.A.min()
        return x

    def correct_margin(self, j, midpoints, alpha):
        unit, m = self.sigma * np.sqrt(self.C[j, j]), self.m[j]
        if m <= midpoints[0] or m > midpoints[-1]:
            needed = np.abs(m - midpoints).min() / (unit * root_chi2(1 - 2 * alpha))
            self.A[j] = max(needed, self.A[j]) if self.options.get("edge_margin") == "floor" else needed
            return
        low, up = midpoints[midpoints < m].max(), midpoints[midpoints >= m].min()
        tails = np.array([norm.cdf(low, m, unit * self.A[j]), norm.sf(up, m, unit * self.A[j])])
        p_mid, tails = 1 - tails.sum(), np.maximum(tails, alpha / 2)
        tails += (1 - tails.sum() - p_mid) / (tails.sum() + p_mid - 3 * alpha / 2) * (tails - alpha / 2)
        q_low, q_up = root_chi2(1 - 2 * tails)
        if not self.options.get("discretize_mean", True):
            self.m[j] = (low * q_up + up * q_low) / (q_up + q_low)
        self.A[j] = (up - low) / (unit * (q_up + q_low))


@pytest.mark.parametrize("reals", [3, 0])
@pytest.mark.parametrize(
    "options", [{}, {"ties": "failure"}, {"edge_margin": "floor"}, {"discretize_mean": False}], ids=str
)
def test_every_step_follows_the_equations(reals, options):
    space = Space([Real()] * reals + [Integer(-4, 4)] * 3 + [Binary()] * 3)
    levels = [None] * reals + [np.arange(-4.0, 5)] * 3 + [np.arange(2.0)] * 3
    weights = np.arange(1, len(space) + 1)

    def objective(x):
        return float(weights @ (x - 1) ** 2)

    optimizer = create("elitist-cmawm", space, seed=3, **options)
    state = optimizer._run.state
    first = optimizer.ask()
    paper = Paper(levels, first.copy(), objective(first), state.spread.copy(), options)
    optimizer.tell(first, objective(first))
    for _ in range(120):
        x = optimizer.ask()
        np.testing.assert_allclose(
            x, paper.step(state.z[: len(space)].copy(), objective), rtol=1e-6, atol=1e-9
        )
        optimizer.tell(x, objective(x))
        factor = state.factor[: len(space), : len(space)]
        np.testing.assert_allclose(factor.T @ factor, paper.C, rtol=1e-8, atol=1e-12)
        np.testing.assert_allclose(state.sigma, paper.sigma, rtol=1e-6)
        np.testing.assert_allclose(state.scaling, paper.A, rtol=1e-6)
        np.testing.assert_allclose(state.mean, paper.m, rtol=1e-6, atol=1e-9)
