"""`minimize` and ask/tell at their doors."""

import time

import numpy as np
import pytest

from optimizer import Integer, Real, Space, create, minimize

SPACE = Space({"x": Real(-1, 1), "k": Integer(0, 9)})


def bowl(point):
    return point["x"] ** 2 + point["k"]


def failing_after(count, error):
    calls = iter(range(count, -1, -1))

    def objective(point):
        if not next(calls):
            raise error
        return bowl(point)

    return objective


def test_maximising_reports_the_users_own_values():
    result = minimize(lambda p: 5 - bowl(p), SPACE, seed=0, maximize=True, target=4.999)
    assert result.success and result.f == 5 - bowl(result.x) >= 4.999
    assert (np.diff(result.history) >= 0).all()


def test_a_callback_sees_every_evaluation_and_can_stop():
    seen = []
    result = minimize(bowl, SPACE, seed=0, callback=lambda x, f: seen.append((x, f)) or len(seen) == 9)
    assert (result.evaluations, result.stop_reason) == (9, "callback")
    assert all(bowl(x) == f for x, f in seen)


def test_a_time_limit_ends_the_run():
    assert (
        minimize(lambda p: time.sleep(0.01) or bowl(p), SPACE, 10**6, time_limit=0.03).stop_reason
        == "time_limit"
    )


def test_the_progress_bar_goes_to_standard_error(capsys):
    minimize(bowl, SPACE, 20, progress=True)
    printed = capsys.readouterr()
    assert printed.out == "" and "20/20" in printed.err


def test_ctrl_c_returns_the_best_point_so_far():
    result = minimize(failing_after(30, KeyboardInterrupt()), SPACE, seed=0)
    assert (result.stop_reason, result.evaluations) == ("interrupted", 30)
    assert result.x == minimize(bowl, SPACE, 30, seed=0, options={"model": False}).x


def test_an_exception_carries_the_best_point_so_far():
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(failing_after(30, ZeroDivisionError()), SPACE, seed=0)
    assert caught.value.result.x == minimize(bowl, SPACE, 30, seed=0, options={"model": False}).x


@pytest.mark.parametrize("value", [None, "1.0", [1, 2], np.zeros(2), 1j, np.complex64(1j)])
def test_an_objective_must_return_a_number(value):
    with pytest.raises(ValueError, match="must return one real number"):
        minimize(lambda p: value, SPACE)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"budget": 0}, "budget must be at least 1"),
        ({"seed": 1.5}, "seed must be a whole number"),
        ({"optimizer": "cmaw"}, "did you mean 'cmawm'"),
        ({"optimizer": "cmawm", "options": {"alpah": 0.1}}, "did you mean 'alpha'"),
        ({"optimizer": "elitist-cmawm", "options": {"alpha": 0.5}}, r"alpha must be a number in \[0, 0.5\)"),
        ({"x0": {"x": 2, "k": 1}}, "x0 is not in the space: variable 'x'"),
        ({"x0": {"x": 0, "k": 1.5}}, "variable 'k'"),
        ({"x0": {"x": 0}}, "no value for 'k'"),
    ],
)
def test_bad_arguments_name_their_cause(keywords, cause):
    with pytest.raises(ValueError, match=cause):
        minimize(bowl, SPACE, **keywords)


def test_misused_ask_tell_complains_and_loses_nothing():
    optimizer = create("elitist-cmawm", SPACE, seed=0)
    with pytest.raises(ValueError, match="without an ask"):
        optimizer.tell({"x": 0.0, "k": 1}, 1.0)
    x = optimizer.ask()
    assert optimizer.ask() == x
    with pytest.raises(ValueError, match="not asked for"):
        optimizer.tell(x | {"x": 0.123}, 1.0)
    with pytest.raises(ValueError, match="real number"):
        optimizer.tell(x, None)
    optimizer.tell(dict(x), 7)
    assert (optimizer.evaluations, optimizer.best_x, optimizer.best_f) == (1, x, 7)
