"""The design problems and the tuning tables, against SciPy and against their own package."""

import hpo_benchmarks
import numpy as np
import pytest
from scipy import optimize
from trials import trial

from benchmarks.catalog import FAMILIES
from optimizer import Real

# To three digits.
NEAR_THE_BEST = {
    "small-synthesis": [0.5, 1],
    "synthesis-and-design": [0.853, 0.853, 0],
    "flow-sheeting": [0.942, -2.1, 1],
    "two-reactors": [13.4, 0, 3.51, 0, 1, 0, 13.4],
    "large-synthesis": [0.198, 1.28, 1.95, 1, 0, 0, 1],
    "process-design": [38.8, 27, 45, 78, 44],
    "batch-plant": [1, 1, 1, 963, 1440, 1310, 20, 16, 235, 123],
    "speed-reducer": [3.5, 0.7, 17, 7.3, 7.72, 3.35, 5.29],
    "refrigeration": [*[0.001] * 6, 1.52, 1.52, 5, 2, 0.001, 0.001, 0.00729, 0.0876],
    "spring": [0.0517, 0.357, 11.3],
    "pressure-vessel": [0.8125, 0.4375, 42.1, 177],
    "welded-beam": [0.199, 3.34, 9.19, 0.199],
    "planetary-gears": [35, 26, 25, 24, 19, 87, 3, 1.75, 1.75],
    "rolling-bearing": [131, 18, 4, 0.6, 0.6, 0.472, 0.664, 0.3, 0.0672, 0.6],
    "coil-spring": [9, 1.22, 0.283],
}
DESIGNS = [name for name in FAMILIES if name.startswith("design/")]


@pytest.mark.parametrize("name", DESIGNS)
def test_slsqp_ends_at_the_best_known_value(name):
    problem, start = FAMILIES[name].build(0, 1), np.array(NEAR_THE_BEST[name.partition("/")[2]], float)
    reals = {j: v for j, v in enumerate(problem.space.variables) if isinstance(v, Real) and not v.step}
    units = np.maximum(abs(start[list(reals)]), 1e-3) + (start[list(reals)] == 0)

    def values(shares):
        x = start.copy()
        x[list(reals)] = shares * units
        f, constraints = problem.objective(x)
        return f / problem.f_optimum, np.array(constraints)

    found = start[list(reals)] / units
    sizes = 1 + abs(values(1.01 * found)[1] - values(found)[1])
    if reals:
        found = optimize.minimize(
            lambda shares: values(shares)[0],
            found,
            method="SLSQP",
            bounds=[(v.low / unit, v.high / unit) for v, unit in zip(reals.values(), units, strict=True)],
            constraints={"type": "ineq", "fun": lambda shares: -values(shares)[1] / sizes},
            options={"ftol": 1e-12, "maxiter": 300},
        ).x
    assert values(found)[0] == pytest.approx(1, abs=1e-7) and (values(found)[1] / sizes).max() < 1e-7


@pytest.mark.parametrize("name", DESIGNS)
def test_auto_finds_a_feasible_design_and_none_below_the_best_known(name):
    problem = FAMILIES[name].build(0, 1)
    # Within 60·N evaluations, about one seed in three finds no feasible design of the refrigeration system.
    budget_per_variable = 1000 if name == "design/refrigeration" else 60
    outcome = trial(name, 0, "auto", budget=budget_per_variable * problem.space.dim, target=None).finish()
    assert problem.f_optimum * (1 - 1e-7) <= outcome.best_f < np.inf and len(outcome.reached_at) == 11


@pytest.mark.parametrize(
    ("name", "suite", "measure", "sign"),
    [
        ("car", "HPOBench", "val_acc", -1),
        ("naval_propulsion", "HPOLib", "val_loss", 1),
        ("imagenet", "NASBench201", "val_acc", -1),
    ],
)
def test_a_tables_value_is_the_mean_of_its_packages(name, suite, measure, sign):
    problem, rng = FAMILIES[f"hpo/{name}"].build(0, 1), np.random.default_rng(0)
    theirs = getattr(hpo_benchmarks, suite)(name, metric_names=[measure], seed=0)
    for _ in range(5):
        setting = {key: choices[rng.integers(len(choices))] for key, choices in theirs.search_space.items()}
        draws = np.array([sign * theirs(setting)[measure] for _ in range(400)])
        assert problem.objective(setting) == pytest.approx(draws.mean(), abs=0.25 * draws.std() + 1e-12)
    assert problem.objective.rank(problem.f_optimum) == 1000 / len(problem.objective.ordered)
