"""What the default optimizer adds to the promises in test_contract.py and test_awkward_problems.py."""

import itertools
import math
import pickle

import numpy as np
import pytest
from scipy import stats
from trials import outcomes

from benchmarks.catalog import FAMILIES
from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, create, minimize
from optimizer.auto.kernel import relay_of
from optimizer.catalog import AUTO_IDEAS


def median_cost(objective, space, budget=20_000, target=1e-10, **keywords):
    results = [minimize(objective, space, budget, seed=seed, target=target, **keywords) for seed in range(7)]
    assert all(result.success for result in results), results
    return np.median([result.evaluations for result in results])


def visited(objective, space, budget, **keywords):
    points = []
    result = minimize(
        objective, space, budget, seed=0, callback=lambda x, _: points.append(tuple(x)), **keywords
    )
    return points, result


def rugged(x):
    return float(np.sum(x**2 - 10 * np.cos(2.7 * x)))


def test_it_is_the_default():
    space = Space([Real(), Integer(0, 9)])
    assert visited(rugged, space, 50)[0] == visited(rugged, space, 50, optimizer="auto")[0]


@pytest.mark.parametrize(
    "problem", ["sphere-onemax", "ellipsoid-int", "ellipsoid-allint", "leadingones", "binval"]
)
def test_it_needs_fewer_evaluations_than_the_published_method(problem):
    ours, published = (outcomes(15, problem, 20, name) for name in ("auto", "elitist-cmawm"))
    assert all(outcome.success for outcome in ours)
    assert 1.3 * np.median([o.evaluations for o in ours]) < np.median([o.evaluations for o in published])


def test_binval_is_solved_where_its_values_do_not_fit_a_float():
    assert all(outcome.success for outcome in outcomes(5, "binval", 100, "auto", budget=5000))


def test_integers_coupled_to_reals_are_solved_because_they_are_rounded_in_sequence():
    def solved(**options):
        return sum(
            o.success for o in outcomes(20, "ellipsoid-int/rotated", 6, "auto", budget=30_000, **options)
        )

    assert solved() >= 18
    assert solved(without="sequential-rounding") < solved()


def test_a_population_stays_until_it_has_learnt_an_oblique_lattice():
    assert sum(o.success for o in outcomes(10, "ellipsoid-allint/rotated", 4, "auto", budget=8000)) >= 9


def test_populations_get_past_local_optima():
    def rastrigin(x):
        return float(np.sum(x**2 + 10 - 10 * np.cos(2 * np.pi * x)))

    assert median_cost(rastrigin, Space([Real(-4, 6)] * 4), budget=60_000) < 20_000


def test_coordinate_mutations_find_the_best_valley_of_each_variable():
    def valleys(x):
        return float(np.sum((x - 1) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1))))

    def solved(**options):
        space = Space([Real(-5, 5)] * 12)
        return sum(
            minimize(valleys, space, 20_000, seed=s, target=1e-8, options=options).success for s in range(20)
        )

    assert solved() >= 10 > 2 * solved(without="jumps")


@pytest.mark.parametrize("x0", [None, [0, 1, 1, 2]])
@pytest.mark.parametrize(
    "objective", [rugged, lambda x: 0.0, lambda x: math.nan], ids=["rugged", "flat", "nan"]
)
def test_a_small_space_is_used_up_without_a_repeat(objective, x0):
    space = Space([Binary(), Integer(1, 40, log=True), Ordinal([1, 5, 6]), Categorical([2, 7, 3])])
    points, result = visited(objective, space, 10_000, x0=x0)
    assert sorted(points) == list(itertools.product([0, 1], range(1, 41), [1, 5, 6], [2, 3, 7]))
    assert result.stop_reason == "exhausted"


@pytest.mark.parametrize(
    ("variable", "start", "count"), [(Real(0, 0.2, step=0.01), 0.07, 21), (Integer(3, 3), 3, 1)]
)
def test_the_start_counts_as_one_point_of_a_small_space(variable, start, count):
    points, result = visited(rugged, Space([variable]), 100, x0=[start])
    assert (len(points), len(set(points)), result.stop_reason) == (count, count, "exhausted")


def test_a_large_discrete_space_outlasts_the_memory():
    points, result = visited(rugged, Space([Integer(-500, 500)] * 2), 3000)
    assert result.stop_reason == "budget"
    assert len(set(points[:256])) == 256


def test_repeats_are_evaluated_on_request():
    points, result = visited(rugged, Space([Binary()] * 3), 100, options={"skip_repeats": False})
    assert (len(points), len(set(points)), result.stop_reason) == (100, 8, "budget")


