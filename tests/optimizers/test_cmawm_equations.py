"""A generation of the compiled CMA-ES with margin against the `cmaes` package and equations (5) to (10)."""

import cmaes
import numpy as np
import pytest

from optimizer import Real, Space, create
from optimizer.engine.generation import constants


@pytest.mark.parametrize("n", [2, 10, 40])
def test_weights_and_rates_are_the_tutorials(n):
    peer = cmaes.CMA(np.zeros(n), 1.0)
    weights, rates = constants(n, peer.population_size)
    names = {"c_1": "_c1", "c_c": "_cc", "c_sigma": "_c_sigma", "damping": "_d_sigma", "mu_eff": "_mu_eff"}
    assert {ours: rates[ours] for ours in names} == pytest.approx(
        {ours: getattr(peer, name) for ours, name in names.items()}
    )
    np.testing.assert_allclose(weights[weights > 0], peer._weights[peer._weights > 0])
    assert rates["c_1"] + rates["c_mu"] * weights.sum() >= -1e-12  # C does not grow by itself


def test_generations_follow_the_equations():
    n = 7
    optimizer = create("cmawm", Space([Real()] * n), seed=1)
    state = optimizer._run.state
    w, c = constants(n, len(state.weights))
    m, sigma, cov, p_sigma, p_c = np.zeros(n), 1.0, np.eye(n), np.zeros(n), np.zeros(n)
    for generation in range(1, 31):
        xi, values = [], []
        for i in range(len(w)):
            x = optimizer.ask()
            xi.append(state.z[i, :n].copy())
            np.testing.assert_allclose(x, m + sigma * np.linalg.cholesky(cov) @ xi[-1], rtol=1e-7)
            values.append(float(np.arange(1, n + 1) ** 2 @ (x - 5) ** 2))
            optimizer.tell(x, values[-1])
        xi = np.array(xi)[np.argsort(values)]
        y, positive = xi @ np.linalg.cholesky(cov).T, np.maximum(w, 0)
        m = m + sigma * positive @ y
        p_sigma = (1 - c["c_sigma"]) * p_sigma + np.sqrt(
            c["c_sigma"] * (2 - c["c_sigma"]) * c["mu_eff"]
        ) * positive @ xi
        length = np.linalg.norm(p_sigma) / c["expected_norm"]
        h = length / np.sqrt(1 - (1 - c["c_sigma"]) ** (2 * generation)) < 1.4 + 2 / (n + 1)
        p_c = (1 - c["c_c"]) * p_c + h * np.sqrt(c["c_c"] * (2 - c["c_c"]) * c["mu_eff"]) * positive @ y
        w_circle = np.where(w >= 0, w, w * n / (xi**2).sum(axis=1))
        decay = 1 - c["c_mu"] * w.sum() - c["c_1"] + (1 - h) * c["c_1"] * c["c_c"] * (2 - c["c_c"])
        cov = decay * cov + c["c_mu"] * (y.T * w_circle) @ y + c["c_1"] * np.outer(p_c, p_c)
        sigma *= np.exp(c["c_sigma"] / c["damping"] * (length - 1))
    assert state.sigma == pytest.approx(sigma)
