import numpy as np
import pytest

from optimizer import Binary, Categorical, Integer, Ordinal, Real, Space, minimize
from optimizer.engine.encoding import nearest_numbers
from optimizer.spaces.space import codec_of


def values_seen(variable, objective=lambda value: 0.0):
    seen = set()
    space = Space({"v": variable, "other": Real(0, 1)})
    minimize(lambda x: seen.add(x["v"]) or objective(x["v"]), space, 500, optimizer="elitist-cmawm", seed=0)
    return seen


def test_decimal_steps_are_exact():
    assert values_seen(Real(0, 0.3, step=0.1)) == {0.0, 0.1, 0.2, 0.3}


def test_a_step_that_overshoots_stops_below_high():
    assert values_seen(Integer(1, 10, step=4)) == {1, 5, 9}


def test_a_log_range_reaches_its_bounds_exactly():
    ends = [minimize(sum, [Real(1e-5, 0.1, log=True)], seed=0, maximize=up).f for up in (False, True)]
    assert ends == [1e-5, 0.1]


def test_odd_integers_near_the_largest_are_reachable():
    assert values_seen(Integer(2**53 - 3, 2**53)) == set(range(2**53 - 3, 2**53 + 1))


def test_a_sample_on_a_threshold_belongs_to_the_level_below():
    domain = codec_of(Space([Integer(-3, 3)] * 3 + [Binary()])).domain
    point = nearest_numbers(domain, np.array([-1.5, 0.5, 1.5, 0.5]))
    assert point.tolist() == [-2, 0, 1, 0]


def test_arrays_hold_numeric_choices_by_value_and_others_by_position():
    space = Space([Ordinal([1, 10, 100]), Categorical(["a", "b"])])
    assert minimize(lambda x: -x.sum(), space, 100, seed=0).x.tolist() == [100.0, 1.0]


def test_choices_may_be_any_objects():
    choices = [None, (1, 2), [3], len]
    assert minimize(lambda x: x["c"] is not len, Space({"c": Categorical(choices)}), 100, seed=0).x == {
        "c": len
    }


@pytest.mark.parametrize(
    ("variable", "cause"),
    [
        (Real(2, 1), "above high"),
        (Integer(2, 1), "above high"),
        (Real(0, 1, log=True), "log range needs low > 0"),
        (Integer(0, 5, log=True), "log range needs low > 0"),
        (Integer(0, 2**53 + 1), r"2\^53"),
        (Integer(0.5, 3), "whole number"),
        (Real(float("nan"), 1), "low must be"),
        (Real(0, None, step=0.1), "needs both"),
        (Real(0, 1, step=0), "positive"),
        (Categorical([]), "no values"),
        (Ordinal([1, 2, 1]), "twice"),
        ((0, 1), "expected Real"),
    ],
)
def test_a_bad_variable_is_named(variable, cause):
    with pytest.raises(ValueError, match=f"variable 'width'.*{cause}"):
        Space({"fine": Binary(), "width": variable})


@pytest.mark.parametrize("empty", [{}, []])
def test_a_space_needs_a_variable(empty):
    with pytest.raises(ValueError, match="at least one variable"):
        Space(empty)