@pytest.mark.parametrize("best", [0, 3, 40_000, 10**9])
def test_a_wide_integer_is_not_frozen_by_its_bound(best):
    space = Space([Integer(0, 10**9)] * 3 + [Real(-1, 1)])

    def objective(x):
        return float(np.sum(((x[:3] - [best, 5 * 10**8, 17]) / 1e3) ** 2) + x[3] ** 2)

    assert median_cost(objective, space, x0=[0, 0, 0, 1]) < 3000


def test_one_real_converges_beside_many_bits():
    space = Space([Real(-5, 5)] + [Binary()] * 40)
    assert median_cost(lambda x: (x[0] - x[1:].mean()) ** 2 + 40 - x[1:].sum(), space) < 1500


def test_categoricals_with_many_values_are_solved():
    space = Space([Categorical(range(12))] * 6)
    assert median_cost(lambda x: float(np.sum(x != [3, 11, 0, 7, 7, 5])), space) < 1000


@pytest.mark.parametrize(
    ("objective", "least", "bound"),
    [
        (lambda x: abs(x - np.pi).sum(), 0.0, 4000),
        (lambda x: abs(x - np.pi).max(), 0.0, 4000),
        (lambda x: 1e6 + 100 * max((x - 4) @ (x - 4) - 8, 0) + x.sum(), 1e6 + 24, 4000),
        (lambda x: x.sum() if (x - 4) @ (x - 4) < 32 and x.all() else math.nan, 16.0, 4000),
        # Over 40 seeds its median is 4,400 evaluations, and its upper quartile 6,200.
        (lambda x: np.sum(x + 1e-4 / x) if x.all() else math.inf, 0.16, 7000),
    ],
    ids=["kinks", "minimax", "penalty", "edge", "barrier"],
)
def test_populations_take_over_where_a_local_search_stagnates(objective, least, bound):
    assert median_cost(objective, Space([Real(0, 10)] * 8), target=least + 1e-6) < bound


def test_a_slow_local_search_on_a_smooth_function_goes_on():
    without = outcomes(3, "ellipsoid-onemax", 30, "auto", without="polish")
    assert [one.best_f for one in outcomes(3, "ellipsoid-onemax", 30, "auto")] == [
        one.best_f for one in without
    ]


def test_populations_that_find_no_value_come_back_to_where_there_are_some():
    def island(x):
        z = x - 7
        return z @ z + np.sum(1 - np.cos(2 * np.pi * z)) if abs(z).max() < 2.5 else math.nan

    space, start = Space([Real(0, 1000)] * 3), [9, 9, 9]
    assert all(minimize(island, space, 10_000, seed=seed, x0=start, target=1e-8).success for seed in range(5))


def test_terraces_are_descended():
    space = Space([Real(-50, 50)] * 5)
    assert median_cost(lambda x: float(np.sum(np.round(x - 31) ** 2)), space) < 1000


def test_a_start_deep_in_nan_is_escaped():
    def objective(x):
        return math.nan if x[0] > -7 else float(np.sum((x + 8) ** 2))

    assert median_cost(objective, Space([Real(-10, 10)] * 3), x0=[10, 0, 0]) < 2000


@pytest.mark.parametrize("real", [Real(-3, 4), Integer(-30, 40)], ids=["mixed", "discrete"])
def test_it_pickles_exactly_in_every_phase(real):
    space = Space([Integer(-9, 9), real, Categorical([1, 2, 3]), Integer(1, 99, log=True)])
    steady, paused, phases = create("auto", space, seed=1), create("auto", space, seed=1), set()
    for step in range(1500):
        if step % 37 == 0:
            paused = pickle.loads(pickle.dumps(paused))
            phases.add(type(relay_of(paused._run.state).stage).__name__)
        x, same_x = steady.ask(), paused.ask()
        np.testing.assert_array_equal(x, same_x)
        steady.tell(x, rugged(x))
        paused.tell(same_x, rugged(x))
    assert phases - {"QuasiNewton"} == {"OnePlusOne", "Ipop", "CoordinateMutation"}


def test_every_discrete_variable_keeps_changing_while_the_reals_converge():
    space = Space([Real(), Real(), Binary(), Integer(0, 50), Integer(-9, 9), Categorical([0, 1, 2, 3])])
    points, _ = visited(lambda x: float(x @ x), space, 600)
    changes = np.count_nonzero(points[200:], axis=0)[2:]
    assert (changes >= stats.binom.ppf(1e-4, 400, 0.5 / 6)).all()


def run_without(idea, budget):
    problem = FAMILIES["ellipsoid-int/rotated"].build(6, 1)
    return visited(problem.objective, problem.space, budget, options={"without": idea})[0]


@pytest.mark.parametrize("idea", AUTO_IDEAS)
def test_each_ablation_changes_the_run(idea):
    assert run_without("nothing", 6000) != run_without(idea, 6000)


def test_an_idea_that_was_dropped_is_still_accepted():
    assert run_without("nothing", 6000) == run_without("fast-scales", 6000)
