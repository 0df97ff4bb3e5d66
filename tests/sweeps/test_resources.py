"""What a trial needs, what a machine has, and what is said when the two do not meet."""

import json
import os
import re
import socket
import sys
import tomllib
from pathlib import Path
from unittest import mock

import pytest
from support import planned

from optimizer.errors import InputError
from optimizer.processes import cores as counting
from orchestrator.execution import cluster, ray_internals, ray_setup, requirements, scheduler
from orchestrator.execution.messages import Done, Ended, Heartbeat, Job
from orchestrator.plan.sweep import Needs
from orchestrator.store.folder import Folder
from orchestrator.store.gaps import find_gaps
from orchestrator.store.reader import Store


@pytest.mark.parametrize(
    ("own", "files", "cores"),
    [
        ("0::/", {"cpu.max": "200000 100000"}, 2),
        ("0::/", {"cpu.max": "max 100000"}, 96),
        ("0::/pod/job", {"pod/cpu.max": "350000 100000", "pod/job/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "50000 100000"}, 1),
        (
            "2:cpu,cpuacct:/docker/abc",
            {"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"},
            2,
        ),
        ("2:cpu,cpuacct:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 96),
    ],
)
def test_a_containers_quota_counts_and_not_its_hosts_cores(here, monkeypatch, own, files, cores):
    for path, text in (files | {"own": own}).items():
        (here / path).parent.mkdir(parents=True, exist_ok=True)
        (here / path).write_text(text + "\n")
    monkeypatch.setattr(counting, "_CGROUPS", here)
    monkeypatch.setattr(counting, "_OWN_CGROUPS", here / "own")
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(96), raising=False)
    assert counting.usable_cores() == cores


def test_needs_are_read_and_are_no_part_of_a_cell():
    needy = planned(problem=["onemax"], cpus="4", memory="1.5 GiB", gpus="0.5")
    assert needy.needs == Needs(4, 3 * 2**29, 0.5) and list(needy.cells) == list(
        planned(problem=["onemax"]).cells
    )
    for flags, cause in (
        ({"memory": "4"}, "with its unit"),
        ({"gpus": "1.5"}, "whole number or a share"),
        ({"cpus": "0"}, "at least 1"),
    ):
        with pytest.raises(InputError, match=cause):
            planned(problem=["onemax"], **flags)


@pytest.mark.parametrize("version", ["2.9.3", "2.99.0", "3.0.0.dev0"])
def test_a_ray_that_we_cannot_keep_on_loopback_is_not_started(version):
    with pytest.raises(InputError, match="--ray-address"):
        ray_internals.check_can_start(version)


def test_a_cluster_that_is_gone_is_an_error_at_once(here, monkeypatch):
    import ray

    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        (here / "ray").mkdir()
        (here / "ray/ray_current_cluster").write_text(address := f"127.0.0.1:{closed.getsockname()[1]}")
        monkeypatch.setenv("RAY_TMPDIR", str(here))
        monkeypatch.setattr("ray._private.services.find_gcs_addresses", set)  # or it would find other tests'
        with pytest.raises(InputError, match=f"no Ray cluster answers at {address}"):
            cluster._join(ray, "auto", Needs(), {})


class Node:
    """One of eight cores, on which a trial runs out of memory unless it has `room` of them."""

    excluded = ()

    def __init__(self, room, death, idle_rounds=0, free=8):
        self.free = free  # the other cores are another job's
        self.room, self.death, self.idle_rounds = room, death, idle_rounds
        self.tasks = []

    def capacity(self, needs):
        return cluster.Capacity(8, 8, 8)

    def shortage(self, needs):
        return "others are using them"

    def submit(self, batch):
        done = [Heartbeat(0, 0), Done(batch.gaps.trials, seconds=[1.0]), Ended()]
        cpus = batch.job.needs.cpus
        self.tasks.append([] if cpus > self.free else done if cpus >= self.room else [self.death])
        return len(self.tasks) - 1

    def kill(self, task):
        self.tasks[task] = []

    def receive(self, timeout):
        self.idle_rounds -= 1
        return [(task, left.pop(0)) for task, left in enumerate(self.tasks) if left and self.idle_rounds < 0]


def messages_from(node, here):
    sweep = planned(problem=["onemax"], trials=20)
    job = Job(sweep.cells, find_gaps(Store(Folder(here)), sweep.cells, "none"), "none", None, sweep.needs)
    return [message for _, message in scheduler.schedule(node, job, lambda batch: batch)]


@pytest.mark.parametrize(
    "death", [Ended("its node ran out of memory", out_of_memory=True), Ended("its worker process died")]
)
@pytest.mark.parametrize(("room", "free"), [(2, 8), (8, 8), (9, 8), (4, 7), (8, 7), (2, 1)])
def test_fewer_run_at_a_time_when_memory_is_short_but_none_waits_for_ever(
    here, monkeypatch, death, room, free
):
    if free < 8:
        monkeypatch.setattr(scheduler, "RESERVATION_SECONDS", 0.2)
    messages = messages_from(Node(room, death, free=free), here)
    ends = [message for message in messages if isinstance(message, Done)]
    assert sum(done.count for done in ends) == 20
    assert sum(len(done.failures) for done in ends) == (0 if room <= free else 20)


def test_a_wait_for_cores_is_not_silent(here, monkeypatch, caplog):
    monkeypatch.setattr(scheduler, "SILENCE_WARNING_SECONDS", 1e-9)
    messages_from(Node(1, None, idle_rounds=3), here)
    assert "others are using them" in caplog.text


def test_only_a_node_that_can_run_a_trial_counts_as_the_largest():
    nodes = [
        {"NodeID": "a", "Alive": True, "Resources": {"CPU": 64, "memory": 1e9}},
        {"NodeID": "b", "Alive": True, "Resources": {"CPU": 8, "memory": 8e9, "GPU": 2}},
        {"NodeID": "c", "Alive": False, "Resources": {"CPU": 99, "GPU": 8}},
    ]
    with mock.patch("ray.nodes", return_value=nodes):
        some = cluster.Cluster((), is_private=False)
        capacities = [some.capacity(needs) for needs in (Needs(), Needs(gpus=1), Needs(memory=2 * 10**9))]
        some.close()
    assert capacities == [(72, 64, 72), (2, 8, 72), (4, 8, 72)]


@pytest.mark.parametrize("module", ["cloudpickle", "platformdirs", "threadpoolctl"])
def test_a_node_that_lacks_a_small_library_is_incompatible(monkeypatch, module):
    required = requirements.requirements([])
    assert requirements.incompatibility.__wrapped__(required) == ""
    monkeypatch.setitem(sys.modules, module, None)
    assert f"{module} is missing" in requirements.incompatibility.__wrapped__(required)


@pytest.mark.parametrize(
    ("flag", "variable", "address"),
    [
        ("auto", "head:1", "head:1"),
        ("auto", "slurm", "auto"),
        ("other:2", "head:1", "other:2"),
        ("local", "head:1", None),
        (None, "slurm", "slurm"),
        (None, "", None),
    ],
)
def test_the_flag_and_the_variable_choose_the_cluster(monkeypatch, flag, variable, address):
    monkeypatch.setenv("RAY_ADDRESS", variable)
    assert ray_setup.chosen_address(flag) == address


@pytest.mark.parametrize("own", [{"container": {"image": "lab"}}, {"image_uri": "lab"}])
def test_ray_accepts_our_environment_for_a_job_in_a_container(monkeypatch, own):
    from ray.runtime_env import RuntimeEnv

    monkeypatch.setenv("RAY_JOB_CONFIG_JSON_ENV_VAR", json.dumps({"runtime_env": own}))
    accepted = RuntimeEnv(**ray_setup.joining_environment(["/our/package"], cpus=3))
    assert own.keys() <= accepted.keys() and accepted.env_vars()["OMP_NUM_THREADS"] == "3"


def test_any_later_ray_may_be_installed_and_the_extra_has_those_that_we_start():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    assert "ray>=2.10" in project["dependencies"]
    with pytest.raises(InputError, match=re.escape(project["optional-dependencies"]["ray"][0])):
        ray_internals.check_can_start("2.99.0")
