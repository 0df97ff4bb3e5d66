"""What every optimizer promises."""

import math
import pickle

import numpy as np
import pytest

from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, create, minimize
from optimizer.catalog import METHODS
from optimizer.spaces.space import codec_of

BITS = Space([Binary()] * 12)
MIXED = Space([Integer(-5, 5), Real(-2, 3), Binary(), Categorical([4, 0, 9]), Real(), Ordinal([0, 1, 10])])


@pytest.fixture(params=METHODS)
def name(request):
    return request.param


@pytest.fixture
def space(name):
    return BITS if METHODS[name].binary_only else MIXED


def sphere(x):
    return float(x @ x)


def steps(optimizer, count):
    points = []
    for _ in range(count):
        points.append(x := optimizer.ask())
        optimizer.tell(x, sphere(x))
    return np.array(points)


def test_it_solves_a_simple_problem(name, space):
    result = minimize(sphere, space, 20_000, optimizer=name, seed=0, target=1e-10)
    assert (result.success, result.stop_reason) == (True, "target")
    assert sphere(result.x) == result.f == result.history[-1] < result.history[-2]


@pytest.mark.parametrize("budget", [1, 2, 7, 31])
def test_the_budget_is_never_exceeded(name, space, budget):
    calls = []
    result = minimize(lambda x: calls.append(x) or sphere(x), space, budget, optimizer=name, seed=0)
    assert len(calls) == result.evaluations == len(result.history) == budget
    assert (result.success, result.stop_reason) == (False, "budget")


def test_a_seed_fixes_the_run_and_touches_no_global_state(name, space):
    before = pickle.dumps(np.random.get_state())
    first, second = create(name, space, seed=0), create(name, space, seed=0)
    interleaved = [(steps(first, 1), steps(second, 1)) for _ in range(60)]
    alone = steps(create(name, space, seed=0), 60)
    for points in zip(*interleaved, strict=True):
        np.testing.assert_array_equal(np.concatenate(points), alone)
    assert not np.array_equal(alone, steps(create(name, space, seed=1), 60))
    assert pickle.dumps(np.random.get_state()) == before


@pytest.mark.parametrize("protocol", [4, 5])
def test_a_pickled_optimizer_carries_on_exactly(name, space, protocol):
    paused = create(name, space, seed=2)
    steps(paused, 50)
    x = paused.ask()
    resumed = pickle.loads(pickle.dumps(paused, protocol))
    resumed.tell(x, sphere(x))
    np.testing.assert_array_equal(steps(resumed, 49), steps(create(name, space, seed=2), 100)[51:])
    assert (paused.evaluations, resumed.evaluations) == (50, 100)


def test_minimize_and_ask_tell_are_one_algorithm(name, space):
    seen = []
    minimize(lambda x: seen.append(x) or sphere(x), space, 80, optimizer=name, seed=5)
    np.testing.assert_array_equal(seen, steps(create(name, space, seed=5, budget=80), 80))


def test_an_objective_may_overwrite_its_argument(name, space):
    def vandal(x):
        value = sphere(x)
        x[:] = math.nan
        return value

    spoilt, clean = (minimize(f, space, 200, optimizer=name, seed=0) for f in (vandal, sphere))
    np.testing.assert_array_equal(spoilt.x, clean.x)
    np.testing.assert_array_equal(spoilt.history, clean.history)


def test_the_start_is_evaluated_first(name, space):
    result = minimize(sphere, space, 30, optimizer=name, seed=0, x0=np.zeros(len(space)))
    assert result.history[0] == result.f == 0


def test_nan_ranks_worst_and_never_freezes_the_run(name, space):
    calls = iter(range(10**9))

    def half_nan(x):
        return math.nan if next(calls) == 0 or x[0] > 0 else sphere(x)

    assert minimize(half_nan, space, 30_000, optimizer=name, seed=0, target=1e-8).success


@pytest.mark.parametrize("value", [math.inf, math.nan, 1.0])
def test_a_flat_objective_gets_finite_points_and_a_named_stop(name, space, value):
    def flat(x):
        assert np.isfinite(x).all()
        return value

    result = minimize(flat, space, 20_000, optimizer=name, seed=0, target=0)
    assert not result.success
    assert result.stop_reason in {"budget", "diverged", "converged", "ill_conditioned", "exhausted"}
    assert result.x is not None


def test_points_stay_legal_after_the_optimizer_has_stopped(name, space):
    for point in steps(create(name, space, seed=0), 20_000)[-50:]:
        assert len(codec_of(space).numbers(point)) == len(space)


def test_fixed_variables_are_held_and_left_out_of_n(name):
    space = Space([Integer(3, 3), *[Binary()] * 5, Real(0.5, 0.5)])
    points = steps(create(name, space, seed=0), 25)
    assert space.dim == 5
    assert (points[:, 0] == 3).all() and (points[:, -1] == 0.5).all()
    np.testing.assert_array_equal(points[:, 1:-1], steps(create(name, Space([Binary()] * 5), seed=0), 25))


def test_a_space_with_every_variable_fixed_takes_one_evaluation(name):
    result = minimize(
        lambda x: x["a"], Space({"a": Integer(2, 2), "b": Categorical(["only"])}), 50, optimizer=name
    )
    assert (result.evaluations, result.x, result.stop_reason) == (1, {"a": 2, "b": "only"}, "exhausted")


@pytest.mark.parametrize("binary_method", [name for name, method in METHODS.items() if method.binary_only])
def test_binary_methods_refuse_other_spaces(binary_method):
    with pytest.raises(ValueError, match="binary variables only"):
        create(binary_method, MIXED)
