"""One run on real processes, threads and Ray, which fail and are killed."""

import json
import os
import signal
import subprocess
import sys
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import psutil
import pytest
from waiting import PATIENCE, is_alive, wait_for

from optimizer import Binary, Categorical, Integer, Real, Space, minimize

SPACE = Space([Real(-3, 5), Real(-3, 5), Integer(-9, 9)])
PROGRAM = """
import os, time
from optimizer import Integer, Real, Space, minimize

def objective(x):
    time.sleep(SECONDS)
    with open("calls", "a") as calls:
        calls.write(f"{x.tolist()}\\n")
    return x @ x

result = minimize(objective, Space([Real(-3, 5)] * 3 + [Integer(-9, 9)]), 150, workers=3, journal="run.jsonl")
print(result.stop_reason, result.evaluations)
"""


@pytest.fixture(autouse=True)
def no_process_is_left():
    before = set(psutil.Process().children())
    yield
    assert not [p for p in set(psutil.Process().children()) - before if "_process.py" in str(p.cmdline())]


def lines(path):
    return path.read_text().split("\n")[:-1] if path.exists() else []


def test_a_lambda_runs_in_processes_and_the_budget_is_kept(here):
    def note():
        with open("calls", "a") as calls:  # noqa: PTH123
            print(os.getpid(), file=calls)

    result = minimize(lambda x: note() or print("chatter") or x @ x, SPACE, 400, seed=0, workers=3)
    assert len(lines(here / "calls")) == result.evaluations == 400 and result.f < 1e-4
    assert len(set(lines(here / "calls")) - {str(os.getpid())}) > 1


def test_no_worker_waits_for_the_slowest():
    calls, others_are_done = iter(range(100)), threading.Event()

    def objective(x):
        call = next(calls)
        assert call > 0 or others_are_done.wait(PATIENCE)
        if call == 59:
            others_are_done.set()
        return x @ x

    with ThreadPoolExecutor(2) as pool:
        assert minimize(objective, SPACE, 60, seed=0, executor=pool).evaluations == 60


def test_any_executor_will_do_and_stays_open():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        result = minimize(np.linalg.norm, SPACE, 3000, seed=0, optimizer="cmawm", executor=pool, target=1e-3)
        assert result.success and pool.submit(abs, -1).result() == 1


def test_a_point_that_kills_its_workers_costs_one_evaluation(caplog):
    result = minimize(lambda x: os._exit(3) if x[0] > 2 else x @ x, SPACE, 60, seed=0, workers=2)
    assert result.evaluations == 60 and result.f < 1 and "exit code 3" in caplog.text


def test_workers_that_always_die_end_the_run():
    with pytest.raises(RuntimeError, match="in a row have failed"):
        minimize(lambda x: os._exit(3), SPACE, 1000, workers=2)


def test_an_exception_loses_no_finished_evaluation(here):
    with pytest.raises(ZeroDivisionError) as caught:
        minimize(lambda x: 1 / 0 if x @ x < 0.5 else x @ x, SPACE, 5000, seed=0, workers=3, journal="run")
    values = [json.loads(line)["value"] for line in lines(here / "run")[1:]]
    assert (caught.value.result.evaluations, caught.value.result.f) == (len(values), min(values))


def test_an_exception_arrives_as_it_was_raised():
    class Failure(Exception):
        def __init__(self, step, code):
            super().__init__(f"step {step} gave {code}")
            self.code = code

    def objective(x):
        raise Failure(3, code=7)

    with pytest.raises(Failure) as caught:
        minimize(objective, SPACE, 5, workers=2)
    assert (str(caught.value), caught.value.code) == ("step 3 gave 7", 7)
    assert "in objective" in caught.value.__notes__[0]


def test_a_worker_that_exits_says_why(capfd):
    minimize(lambda x: sys.exit("no licence"), SPACE, 1, workers=2)
    assert "SystemExit: no licence" in capfd.readouterr().err


