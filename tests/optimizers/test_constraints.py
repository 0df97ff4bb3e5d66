"""What every method promises under constraints, and what `auto` and the active handling add."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

from benchmarks.catalog import METHODS
from optimizer import Binary, Categorical, Integer, Real, Space, create, minimize
from optimizer.ask_tell import checked_setting
from optimizer.auto.stages.sqp import quadratic_program
from optimizer.driver import search
from optimizer.engine.ranking import NONE, Ranking

BITS = Space([Binary()] * 8)
MIXED = Space([Real(-3, 3), Real(-3, 3), Integer(-3, 3), Binary()])
OURS = ["auto", "elitist-cmawm", "active", "cmawm", "one-plus-one-ea", "cga", "pbil"]
OTHERS = ["random", "pycma", "pycma-lq", "cmaes-cmawm", "cmaes-catcmawm", "scipy-de", "optuna-tpe"]


def sphere(x):
    return float(x @ x)


def at_least_three(x):
    """Broken in the middle of either space."""
    return [3 - x.sum(), x[0] - 2]


class Case:
    def __init__(self, name, monkeypatch):
        self.method = METHODS["elitist-cmawm" if name == "active" else name]
        self.options = {"constraint_handling": "active"} if name == "active" else {}
        self.space = BITS if self.method.binary_only else MIXED
        self.budget = 60 if name in ("optuna-tpe", "pycma-lq") else 400
        monkeypatch.setattr("optimizer.minimizing.as_method", lambda _: self.method)

    def run(self, objective, budget=None, **keywords):
        return minimize(
            objective, self.space, budget or self.budget, seed=0, options=self.options, **keywords
        )


@pytest.fixture(params=OURS + OTHERS)
def case(request, monkeypatch):
    return Case(request.param, monkeypatch)


@pytest.fixture(params=OURS)
def ours(request, monkeypatch):
    return Case(request.param, monkeypatch)


def test_the_best_point_is_the_best_feasible_one(case):
    seen = []
    result = case.run(lambda x: seen.append(x) or (sphere(x), at_least_three(x)))
    values = [sphere(x) if max(at_least_three(x)) <= 0 else math.inf for x in seen]
    assert result.feasible and result.f == sphere(result.x) == min(values) > min(map(sphere, seen))
    np.testing.assert_array_equal(result.history, np.minimum.accumulate(values))


def test_the_objective_never_sees_a_point_that_breaks_a_known_constraint(case):
    seen = []
    result = case.run(
        lambda x: seen.append(x) or sphere(x), 40, constraints=at_least_three, x0=np.zeros(len(case.space))
    )
    assert result.feasible and len(seen) == result.evaluations == 40
    assert all(max(at_least_three(x)) <= 0 for x in seen)


def test_without_a_feasible_point_the_least_violating_one_is_no_success(case):
    seen = []
    result = case.run(lambda x: seen.append(x) or (-sphere(x), [1 + sphere(x), -1]), 50, target=0)
    assert not (result.feasible or result.success)
    assert sphere(result.x) == min(map(sphere, seen)) == -result.f
    assert np.isinf(result.history).all()


def test_known_constraints_that_nothing_meets_end_the_run(ours, monkeypatch):
    monkeypatch.setattr(search, "_MAX_CHECKS", 500)
    result = ours.run(pytest.fail, constraints=lambda x: [1 + sphere(x)])
    assert (result.stop_reason, result.evaluations, result.feasible) == ("infeasible", 0, False)
    assert sphere(result.x) < 0.1


def test_an_earlier_point_that_breaks_a_known_constraint_changes_nothing(ours, monkeypatch):
    monkeypatch.setattr(search, "_MAX_CHECKS", 500)
    known = [(np.zeros(len(ours.space)), 0.0)]
    result = ours.run(sphere, 40, constraints=at_least_three, known=known)
    assert result.feasible and result.evaluations == 40
    assert (
        ours.run(pytest.fail, constraints=lambda x: [1 + sphere(x)], known=known).stop_reason == "infeasible"
    )


def test_the_time_limit_ends_the_search_for_a_feasible_point(ours):
    result = ours.run(pytest.fail, constraints=lambda x: [1 + sphere(x)], time_limit=1e-9)
    assert (result.stop_reason, result.feasible) == ("time_limit", False)


ANSWERS = {
    "tiny": lambda g: [1e-200 * g[0], 1e150 * g[1]],
    "huge": lambda g: [1e200 * g[0], 1e-150 * g[1]],
    "yes or no": lambda g: [bool(value > 0) for value in g],
    "nan": lambda g: [math.nan if value > 0 else value for value in g],
    "dict": lambda g: dict(zip("ab", g, strict=True)),
}


@pytest.mark.parametrize("kind", ["measured", "known"])
@pytest.mark.parametrize("answer", ANSWERS)
def test_constraints_of_any_form_lead_near_the_optimum(ours, answer, kind):
    def constraints(x):
        return ANSWERS[answer](at_least_three(x))

    target = 3 if ours.space is BITS else 2.6  # the least is 2.5
    if kind == "known":
        result = ours.run(sphere, 5000, constraints=constraints, target=target)
    else:
        result = ours.run(lambda x: (sphere(x), constraints(x)), 5000, target=target)
    # The published methods do not restart, and may settle on another lattice point.
    assert result.success or (ours.method.name.endswith("cmawm") and result.f < 5)
    assert result.feasible and max(at_least_three(result.x)) <= 0


def test_constraints_that_always_hold_leave_a_published_method_as_it_is(ours):
    if ours.method.name != "auto":
        np.testing.assert_array_equal(ours.run(lambda x: (sphere(x), [-1])).history, ours.run(sphere).history)


def test_maximizing_keeps_the_constraints_sign():
    result = minimize(lambda x: (x[0], [x[0] - 1]), Space([Real(-3, 3)]), 100, seed=0, maximize=True)
    assert result.feasible and 1 - 1e-6 < result.f <= 1


def test_known_constraints_may_fail_with_a_bare_nan():
    result = minimize(
        sphere, MIXED, 300, seed=0, constraints=lambda x: at_least_three(x) if x[1] > 0 else math.nan
    )
    assert result.feasible and result.f < 2.6


def test_a_failure_may_come_without_constraints():
    def objective(x):
        return math.nan if x[1] <= 0 else (sphere(x), at_least_three(x))

    assert minimize(objective, MIXED, 2000, seed=0, target=2.5 + 1e-6).success


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"objective": lambda x: (0.0, [0] * int(x[2] + 4))}, "returned . constraints, and . before"),
        ({"objective": lambda x: (0.0, ["no"])}, "list of numbers"),
        ({"objective": sphere, "constraints": [sphere]}, "one function that returns a list"),
        ({"objective": sphere, "constraints": lambda x: None}, "list of numbers"),
    ],
)
def test_bad_constraints_are_named(keywords, message):
    with pytest.raises(ValueError, match=message):
        minimize(space=MIXED, budget=50, seed=0, **keywords)


@given(st.lists(st.tuples(st.floats(), st.floats(), st.floats()), min_size=2, max_size=8))
def test_every_feasible_point_ranks_before_every_other(rows):
    ranking = Ranking()
    judged = [ranking.judge(f, NONE, ranking.read((f, g))[1]) for f, *g in rows]
    feasible = [e for e, (_, *g) in zip(judged, rows, strict=True) if all(value <= 0 for value in g)]
    assert feasible == [e for e in judged if e.violation == 0]
    assert all(one < other for one in feasible for other in judged if other.violation != 0)
    assert all(one <= other for one in feasible for other in feasible if one.value < other.value)


@settings(max_examples=20)
@given(st.integers(0, 999), st.integers(1, 5), st.integers(0, 6))
def test_a_step_is_the_one_that_scipy_finds(seed, n, count):
    rng = np.random.default_rng(seed)
    c, root, normals = rng.normal(size=n), rng.normal(size=(n, n)), rng.normal(size=(count, n))
    curvature, values = root @ root.T + np.eye(n), -normals @ rng.uniform(-0.5, 0.5, n) - 0.1
    limits = {"type": "ineq", "fun": lambda d: np.append(-(normals @ d + values), 1)}
    theirs = optimize.minimize(
        lambda d: c @ d + d @ curvature @ d / 2,
        np.zeros(n),
        bounds=[(-1, 1)] * n,
        constraints=limits,
        tol=1e-12,
    )
    ours, _ = quadratic_program.solve(c, curvature, normals, values, -np.ones(n), np.ones(n))
    np.testing.assert_allclose(ours, theirs.x, atol=2e-3)


@settings(max_examples=10)
@given(st.integers(0, 999), st.integers(-6, 6), st.integers(-20, 20))
def test_auto_finds_the_corner_that_linear_programming_does(seed, x_exponent, g_exponent):
    rng, unit = np.random.default_rng(seed), 10.0**x_exponent
    c, normals = rng.normal(size=4), rng.normal(size=(6, 4))
    limits = normals @ rng.uniform(-1, 1, 4) + 0.3
    least = optimize.linprog(c, normals, limits, bounds=(-2, 2)).fun

    def objective(x):
        return c @ x / unit, (normals @ x / unit - limits) * 10.0**g_exponent

    space = Space([Real(-2 * unit, 2 * unit)] * 4)
    assert minimize(objective, space, 200, seed=seed, target=least + 1e-5).success


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize(
    "band", [lambda h: [abs(h) - 1e-6], lambda h: [h - 1e-6, -h - 1e-6]], ids=["abs", "two"]
)
def test_auto_meets_an_equality_within_its_tolerance(band, known):
    def circle(x):
        return band(x[0] ** 2 + x[1] ** 2 + x[2] - 5)

    def value(x):
        return x[0] + x[1] + x[2] ** 2 + x[3]

    objective = value if known else lambda x: (value(x), circle(x))
    target = -math.sqrt(10) + 1e-5
    assert minimize(
        objective, MIXED, 1500, seed=0, target=target, constraints=circle if known else None
    ).success


@pytest.mark.parametrize(
    ("variable", "total"), [(Integer(0, 1000), 1000), (Real(0, 1, step=0.01), 1), (Real(0, 1), 1)], ids=str
)
@pytest.mark.parametrize("seed", range(3))
def test_auto_moves_along_a_known_equality(variable, total, seed):
    best = np.random.default_rng(seed).multinomial(100, [0.4, 0.3, 0.1, 0.1, 0.1]) * total / 100
    result = minimize(
        lambda x: sphere(x - best),
        Space([variable] * 5),
        150,
        seed=seed,
        target=1e-7,
        constraints=lambda x: [abs(x.sum() - total) - 1e-9],
    )
    assert result.success


def test_auto_solves_an_assignment_whose_categories_must_all_differ():
    costs = np.random.default_rng(0).integers(0, 100, (6, 6))
    result = minimize(
        lambda x: costs[range(6), x.astype(int)].sum(),
        Space([Categorical(range(6))] * 6),
        200,
        seed=0,
        constraints=lambda x: [6 - len(set(x))],
    )
    assert result.f == costs[optimize.linear_sum_assignment(costs)].sum()


@pytest.mark.parametrize("known", [False, True])
@pytest.mark.parametrize("distance", [2e3, 1e6])
def test_auto_reaches_a_far_constraint_where_no_bound_is(distance, known):
    def beyond(x):
        return [distance - x.sum()]

    objective = sphere if known else lambda x: (sphere(x), beyond(x))
    result = minimize(objective, Space([Real(0)] * 2), 100, seed=0, constraints=beyond if known else None)
    assert result.feasible and result.f < 1.001 * distance**2 / 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("known", [False, True])
def test_auto_finds_the_boltzmann_weights_though_no_bound_has_a_value(known, seed):
    energies = np.arange(8.0)

    def free_energy(x):
        return x @ (np.log(x) + energies) if x.all() else math.nan

    def whole(x):
        return [x.sum() - 1 - 1e-7, 1 - x.sum() - 1e-7]

    result = minimize(
        free_energy if known else lambda x: (free_energy(x), whole(x)),
        Space([Real(0, 10)] * 8),
        400,
        seed=seed,
        options={"model": False},
        constraints=whole if known else None,
        target=1e-5 - math.log(np.exp(-energies).sum()),
    )
    assert result.success


def test_a_long_way_to_the_constraints_does_not_slow_auto_along_them():
    centres, space = np.linspace(3.5, 9, 6), Space([Real(-10, 10)] * 12)
    least = np.sum((centres - 2) ** 2)

    def objective(x):
        return x @ x, (x[6:] - centres) ** 2 - 4

    results = [minimize(objective, space, seed=seed, target=least + 1e-5) for seed in range(5)]
    assert np.median([result.evaluations for result in results]) < 150


def test_auto_ends_on_a_constraint_and_not_a_hair_inside():
    runs = (minimize(lambda x: (sphere(x), [1 - x[0]]), MIXED, 100, seed=seed) for seed in range(5))
    assert np.median([result.f for result in runs]) < 1 + 1e-10  # a sweep's default target


def test_auto_finds_slopes_in_float32():
    def objective(x):
        x = x.astype(np.float32)
        return x @ x, at_least_three(x)

    assert minimize(objective, MIXED, 300, seed=0, target=2.501).success


def test_auto_moves_the_reals_along_with_a_category():
    strength, price = np.array([1.0, 4.0, 2.0, 9.0]), np.array([1.0, 5.0, 1.5, 20.0])

    def beam(x):
        return price[int(x[2])] * x[0] * x[1], [10 - strength[int(x[2])] * x[0] * x[1], x[0] - x[1]]

    space = Space([Real(0.1, 9), Real(0.1, 9), Categorical(range(4))])
    assert minimize(beam, space, 600, seed=0, target=7.5 + 1e-5).success


def test_the_active_handling_gets_along_a_constraint_where_ranking_stalls():
    def gaps(handling):
        space, options = Space([Real(-5, 5)] * 4 + [Integer(-5, 5)] * 2), {"constraint_handling": handling}
        runs = (
            minimize(
                lambda x: (sphere(x), [1 - x[0]]),
                space,
                3000,
                seed=s,
                optimizer="elitist-cmawm",
                options=options,
            )
            for s in range(5)
        )
        return np.median([result.f - 1 for result in runs])

    assert gaps("active") < 1e-5 < 1e-3 < gaps("ranking")


def test_the_active_update_is_arnold_and_hansens():
    space, n = Space([Real()] * 3), 3
    method = METHODS["elitist-cmawm"]
    setting = checked_setting(method, space, 0, [0, 0, 0], {"constraint_handling": "active"}, 100)
    run = search.Search(method, setting)
    run.tell(run.ask(), *run.read((0.0, [-1.0])))
    state, v = run.run.state, np.zeros(n)
    for _ in range(5):
        candidate, factor = run.ask(), state.factor[:n, :n].T.copy()
        v = (1 - 1 / (n + 2)) * v + candidate.point / (n + 2)
        w = np.linalg.solve(factor, v)
        factor -= 0.1 / (n + 2) * np.outer(v, w) / (w @ w)
        run.tell(candidate, *run.read((0.0, [1.0])))
        np.testing.assert_allclose(state.factor[:n, :n].T @ state.factor[:n, :n], factor @ factor.T)
        assert state.sigma == 1


def test_a_constrained_optimizer_pickles_exactly_at_any_moment():
    steady, paused = (
        create("auto", MIXED, seed=1, budget=200, constraints=lambda x: [x[1] - 2]) for _ in range(2)
    )
    for _ in range(150):
        paused = pickle.loads(pickle.dumps(paused))
        np.testing.assert_array_equal(x := steady.ask(), paused.ask())
        for optimizer in (steady, paused):
            optimizer.tell(x, (sphere(x), at_least_three(x)))
    assert paused.feasible and paused.best_f < 2.6


@pytest.mark.parametrize("constraints", [lambda x: 1 - x.sum(), lambda x: [1 - x.sum(), x - 0.9]])
def test_constraints_may_be_one_number_or_a_list_with_arrays(constraints, caplog):
    result = minimize(lambda x: (x @ x, constraints(x)), Space([Real(0, 1)] * 2), 100, seed=0)
    assert result.f == pytest.approx(0.5, abs=1e-4) and not caplog.text


def test_a_dict_of_notes_and_an_infeasible_end_are_warned_of(caplog):
    minimize(lambda x: (x @ x, {"seconds": 3.2}), Space([Real(0, 1)]), 5, seed=0)
    first, second = caplog.messages
    assert "read as the constraints seconds ≤ 0" in first and "no point met the constraints" in second
