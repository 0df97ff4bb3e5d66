"""Reading Slurm's variables, and the talk between a step's tasks. `make slurm` runs the whole on a real Slurm."""

import os
import socket
import stat
import threading
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from optimizer.errors import InputError
from orchestrator.execution.slurm import coordinator, member
from orchestrator.execution.slurm.rendezvous import Channel, Mailbox
from orchestrator.execution.slurm.step import Allocation, Step, expand_counts, expand_hosts

MB = 2**20
VARIABLES = {
    "JOB_ID": "77",
    "STEP_ID": "0",
    "STEP_NODELIST": "n[08-10]",
    "STEP_NUM_TASKS": "5",
    "STEP_TASKS_PER_NODE": "2(x2),1",
    "PROCID": "2",
    "NODEID": "1",
    "LOCALID": "0",
    "CPUS_ON_NODE": "7",
    "MEM_PER_CPU": "100",
}


def environment(**changes):
    return {
        name if "VISIBLE" in name else f"SLURM_{name}": value
        for name, value in (VARIABLES | changes).items()
        if value is not None
    }


@pytest.mark.parametrize(
    ("hostlist", "hosts"),
    [
        ("solo", "solo"),
        ("n[08-10,15],gpu-3.hpc", "n08 n09 n10 n15 gpu-3.hpc"),
        ("n[9-11]", "n9 n10 n11"),
        ("rack[1-2]-n[01-02]b,x[007]", "rack1-n01b rack1-n02b rack2-n01b rack2-n02b x007"),
    ],
)
def test_a_list_of_hosts_is_expanded(hostlist, hosts):
    assert expand_hosts(hostlist) == hosts.split()


@given(st.lists(st.tuples(st.integers(1, 99), st.integers(1, 9)), min_size=1))
def test_a_list_of_counts_is_expanded(runs):
    text = ",".join(f"{count}(x{times})" if times > 1 else str(count) for count, times in runs)
    assert expand_counts(text) == [count for count, times in runs for _ in range(times)]


OWN_GPU = {"GPUS_ON_NODE": "2", "CUDA_VISIBLE_DEVICES": "0", "MEM_PER_NODE": "900"}


@pytest.mark.parametrize(
    ("changes", "cpus", "megabytes", "gpus", "affinity"),
    [
        ({}, 7, 700, 0, ()),
        ({"MEM_PER_NODE": "900"}, 7, 900, 0, ()),
        ({"CUDA_VISIBLE_DEVICES": "0,1"}, 7, 700, 0, ()),  # from the login shell
        ({"STEP_GPUS": "2,3", "MEM_PER_CPU": None, "MEM_PER_GPU": "50"}, 7, 100, 2, ()),
        (OWN_GPU, 4, 450, 1, ()),
        (OWN_GPU | {"LOCALID": "1"}, 3, 450, 1, ()),
        ({"CPU_BIND_TYPE": "mask_cpu:", "CPU_BIND_LIST": "0x0C,0x100"}, 7, 700, 0, (2, 3, 8)),
        ({"CPU_BIND_TYPE": "map_cpu:", "CPU_BIND_LIST": "10,4*2,0x10"}, 7, 700, 0, (4, 10, 16)),
        ({"CPU_BIND_TYPE": "none", "CPU_BIND_LIST": ""}, 7, 700, 0, ()),
    ],
)
def test_a_node_offers_what_slurm_gave_it(changes, cpus, megabytes, gpus, affinity):
    step = Step.from_environment(environment(**changes))
    assert (step.host, step.rank, step.tasks) == ("n09", 2, 5)
    assert step.allocation == Allocation(cpus, megabytes * MB, gpus, frozenset(affinity))


def test_only_the_first_task_on_a_host_offers_its_resources():
    assert Step.from_environment(environment(LOCALID="1")).allocation is None


def test_memory_that_no_variable_gives_is_asked_for(here, monkeypatch):
    answer = "JobId=78\n     Nodes=n08 CPU_IDs=0 Mem=5 GRES=\n     Nodes=n[09-10] CPU_IDs=0-6 Mem=640 GRES="
    (here / "scontrol").write_text(f"#!/bin/sh\necho '{answer}'")
    (here / "scontrol").chmod(0o700)
    monkeypatch.setenv("PATH", str(here))
    assert Step.from_environment(environment(MEM_PER_CPU=None, JOB_ID="78")).allocation.memory == 640 * MB
    (here / "scontrol").unlink()
    assert Step.from_environment(environment(MEM_PER_CPU=None, JOB_ID="79")).allocation.memory is None


def test_a_requeued_job_and_another_step_do_not_meet_the_first():
    changes = [{}, {"RESTART_COUNT": "1"}, {"STEP_ID": "1"}, {"JOB_ID": "7"}]
    assert len({Step.from_environment(environment(**change)).key for change in changes}) == 4


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"STEP_ID": None, "JOB_ID": None}, "outside Slurm. Start it with srun"),
        ({"STEP_ID": None}, "in a Slurm job, but outside a step"),
        ({"STEP_ID": "4294967290"}, "in a Slurm job, but outside a step"),  # salloc's shell
        ({"STEP_NODELIST": "n[1-"}, "not a list of hosts"),
        ({"CPUS_ON_NODE": None}, "lacks the variable SLURM_CPUS_ON_NODE"),
    ],
)
def test_what_is_no_step_is_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        Step.from_environment(environment(**changes))


@pytest.fixture
def first_task(monkeypatch):
    """Make this process the first of two tasks on one host."""
    alone = {"STEP_NODELIST": "n", "NODEID": "0", "PROCID": "0", "STEP_NUM_TASKS": "2"}
    for name, value in environment(**alone).items():
        monkeypatch.setenv(name, value)
    return Step.from_environment()


def test_a_member_stays_until_the_driver_ends_and_a_stranger_is_no_member(here, first_task):
    second = replace(first_task, rank=1, allocation=None)
    serving = threading.Thread(target=member.serve, args=[second, here / "out"])
    with coordinator.coordinating(here / "out") as driver:
        contact = Mailbox(here / "out", first_task).contact()
        assert contact.addresses == ["127.0.0.1"]
        modes = [stat.S_IMODE(path.stat().st_mode) for path in sorted((here / "out").rglob("*"))]
        assert modes == [0o700, 0o600]

        stranger = Channel(socket.create_connection(("127.0.0.1", contact.port)), "a guess")
        stranger.send(rank=1, host="n", has_node=False)
        assert stranger.socket.recv(1) == b""
        stranger.close()

        serving.start()
        driver.wait_for_members()
        serving.join(0.2)
        assert serving.is_alive()
    serving.join()
    assert list(here.iterdir()) == []


def test_a_disk_that_ignores_permissions_gets_no_token(here, first_task, monkeypatch):
    def open_to_all(make):
        return lambda path, mode, **keywords: (make(path, **keywords), os.chmod(path, 0o777))  # noqa: PTH101

    monkeypatch.setattr(Path, "mkdir", open_to_all(Path.mkdir))
    monkeypatch.setattr(Path, "touch", open_to_all(Path.touch))
    with pytest.raises(InputError, match="ignores permissions"), coordinator.coordinating(here):
        pytest.fail("the token was published")
    assert list(here.iterdir()) == []


def test_a_node_that_does_not_see_the_results_folder_says_so(here, first_task, monkeypatch, caplog):
    monkeypatch.setattr(member, "CONTACT_SECONDS", 0)
    member.serve(replace(first_task, rank=1, host="far"), here / "elsewhere")
    assert "node far finds no contact file of the driver" in caplog.text and "--out" in caplog.text
