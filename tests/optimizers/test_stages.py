"""Each stage of `auto` by itself, and the policy that joins them."""

import itertools
import math
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize

from benchmarks.catalog import FAMILIES
from optimizer import Binary, Integer, Real, Space, create, minimize
from optimizer.ask_tell import checked_setting
from optimizer.auto import policy
from optimizer.auto.archive import Observation
from optimizer.auto.kernel import relay_of
from optimizer.auto.stages import sqp
from optimizer.auto.stages.base import Handover
from optimizer.auto.stages.coordinate_mutation import PATIENCE, CoordinateMutation
from optimizer.auto.stages.ipop import Ipop
from optimizer.auto.stages.one_plus_one import MAX_BLOCKED, SETTLING, OnePlusOne
from optimizer.auto.stages.quasi_newton import QuasiNewton
from optimizer.auto.stages.sqp import noise_level, trust_region
from optimizer.auto.stages.sqp.linearization import Frame
from optimizer.auto.stages.surrogate.model import Model
from optimizer.catalog import AUTO
from optimizer.engine.random import seeded

MIN_SQUARES = [name for name in FAMILIES if name.startswith("least-squares/")]


def setting_of(variables, **options):
    return checked_setting(AUTO, Space(variables), 0, None, options, 10**6)


def alone(kind, variables, objective, start, **handed):
    """Run a compiled stage until it is done. Its kernel's steps run as plain Python here. Returns its points too."""
    setting = setting_of(variables)
    stage = kind(setting)
    start = np.array(start, float)
    n = setting.domain.n_ordered
    handover = Handover(start, objective(start), np.eye(n), np.ones(len(start)))
    stage.start(replace(handover, **handed))
    rng = seeded(0)
    points = []
    with np.errstate(all="ignore"):
        while len(points) < 3000:
            stage.kernel.propose.function(stage._state, setting.domain, rng, point := np.zeros(len(start)))
            points.append(point)
            if stage.kernel.learn.function(stage._state, setting.domain, point, objective(point), False):
                break
    return stage.finish(stage.handover), np.array(points), stage


def driven(steps, objective):
    """The result of a coroutine on an objective that returns all its values."""
    samples = None
    with np.errstate(all="ignore"), pytest.raises(StopIteration) as end:
        while True:
            samples = [sample_at(point, objective) for point in steps.send(samples).points]
    return end.value.value


def sample_at(point, objective):
    values = np.array(objective(np.array(point, float)), float)
    excess = values[1:].clip(0).sum()
    return Observation(np.array(point, float), 1e104 * (1 + excess) if excess else values[0], values)


def stages_of(search, objective, evaluations):
    """Yield the topmost stage after each evaluation."""
    for _ in range(evaluations):
        x = search.ask()
        search.tell(x, objective(x))
        proposer = search._search._proposer
        yield type(proposer._stack[-1] if proposer and proposer._stack else relay_of(search._run.state).stage)


def test_bfgs_learns_the_inverse_hessian_of_a_quadratic_in_about_n_steps():
    rng = np.random.default_rng(0)
    rotation = np.linalg.qr(rng.normal(size=(4, 4)))[0]
    hessian = rotation * np.geomspace(1, 1e3, 4) @ rotation.T
    ended, points, stage = alone(
        QuasiNewton, [Real(-9, 9)] * 4, lambda x: 1 + x @ hessian @ x / 2, [1, 2, -1, 1]
    )
    assert ended.fitness < 1 + 1e-13 and len(points) < 100
    factor = stage._state.factor
    assert np.linalg.eigvalsh(factor @ hessian @ factor.T) == pytest.approx(np.ones(4), abs=0.2)


@pytest.mark.parametrize("seed", range(4))
def test_within_bounds_it_ends_where_scipy_does(seed):
    rng = np.random.default_rng(seed)
    matrix, target = rng.normal(size=(7, 5)), 3 * rng.normal(size=7)
    least = 2 * optimize.lsq_linear(matrix, target, (-1, 1), tol=1e-14).cost
    ended, points, _ = alone(
        QuasiNewton, [Real(-1, 1)] * 5, lambda x: np.sum((matrix @ x - target) ** 2), [1, 0, 0, 0, -1]
    )
    assert ended.fitness == pytest.approx(least, abs=1e-8) and abs(points).max() <= 1


def test_it_soon_gives_up_on_terraces_and_keeps_the_covariance():
    ended, points, _ = alone(
        QuasiNewton, [Real(-9, 9)] * 3, lambda x: np.sum(np.round(x) ** 2), [3.2, 1.1, 4]
    )
    assert len(points) == 6 and np.array_equal(ended.factor, np.eye(3))


