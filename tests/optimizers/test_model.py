"""`auto` with few evaluations."""

import math
import pickle

import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from optimizer import Binary, Categorical, Integer, Real, Space, create, minimize
from optimizer.auto.stages.surrogate.gaussian_process import GaussianProcess, MaternKernel

SPACE = Space([Real(-3, 5), Real(-3, 5), Integer(-9, 20), Categorical([4, 0, 2])])


def bowl(x):
    return float(x @ x / 4)


def typical_best(objective, budget=80, space=SPACE, judge=bowl, **options):
    return np.median([judge(minimize(objective, space, budget, seed=s, options=options).x) for s in range(5)])


def test_the_process_predicts_as_scikit_learns_and_climbs_its_likelihood():
    rng, kernel = np.random.default_rng(0), MaternKernel(3, 3)
    points, new = rng.random((20, 3)), rng.random((5, 3))
    values = np.sin(9 * points[:, :1]) + points[:, 1:2]
    process = GaussianProcess(kernel, points)
    process.fit(values, variances := process.variances(values))
    scale, theirs = math.sqrt(variances[0]), Matern(kernel.lengths, nu=2.5) + WhiteKernel(kernel.noise)
    oracle = GaussianProcessRegressor(theirs, optimizer=None).fit(points, values / scale)
    (means, deviations), (their_means, their_deviations) = process.predict(new), oracle.predict(new, True)
    np.testing.assert_allclose(means[:, 0], scale * their_means, rtol=1e-4)
    np.testing.assert_allclose((deviations[:, 0] / scale) ** 2 + kernel.noise, their_deviations**2, rtol=1e-4)

    before, gradient = (
        np.append(kernel.lengths, kernel.noise),
        oracle.log_marginal_likelihood(theirs.theta, True)[1],
    )
    kernel.learn(points, process.sensitivity(np.ones(1)))
    steps = np.log(np.append(kernel.lengths, kernel.noise) / before) / [0.15, 0.15, 0.15, 0.5]
    np.testing.assert_allclose(steps, gradient / np.sqrt(1 + gradient**2 / 4), rtol=1e-3)


@pytest.mark.parametrize(
    ("n", "budget", "wish", "is_used"),
    [
        (1, 300, "auto", True),
        (1, 1000, "auto", False),
        (5, 4999, "auto", True),
        (5, 5000, "auto", False),
        (40, 10_000, "auto", False),
        (101, 50, "auto", False),
        (5, None, "auto", False),
        (5, None, True, True),
        (5, 10, False, False),
    ],
)
def test_the_budget_and_the_space_decide_unless_the_option_does(n, budget, wish, is_used):
    first = create("auto", [Real(0, 1)] * n, seed=0, budget=budget, model=wish).ask()
    assert (first == 0.5).all() == is_used  # the model starts in the middle


def test_it_is_far_ahead_of_the_one_plus_one_at_first():
    assert 100 * typical_best(bowl) < typical_best(bowl, model=False)


AWKWARD = {
    "nan": lambda x: math.nan if x[0] > 0.9 or x[2] > 4 else bowl(x),
    "infinity": lambda x: math.inf if x[0] > 0.9 or x[2] > 4 else bowl(x),
    "plateau": lambda x: min(bowl(x), 3.0),
    "terraces": lambda x: math.floor(10 * bowl(x)),
    "decades": lambda x: math.exp(min(5 * bowl(x), 700)),
    "huge": lambda x: 1e305 * (bowl(x) - 100),
    "tiny": lambda x: 1e-300 * bowl(x),
    "offset": lambda x: 1e12 + bowl(x),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", AWKWARD)
def test_it_survives_awkward_values(kind):
    assert typical_best(AWKWARD[kind]) < 0.1


def test_it_survives_noise_and_minus_infinity():
    rng = np.random.default_rng(0)
    assert typical_best(lambda x: bowl(x) + 0.1 * rng.normal()) < 0.2
    assert minimize(lambda x: -math.inf if x[2] == 1 else bowl(x), SPACE, 80, seed=0).f == -math.inf


def test_it_tunes_the_reals_beside_hundreds_of_categories():
    def objective(x):
        return (x[0] - 1) ** 2 + (x[1] * 7919 % 500) / 500

    assert typical_best(objective, 100, Space([Real(-3, 9), Categorical(range(500))]), objective) < 0.05


@pytest.mark.parametrize("space", [SPACE, Space([Binary()] * 9), Space([Real(0, 1), Integer(0, 3)])], ids=str)
def test_no_point_is_evaluated_twice(space):
    seen = []
    minimize(lambda x: seen.append(tuple(x)) or bowl(x), space, 150, seed=0)
    assert len(set(seen)) == 150


def test_the_one_plus_one_takes_over_and_the_memory_stays_bounded():
    search, sizes = create("auto", Space([Real(-3, 5)] * 4), seed=0, model=True), []
    for _ in range(4):
        for _ in range(9000):
            search.tell(x := search.ask(), float(np.abs(x).sum()))
        sizes.append(len(pickle.dumps(search)))
    assert search.best_f < 1e-10 and max(sizes[2:]) < 2 * max(sizes[:2])
