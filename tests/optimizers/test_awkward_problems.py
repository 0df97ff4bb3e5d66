"""Spaces and objectives of the kinds that have broken other libraries."""

import math
import pickle

import numpy as np
import pytest

from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, create, minimize
from optimizer.catalog import METHODS

SEEDS = range(5)


@pytest.fixture(params=[name for name, method in METHODS.items() if not method.binary_only])
def name(request):
    return request.param


def costs(name, space, objective, budget=20_000, target=1e-10, **keywords):
    results = [
        minimize(objective, space, budget, optimizer=name, seed=s, target=target, **keywords) for s in SEEDS
    ]
    assert all(result.success for result in results), results
    return np.median([result.evaluations for result in results])


def test_a_huge_integer_range_is_solved_with_a_small_state(name):
    space = Space([Integer(0, 10**12)])
    assert costs(name, space, lambda x: abs(x[0] - 123_456_789_012), target=0) < 3000
    assert len(pickle.dumps(create(name, space, seed=0))) < 20_000


@pytest.mark.parametrize("n", [1, 2])
@pytest.mark.parametrize(
    ("variable", "best"),
    [
        (Real(), 3.3),
        (Real(-1, 4), 3.3),
        (Real(1e-6, 10, log=True), 0.01),
        (Real(0, 1, step=0.05), 0.35),
        (Integer(-20, 20), 7),
        (Integer(1, 10**6, log=True), 777),
        (Binary(), 1),
        (Ordinal([1, 2, 4, 64, 100]), 2),
        (Categorical([5, 1, 9, 3]), 9),
    ],
    ids=repr,
)
def test_one_or_two_variables_of_each_kind_are_solved(name, variable, best, n):
    assert costs(name, Space([variable] * n), lambda x: float(((x - best) ** 2).sum())) < 3000


def test_the_spread_follows_each_range(name):
    space = Space([Real(0, 1e-6), Real(0, 1e6)])
    assert costs(name, space, lambda x: (x[0] * 1e6 - 0.3) ** 2 + (x[1] / 1e6 - 0.8) ** 2) < 600


@pytest.mark.parametrize(
    "optimum", [[0] * 8, [0] * 4 + [2] * 4, [-1] * 4 + [2] * 4], ids=["corner", "face", "beyond"]
)
def test_an_optimum_on_a_bound_is_found_as_quickly_as_one_inside(name, optimum):
    def distance_to(centre):
        least = float((np.minimum(centre, 0) ** 2).sum())

        def objective(x):
            assert (x >= 0).all() and (x <= 5).all()
            return float(((x - centre) ** 2).sum()) - least

        return objective

    space = Space([Real(0, 5)] * 8)
    on_bound, inside = (costs(name, space, distance_to(np.array(centre))) for centre in (optimum, [2] * 8))
    # A fold changes the curvature near a bound, which cmawm has to learn.
    assert on_bound <= (1.6 if name == "cmawm" else 1.1) * inside


def test_a_start_on_a_corner_is_left(name):
    assert costs(name, Space([Real(0, 1)] * 6), lambda x: float(((x - 0.3) ** 2).sum()), x0=[1] * 6) < 3000


def test_a_step_size_far_wider_than_the_box_converges(name):
    def objective(x):
        assert (x >= 0).all() and (x <= 1).all()
        return float(((x - 0.03) ** 2).sum())

    assert costs(name, Space([Real(0, 1)] * 6), objective, options={"sigma0": 100}) < 4000


def test_an_unbounded_linear_objective_does_not_overflow(name):
    result = minimize(lambda x: x[0] + x[1], Space([Real(), Real()]), 50_000, optimizer=name, seed=0)
    assert -math.inf < result.f < -1e6
    assert np.isfinite(result.x).all()


def test_a_sphere_without_a_target_keeps_its_best_point(name):
    result = minimize(lambda x: float(x @ x), Space([Real()] * 3), 20_000, optimizer=name, seed=0)
    assert result.f < 1e-12
    assert result.stop_reason in {"converged", "budget"}


def test_a_categorical_is_not_ordered(name):
    """The best value's neighbours in the list are the worst."""
    penalty = dict(zip("abcdefg", [1, 2, 9, 0, 9, 2, 1], strict=True))
    space = Space({"x": Real(-1, 1), "kind": Categorical(list(penalty)), "y": Real(-1, 1)})
    start = {"x": 0.5, "kind": "a", "y": 0.5}
    assert costs(name, space, lambda p: penalty[p["kind"]] + p["x"] ** 2 + p["y"] ** 2, x0=start) < 3000


@pytest.mark.parametrize(
    ("method", "options"),
    [("auto", {}), ("cmawm", {}), ("elitist-cmawm", {}), ("elitist-cmawm", {"ties": "failure"})],
)
def test_a_start_deep_in_nan_is_escaped(method, options):
    def objective(x):
        return math.nan if x[0] > -3 else float(((x + 5) ** 2).sum())

    assert costs(method, Space([Real(-10, 10)] * 3), objective, x0=[8, 0, 0], options=options) < 5000


def test_a_start_is_evaluated_to_the_bit(name):
    space = Space({"a": Real(0, 1, step=0.01), "b": Real(1e-5, 1, log=True), "c": Integer(1, 999, log=True)})
    start = {"a": 0.57, "b": 0.003, "c": 77}
    result = minimize(lambda x: x != start, space, 50, optimizer=name, seed=0, x0=start)
    assert result.history[0] == 0 and result.x == start