def test_a_large_budget_solves_every_least_squares_problem_early():
    def cost_per_variable(name):
        problem = FAMILIES[name].build(0, 1)
        target = problem.f_optimum + 1e-7
        result = minimize(problem.objective, problem.space, x0=problem.x0, target=target, seed=0)
        assert result.success and result.f > problem.f_optimum - 1e-7, name
        return result.evaluations / len(problem.space)

    assert np.median([cost_per_variable(name) for name in MIN_SQUARES]) < 50


def test_the_one_plus_one_pauses_once_its_integers_have_settled_and_ends_once_polished():
    variables = [Real(-5, 5), Integer(-9, 9)]
    paused, points, stage = alone(OnePlusOne, variables, lambda x: 1 + x @ x, [0, 0])
    assert not paused.is_polished and paused.optimum is None
    assert len(points) == SETTLING * len(variables)
    stage.start(replace(paused, is_polished=True))
    assert stage._state.since_discrete_gain == len(points)
    ended, *_ = alone(OnePlusOne, variables, lambda x: 1 + x @ x, [3, 0], is_polished=True)
    assert ended.optimum_fitness < 1 + 1e-9


def test_a_population_doubles_with_each_restart_and_hands_over_its_covariance():
    def valley(x):
        return (x[0] - x[1]) ** 2 * 1e3 + (x[0] + x[1]) ** 2

    search = create("auto", [Real(-5, 5)] * 2, seed=0)
    relay = relay_of(search._run.state)
    sizes = []
    for before, now in itertools.pairwise(stages_of(search, valley, 3000)):
        if before is Ipop and now is not Ipop:
            sizes.append(relay.stages[Ipop].size)
            covariance = relay.stage.handover.factor.T @ relay.stage.handover.factor
            assert covariance[0, 1] > 0.9 * math.sqrt(covariance[0, 0] * covariance[1, 1])
    assert sizes[:3] == [sizes[0], 2 * sizes[0], 4 * sizes[0]]


def test_a_coordinate_mutation_moves_one_variable_and_has_its_patience():
    start = np.array([1.0, 2, 3])
    ended, points, _ = alone(
        CoordinateMutation, [Real(0, 9)] * 3, lambda x: 5.0, start, optimum=start, optimum_fitness=5.0
    )
    assert (points != start).sum(axis=1).tolist() == [1] * 3 * PATIENCE and not ended.has_improved


def test_the_sqp_follows_an_equality_and_sees_that_it_is_a_band(monkeypatch):
    def objective(x):
        return [x[0] + 2 * x[1], abs(x @ x - 5) - 1e-6]

    found = []
    detect = trust_region._detect_bands
    monkeypatch.setattr(
        trust_region, "_detect_bands", lambda *given: found.append(detect(*given)) or found[-1]
    )
    setting = setting_of([Real(-4, 4)] * 2)
    frame = Frame(setting.domain, setting.start.spread)
    best, _ = driven(trust_region.descend(frame, sample_at([2, -1], objective), np.arange(2)), objective)
    assert best.fitness == pytest.approx(-5, abs=1e-4) and any(found)


@pytest.mark.parametrize(
    ("error", "expected"), [(0, (3e-8, False)), (1e-7, (1e-5, False)), (0.1, (None, True))]
)
def test_the_step_of_the_differences_follows_the_noise(error, expected):
    rng = np.random.default_rng(0)

    def objective(x):
        return [x @ x + error * rng.normal()]

    setting = setting_of([Real(-4, 4)] * 2)
    frame = Frame(setting.domain, setting.start.spread)
    assert driven(noise_level.least_difference(frame, sample_at([1, 1], objective), 0), objective) == expected


def test_the_surrogate_keeps_away_from_a_pending_point():
    def model():
        setting = setting_of([Real(-4, 4)] * 2)
        made = Model(setting.domain, setting.start, 1.0, np.random.default_rng(0), is_noisy=False)
        for point in np.random.default_rng(1).uniform(-4, 4, (12, 2)):
            made.add(sample_at(point, lambda x: [x @ x]))
        return made

    first = model().candidates([])[0]
    assert np.linalg.norm(model().candidates([first])[0] - first) > 0.1


def test_the_surrogate_hands_its_step_sizes_on():
    search = create("auto", [Real(-5, 5)] * 2, seed=0, budget=300, without="descent")
    next(stage for stage in stages_of(search, lambda x: np.abs(x - 1).sum(), 300) if stage is OnePlusOne)
    assert search.std.max() < 0.1  # it began with 2


def test_the_surrogate_tries_single_bits_when_it_stalls():
    problem = FAMILIES["leadingones"].build(30, 1)
    assert minimize(problem.objective, problem.space, 400, target=0, seed=0).success


