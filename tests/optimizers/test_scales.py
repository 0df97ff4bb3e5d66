"""An easy problem gets a good answer, whatever its ranges, offsets and scales."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from optimizer import Categorical, Integer, Real, Space, create, minimize

NAMES = ["auto", "elitist-cmawm", "cmawm"]
SEEDS = range(20)


def bowl_at(centre, unit=1.0):
    return lambda x: float(np.sum(((x - centre) / unit) ** 2))


def results(objective, variables, budget=None, **keywords):
    return [minimize(objective, variables, budget, seed=seed, **keywords) for seed in SEEDS]


@pytest.mark.parametrize("name", NAMES)
@settings(max_examples=60)
@given(
    st.integers(1, 4),
    st.integers(-30, 30),
    st.sampled_from([0, -0.5, 1, -1e3, 1e6]),
    st.sampled_from([0, 1e-9, 1e-3, 0.3, 0.999, 1]),
    st.integers(-100, 100),
    st.integers(0, 999),
)
def test_a_bowl_in_any_box(name, n, exponent, offset, place, height, seed):
    width = 10.0**exponent
    bowl, variables = (
        bowl_at((offset + place) * width, width),
        [Real(offset * width, (offset + 1) * width)] * n,
    )
    result = minimize(lambda x: bowl(x) * 10.0**height, variables, seed=seed, optimizer=name)
    assert bowl(result.x) < 1e-12


@settings(max_examples=25)
@given(st.integers(-20, 20), st.sampled_from([0, -0.5, 1e4]), st.floats(0, 1), st.integers(0, 999))
def test_a_bowl_in_any_box_with_the_model(exponent, offset, place, seed):
    width = 10.0**exponent
    bowl = bowl_at((offset + place) * width, width)
    assert minimize(bowl, [Real(offset * width, (offset + 1) * width)] * 2, 60, seed=seed).f < 1e-4


@pytest.mark.parametrize("name", NAMES)
@given(st.integers(-25, 25), st.sampled_from([3, 30, 0.01]), st.booleans(), st.integers(0, 999))
def test_a_start_gives_the_scale_where_there_is_no_range(name, exponent, ratio, is_positive, seed):
    unit = 10.0**exponent
    variables = [Real(0) if is_positive else Real()] * 2
    assert (
        minimize(bowl_at(ratio * unit, unit), variables, seed=seed, optimizer=name, x0=[unit] * 2).f < 1e-10
    )


@given(st.integers(1, 15), st.floats(0, 1), st.booleans(), st.integers(0, 999))
def test_auto_hits_an_integer_in_any_range(exponent, place, log, seed):
    best = 1 + round(place * (10**exponent - 1))
    variables = [Integer(1, 10**exponent, log=log)] * 2 + [Real(-1, 3)]
    result = minimize(lambda x: abs(x[:2] - best).sum() + x[2] ** 2, variables, 6000, seed=seed)
    assert abs(result.x[:2] - best).max() <= log * 1e-11 * best


@pytest.mark.parametrize(("high", "budget"), [(1e9, None), (1e6, 300)])
def test_auto_leaves_a_bound_for_an_optimum_close_to_it(high, budget):
    assert max(result.f for result in results(bowl_at(2), [Real(0, high)] * 2, budget)) < 1e-2


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("high", [1e15, 1e20])
def test_a_range_may_be_vastly_too_wide(name, high):
    runs = results(bowl_at(1.5), [Real(-high, high)] * 2, 20_000, optimizer=name, target=1e-10)
    assert all(result.success for result in runs)


@pytest.mark.parametrize(("name", "budget"), [*((name, None) for name in NAMES), ("auto", 300)])
@pytest.mark.parametrize("outside", [math.nan, 1e10])
def test_an_island_is_found_about_as_soon_as_by_random_search(name, budget, outside):
    def objective(x):
        return 0.0 if ((x >= 0.1) & (x <= 0.2)).all() else outside

    runs = results(objective, [Real(0, 1)] * 2, budget, optimizer=name, target=0)
    assert np.mean([result.evaluations for result in runs]) < 170 and sum(r.success for r in runs) >= 17


def test_auto_runs_into_a_corner_as_quickly_as_the_published_method():
    variables = [Real(0, 1)] * 10 + [Integer(0, 100)] * 5
    ours, theirs = (
        np.median([r.evaluations for r in results(sum, variables, optimizer=name, target=0)])
        for name in NAMES[:2]
    )
    assert ours <= theirs


def test_auto_solves_wide_integers_beside_reals():
    variables = [Real(-5, 5)] * 3 + [Integer(-1000, 1000)] * 2
    assert all(result.success for result in results(bowl_at(1), variables, target=1e-10))


@pytest.mark.parametrize(
    ("objective", "variables", "options"),
    [
        (lambda x: min(bowl_at(4)(x), 2.0), [Real(-5, 5)] * 2, {}),
        (bowl_at(0.3), [Real(0, 1)] * 4, {"sigma0": 50}),
        (lambda x: x[0] ** 2 + (x[1] != 123), [Real(-1, 2), Categorical(range(300))], {}),
    ],
    ids=["plateau", "wide sigma", "categories"],
)
def test_cmawm_does_not_call_a_poor_point_converged(objective, variables, options):
    runs = results(objective, variables, 10_000, optimizer="cmawm", options=options, target=1e-8)
    assert {result.stop_reason for result in runs} <= {"target", "budget"}
    assert sum(result.success for result in runs) > 10


@pytest.mark.parametrize("masked", [np.ma.masked, np.ma.array([0.0], mask=True)], ids=["constant", "array"])
def test_a_masked_value_is_nan(masked):
    assert minimize(lambda x: masked if x[0] < 0.5 else x[0], [Real(0, 1)], seed=0).x[0] >= 0.5


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("variable", "plain", "x0"),
    [
        (Real(0, 0.1), Real(0, 0.1), np.float32(0.1)),
        (Real(np.float32(-3e38), np.float32(3e38)), Real(-3e38, 3e38), 0),
        (Real(np.uint8(3), np.uint8(250), step=np.float32(0.1)), Real(3, 250, step=0.1), np.uint8(7)),
        (Integer(np.int8(-100), np.int8(100), step=np.uint8(2)), Integer(-100, 100, step=2), np.int8(4)),
    ],
)
def test_numpy_scalars_are_as_plain_numbers(variable, plain, x0):
    ours, theirs = (
        minimize(sum, [own], 30, seed=0, x0=[start])
        for own, start in ((variable, x0), (plain, float(str(x0))))
    )
    np.testing.assert_array_equal(ours.history, theirs.history)


def test_a_start_may_be_a_series_or_hold_nested_tuples_and_dates_stay_dates():
    dates, shapes = np.array(["2020-01-01", "2021-01-01"], "datetime64[ns]"), [(1, (2, 3)), ((4,), 5)]
    space = Space({"x": Real(0, 1), "day": Categorical(dates), "shape": Categorical(shapes)})
    start = {"x": 0.25, "day": dates[1], "shape": ((4,), *[5])}
    for x0 in (start, pd.Series(start)):
        first = create("auto", space, x0=x0).ask()
        assert first == start and type(first["day"]) is np.datetime64
    assert create("auto", [Real(), Real()], x0=pd.Series([1.0, 2.0], [5, 0])).ask().tolist() == [1, 2]


def test_an_option_may_be_relative_to_n_and_a_result_is_json():
    variables = {"x": Real(), "kind": Categorical([len, None]), "k": Integer(0, 9)}
    relative, plain = (
        minimize(
            lambda p: p["k"] or math.nan, variables, 40, seed=0, optimizer=NAMES[1], options={"alpha": a}
        )
        for a in ("0.75/N", 0.25)
    )
    assert json.loads(json.dumps(relative.to_dict(), allow_nan=False)) == plain.to_dict()


@pytest.mark.parametrize("variable", [Real(), Real(0)], ids=str)
@pytest.mark.parametrize("distance", [30, 1e3, 1e6])
@pytest.mark.parametrize("roughness", [0, 0.1])  # beside the slope at the start
def test_a_small_budget_reaches_a_far_optimum_where_no_bound_is(variable, distance, roughness):
    def objective(x):
        return np.sum((x / distance - [1, 0.4]) ** 2) * (1 + roughness / distance * np.sin(1e9 * x.sum()))

    assert all(minimize(objective, Space([variable] * 2), 150, seed=seed).f < 1e-3 for seed in range(3))


@pytest.mark.parametrize("constraints", [None, lambda x: [x[0] - x[1]]], ids=["free", "constrained"])
def test_points_stay_finite_on_a_slope_without_end(constraints):
    seen, options = [], {"model": True}
    result = minimize(
        lambda x: seen.append(x) or -x.sum(),
        Space([Real()] * 2),
        1500,
        seed=0,
        options=options,
        constraints=constraints,
    )
    assert np.isfinite(seen).all() and result.f < -1e20


def test_huge_values_are_polished_like_any():
    assert minimize(lambda x: 1e200 * np.sum((x - 0.3) ** 2), Space([Real(-2, 2)] * 3), 100, seed=0).f < 1e190