def test_a_choice_is_the_very_object_that_the_objective_knows():
    prices = {object(): price for price in (3, 1, 2)}
    result = minimize(lambda p: prices[p["part"]], Space({"part": Categorical(prices)}), workers=2)
    assert prices[result.x["part"]] == result.f == 1


def test_an_objective_in_a_script_may_start_a_pool():
    program = """
import multiprocessing
from optimizer import Integer, Space, minimize

def square(number):
    return number**2

def objective(x):
    with multiprocessing.get_context("fork").Pool(2) as pool:
        return sum(pool.map(square, x))

print(minimize(objective, Space([Integer(2, 3)] * 2), workers=2).f)
"""
    assert subprocess.check_output([sys.executable, "-c", program], timeout=PATIENCE) == b"8.0\n"


def test_the_time_limit_ends_the_wait_for_an_evaluation_that_hangs():
    calls, is_over = iter(range(100)), threading.Event()
    with ThreadPoolExecutor(2) as pool:
        result = minimize(
            lambda x: next(calls) or is_over.wait(PATIENCE), SPACE, 4, executor=pool, time_limit=0.5
        )
        is_over.set()
    assert result.stop_reason == "time_limit" and result.evaluations < 4


def test_results_do_not_queue_behind_the_callback(here):
    together, kept = threading.Barrier(4), []

    def callback(x, value):
        kept.append(len(lines(here / "run")) - 1)
        pool.shutdown()  # as slow as the last evaluation

    with ThreadPoolExecutor(4) as pool:
        minimize(lambda x: together.wait(PATIENCE), SPACE, 4, executor=pool, journal="run", callback=callback)
    assert kept[1:] == [4, 4, 4]


def test_what_cannot_run_on_workers_is_refused():
    lock = threading.Lock()
    with pytest.raises(ValueError, match="cannot be sent to other processes"):
        minimize(lambda x: lock.locked(), SPACE, workers=2)
    with pytest.raises(ValueError, match="pbil is sequential"):
        minimize(sum, Space([Binary()] * 3), workers=2, optimizer="pbil")


def started(here, seconds, calls):
    """The program, once it has made so many more calls, and its workers."""
    goal = len(lines(here / "calls")) + calls
    process = psutil.Popen(
        [sys.executable, "-c", f"SECONDS = {seconds}{PROGRAM}"], stdout=subprocess.PIPE, text=True
    )
    wait_for(lambda: len(lines(here / "calls")) >= goal or process.poll() is not None)
    return process, process.children(recursive=True)


def test_a_kill_ends_workers_that_never_yield_and_children_in_other_groups(here):
    program = """
import subprocess
from optimizer import Real, Space, minimize

def objective(x):
    subprocess.Popen(["sleep", "1000"], process_group=0)
    with open("calls", "a") as calls:
        print(x, file=calls)
    return sum(range(10**15))

minimize(objective, Space([Real(0, 1)]), workers=2)
"""
    process = psutil.Popen([sys.executable, "-c", program])
    wait_for(lambda: len(lines(here / "calls")) == 2)
    family = process.children(recursive=True)
    assert [member.name() for member in family].count("sleep") == 2
    process.kill()
    process.wait()
    wait_for(lambda: not any(map(is_alive, family)))


def test_ctrl_c_returns_the_result_and_a_second_run_cannot_take_the_journal(here):
    process, workers = started(here, 0.5, 4)
    with pytest.raises(ValueError, match="in use by another run"):
        minimize(sum, SPACE, journal="run.jsonl")
    process.send_signal(signal.SIGINT)
    assert process.communicate()[0] == f"interrupted {len(lines(here / 'run.jsonl')) - 1}\n"
    assert workers and not any(map(is_alive, workers))


def test_a_forked_child_does_not_keep_the_journal_locked(here):
    with ProcessPoolExecutor(1, get_context("fork")) as pool:
        for budget in (2, 4):
            assert minimize(np.linalg.norm, SPACE, budget, executor=pool, journal="run").evaluations == budget