def test_a_one_plus_one_that_keeps_breaking_a_constraint_makes_way_for_a_population():
    search = create("auto", [Real(0, 10)] * 4, seed=0)
    broken = []

    def objective(x):
        broken.append((x - 4) @ (x - 4) > 16)
        return x.sum(), [float(broken[-1])]

    next(stage for stage in stages_of(search, objective, 2000) if stage is Ipop)
    relay = relay_of(search._run.state)
    assert relay.stages[OnePlusOne]._blocked == MAX_BLOCKED * 4 <= sum(broken)
    assert relay.stage.handover.is_nonsmooth


@pytest.mark.parametrize(("others_gain", "share"), [(5.0, 1.5), (0.0, 0.5)])
def test_the_other_stages_get_longer_turns_while_they_gain_more_than_local_searches(others_gain, share):
    stage = sqp.LocalSearch(setting_of([Real()]))
    host = type("Host", (), {"archive": type("Archive", (), {"count": 100})})
    stage.handover = Handover(np.zeros(1), 10.0 - others_gain)
    vars(stage).update(_is_abandoned=False, _final_fitness=10.0, evaluations=19)
    stage.finish(Handover(np.zeros(1), 9.0 - others_gain), host)
    assert stage.next_turn == 100 + 20 * share


def rosenbrock(x):
    return float(np.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2))


def test_a_larger_budget_continues_the_run_of_a_smaller_one_and_returns_to_the_compiled_path():
    space = [Real(-5, 5)] * 2 + [Integer(-5, 5)]
    small, large = (minimize(rosenbrock, space, budget, seed=0).history for budget in (300, 2999))
    assert np.array_equal(small, large[:300])
    search = create("auto", space, seed=0, budget=2999)
    batched = pickle.loads(pickle.dumps(search))
    for _ in range(1000):
        (same,) = batched.ask(1)
        x = search.ask()
        assert np.array_equal(x, same)
        search.tell(x, rosenbrock(x))
        batched.tell(same, rosenbrock(x))
    assert search._search.is_plain and not batched._search.is_plain


def test_the_step_size_is_that_of_the_stage_that_is_running():
    search = create("auto", [Real(-5, 5)] * 3, seed=0, budget=2000)
    sigmas = {}
    for stage in stages_of(search, rosenbrock, 1500):
        sigmas.setdefault(stage.__name__, []).append(search.sigma)
    assert sigmas.keys() >= {"Surrogate", "Sqp", "OnePlusOne", "QuasiNewton", "Ipop", "CoordinateMutation"}
    assert all(np.isfinite(own).all() for own in sigmas.values())
    assert min(sigmas["Sqp"]) < 1e-4 and len(set(sigmas["Surrogate"])) > 5


def test_with_several_workers_the_sqp_runs_in_python_and_scales_its_axes():
    weights = np.geomspace(1, 1e6, 6)
    search = create("auto", [Real(-5, 5)] * 5 + [Binary()], seed=0)
    for _ in range(40):
        for x in search.ask(8):
            search.tell(x, float(weights[::-1] @ (x - 1) ** 2))
    assert search.best_f < 1e-9


def test_a_new_stage_needs_only_a_rule(monkeypatch):
    class Again(CoordinateMutation):
        pass

    rule = policy.Rule(Again, lambda s: s.stage is CoordinateMutation)
    monkeypatch.setattr(policy, "COMPILED", [rule, *policy.COMPILED])
    stages = [
        stage
        for stage, _ in itertools.groupby(stages_of(create("auto", [Real()] * 2, seed=0), rosenbrock, 2000))
    ]
    assert stages[stages.index(CoordinateMutation) + 1] is Again


def test_the_manuals_stage_runs(monkeypatch):
    manual = (Path(__file__).parents[2] / "docs/contributing.md").read_text()
    monkeypatch.setattr(policy, "IN_PYTHON", list(policy.IN_PYTHON))
    exec(manual.partition("```python")[2].partition("```")[0], vars(policy).copy())
    points = []
    minimize(lambda x: points.append(x) or x @ x, [Real(-1, 5)] * 12, 21, seed=0)
    assert np.array_equal(points[20], 4 - min(points[:20], key=lambda x: x @ x))


def test_one_population_goes_without_mirrored_pairs_unless_there_are_discrete_variables():
    def mirroring(variables):
        stage = Ipop(setting_of(variables))
        starts = (stage.start(Handover(np.zeros(6), restarts=restarts)) for restarts in range(1, 5))
        return [stage._state.mirroring for _ in starts]

    assert mirroring([Real()] * 6) == [True, True, False, True]
    assert all(mirroring([Real()] * 5 + [Binary()]))
