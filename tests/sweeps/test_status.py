"""What a run says about itself in its folder, and what `status` makes of that."""

import contextlib
from types import SimpleNamespace
from unittest import mock

import pytest
from driving import printed
from support import planned, stored

from optimizer.errors import InputError
from orchestrator.cli import status as command
from orchestrator.execution import status
from orchestrator.execution.messages import Batch, Done, Ended, Preparing
from orchestrator.plan.sweep import Needs
from orchestrator.store.folder import Folder
from orchestrator.store.run_status import RunStatus
from orchestrator.store.writer import locked


def test_the_rate_is_the_recent_one_and_cores_are_busy_between_a_batchs_start_and_end(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(status, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monitor = status.StatusTracker(mock.Mock())
    monitor.stage("sweep", 10_000)
    for rate in [1] * 100 + [10] * 100:
        clock.now += 2
        monitor.advance(2 * rate)
        now = monitor.status()
    assert (now.done, now.rate, now.seconds_left) == (2200, 10, 780)

    first, second, never_begun = (Batch(SimpleNamespace(needs=Needs(cpus)), None) for cpus in (1, 4, 2))
    for batch, message in [
        (first, Preparing()),
        (second, Preparing()),
        (first, Done(3, ["a failure"])),
        (first, Ended()),
        (never_begun, Ended("its node died")),
    ]:
        monitor.observe(batch, message, cores=8)
    assert (now.busy_cores, now.cores, now.failed) == (4, 8, 1)


def test_a_first_run_that_is_starting_is_said_to_be(here):
    folder = Folder(here / "marginlab-results")
    with locked(folder):
        assert "A sweep is starting" in printed("status")
        RunStatus("node7").save(folder)
        assert "A sweep is starting" in printed("status", "any name")
    with pytest.raises(InputError, match="no readable sweep"):
        printed("status")


def test_watching_follows_a_run_to_its_end(here, monkeypatch):
    folder = stored(here / "marginlab-results", planned(problem=["onemax"], trials=2))
    later = [RunStatus("node7", "big", 90_000, 900 * k, k, 2.5, 30, 32) for k in (2, 1, 1)]
    with contextlib.ExitStack() as running:
        running.enter_context(locked(folder))
        RunStatus("node7").save(folder)
        sleep = mock.Mock(side_effect=lambda _: later.pop().save(folder) if later else running.close())
        monkeypatch.setattr(command, "time", SimpleNamespace(monotonic=lambda: 0, sleep=sleep))
        lines = printed("status", "--watch").splitlines()
    assert lines[:3] == [
        "On node7: starting",
        "On node7: big, 900 of 90,000, 2.5/s, 30 of 32 cores busy, 1 failed, about 9 h 54 min left",
        "On node7: big, 1,800 of 90,000, 2.5/s, 30 of 32 cores busy, 2 failed, about 9 h 48 min left",
    ]
    assert lines[3].split() == ["sweep", "onemax"]


def test_the_status_of_a_killed_run_is_not_shown(here):
    RunStatus("node7", "big", 9, 1).save(
        stored(here / "marginlab-results", planned(problem=["onemax"], trials=2))
    )
    assert "node7" not in printed("status", "--watch")
