"""Users' optimizers in Python, and what ours show of their distribution."""

import pickle

import cma
import numpy as np
import pytest

from benchmarks import Problem
from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.trials.trial import Trial
from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, create, minimize
from optimizer.catalog import METHODS as OURS
from optimizer.methods.users import users_method

NAMED = Space(
    {
        "kind": Categorical(["a", "b", "c"]),
        "count": Integer(10, 100, step=5),
        "rate": Real(1e-4, 1, log=True),
        "fixed": Real(2, 2),
        "size": Ordinal([1, 4, 16]),
        "shift": Real(-3, 3),
    }
)
BEST = {"kind": "b", "count": 30, "rate": 0.01, "fixed": 2, "size": 4, "shift": 1}


def bowl(x):
    return (
        (x["kind"] != "b")
        + (x["size"] != 4)
        + (x["count"] - 30) ** 2
        + np.log(x["rate"] / 0.01) ** 2
        + (x["shift"] - 1) ** 2
    )


def sphere(x):
    return float(x @ x)


def traced(problem, method, budget=300):
    run = Trial(
        problem,
        method,
        method.resolve(problem.space, {}),
        seed=2,
        budget=budget,
        target=None,
        trace="thinned",
    )
    run.finish()
    return run.thinned


class Batches:
    def __init__(self, space, seed, size=4, form=list):
        self.ours, self.size, self.form, self.told = create("cmawm", space, seed=seed), size, form, []

    def ask(self):
        self.asked = self.form([self.ours.ask() for _ in range(self.size)])
        return self.asked

    def tell(self, points, values):
        assert points is self.asked
        self.told.append(values)


@pytest.mark.parametrize(
    ("space", "form"), [([Real()] * 4, list), ([Real()] * 4, np.array), ([Real()], list), (NAMED, tuple)]
)
def test_a_generation_is_evaluated_in_turn_and_told_whole(space, form):
    search, values = Batches(space, 0, form=form), iter([5, np.nan, 3, 9, 8, 7, 6, 4, 2, 1])
    result = minimize(lambda x: next(values), space, 10, optimizer=search)
    assert (result.evaluations, result.f) == (10, 1)
    np.testing.assert_array_equal(search.told, [[5, np.nan, 3, 9], [8, 7, 6, 4]])


def pycma(space, x0, seed):
    return cma.CMAEvolutionStrategy(x0, 1.0, {"seed": seed + 1, "verbose": -9})


def test_pycma_runs_as_it_is_and_leaves_traces():
    result = minimize(sphere, [Real()] * 3, optimizer=pycma, x0=[1, 2, 3], seed=0)
    assert result.f < 1e-10 and result.stop_reason == "gave_up"
    trace = traced(Problem(sphere, [Real()] * 3, x_optimum=np.zeros(3)), users_method("mine", pycma), 600)
    assert trace.scalar("sigma")[0] == 1 and max(trace.distance[-1].max(), trace.std[-1].max()) < 1e-2


@pytest.mark.parametrize(
    "problem",
    [Problem(bowl, NAMED, x_optimum=BEST), Problem(lambda x: 1.0, [Real(), Integer(0, 9)], x_optimum=[0, 0])],
)
def test_a_wrapped_optimizer_of_ours_has_the_same_four_traces(problem):
    wrapped = traced(
        problem, users_method("mine", lambda space, seed: create("elitist-cmawm", space, seed=seed)), 60
    )
    assert np.isfinite(wrapped.scalar("f_mean")).all()
    ours = traced(problem, METHODS["elitist-cmawm"], 60)
    ours.scalar("p_succ")[:] = np.nan  # which no attribute of an own optimizer gives
    np.testing.assert_allclose(wrapped.rows, ours.rows, atol=1e-12)


def test_on_a_compiled_problem_the_value_at_any_mean_is_known():
    method = users_method("mine", lambda space, seed: create("cmawm", space, seed=seed))
    assert np.isfinite(traced(FAMILIES["sphere-int"].build(4, 1), method).scalar("f_mean")).all()


def test_attributes_that_mean_something_else_give_no_trace_and_no_error():
    class Odd(Batches):
        mean, sigma, std = 3.0, "large", staticmethod(np.std)

    assert np.isnan(traced(Problem(bowl, NAMED), users_method("mine", Odd), 9).rows[:, 2:4]).all()


def test_options_reach_it_and_a_start_that_it_cannot_take_is_refused():
    assert minimize(sphere, [Real()], 6, optimizer=Batches, options={"size": 3}).evaluations == 6
    with pytest.raises(ValueError, match="Batches has no parameter x0"):
        minimize(sphere, [Real()], optimizer=Batches, x0=[1])


@pytest.mark.parametrize("name", ["elitist-cmawm", "cmawm"])
def test_mean_std_and_covariance_are_those_of_the_points(name):
    space = Space([Integer(-9 * 10**6, 9 * 10**6, step=3), Real(), Real(5, 5), Real(1e-30, 1e30, log=True)])
    search = create(name, space, seed=0, sigma0=0.1)
    for _ in range(98):
        x = search.ask()
        search.tell(x, (x[0] / 3e6 + x[1] + np.log(x[3]) / 20) ** 2)
    mean, std, covariance = search.mean, search.std, search.covariance
    search._run.stop, draws = 3, []  # so that nothing adapts
    for _ in range(4000):
        search.tell(search.ask(), 0.0)
        draws.append(search.ask())
    draws = np.array(draws)
    draws[:, 3], mean[3] = np.log(draws[:, 3]), np.log(mean[3])
    scale = np.where(std > 0, std, 1)
    np.testing.assert_allclose((draws.mean(axis=0) - mean) / scale, 0, atol=0.08)
    np.testing.assert_allclose(
        np.cov(draws.T) / np.outer(scale, scale), covariance / np.outer(scale, scale), atol=0.1
    )


@pytest.mark.parametrize("name", OURS)
def test_every_method_shows_them_and_looking_changes_nothing(name):
    space = Space(dict.fromkeys("abc", Binary())) if OURS[name].binary_only else NAMED
    watched, alone = create(name, space, seed=0), create(name, space, seed=0)
    for step in range(900):
        x = watched.ask()
        assert x == alone.ask()
        for search in (watched, alone):
            search.tell(x, bowl(x) if space is NAMED else sum(x.values()))
        if step % 50 == 0:
            assert list(watched.mean) == list(watched.std) == list(space.names) and isinstance(
                watched.sigma, float
            )
            np.testing.assert_allclose(np.diag(watched.covariance), np.square(list(watched.std.values())))
    if name == "elitist-cmawm":
        assert watched.mean == pytest.approx(BEST, abs=1e-3)


class Counting:
    told = 0

    def ask(self):
        return np.array([float(self.told)])

    def tell(self, x, value):
        self.told += 1


def test_a_search_around_an_existing_object_can_be_pickled():
    search = create(Counting(), [Real(0, 9)])
    search.tell(search.ask(), 1.0)
    assert pickle.loads(pickle.dumps(search)).ask().tolist() == [1.0]
