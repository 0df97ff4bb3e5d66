"""A two-node cluster and a real tracking server, with each part killed in turn."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
from driving import Background, Nodes, Tracked, marginlab, results, stored_trials, without_seconds
from waiting import wait_for


@pytest.mark.soak
def test_nothing_is_lost_or_doubled_when_a_worker_a_node_the_driver_and_the_server_die(
    nodes, server, slow_sweep, undisturbed
):
    arguments = ["run", slow_sweep, "--tracking-uri", server.uri.replace("//", "//ada:s3cret@")]
    with Background(*arguments, env=nodes.env) as run:
        run.until(stored_trials)
        wait_for(nodes.busy_workers)[0].kill()
        run.until(lambda: stored_trials() >= 12)
        nodes.do("kill")
        assert run.until(lambda: stored_trials() >= 22) and "failed" not in run.errors
        run.process.kill()
        assert run.finish() == -9
    kept = stored_trials()
    assert "s3cret" not in run.errors and kept < 60

    nodes.do("add")
    with Background(*arguments, env=nodes.env) as run:
        run.until(lambda: stored_trials() > kept)
        server.kill()
        assert run.finish() == 1
    assert "MLflow is behind" in run.errors and stored_trials() == 60
    server.start()
    marginlab("sync")

    assert without_seconds(results("--per-trial")) == undisturbed
    assert len(pd.read_parquet("marginlab-results/trials")) == 60
    tracked = Tracked("slow", server.uri)
    tracked.assert_each_run_once(cells=3, trials=6)
    assert all(
        len(pd.read_parquet(tracked.download(cell, "trials.parquet"))) == 20 for cell in tracked.runs("cell")
    )
    assert "s3cret" not in run.errors
    assert not any(
        b"s3cret" in path.read_bytes() for path in Path("marginlab-results").rglob("*") if path.is_file()
    )


WHERE = """
import os, time, optimizer, ray
from benchmarks import Problem

def objective(x):
    assert "py_modules" in optimizer.__file__, "our packages were not sent"
    time.sleep(0.3)
    return int(ray.get_runtime_context().get_node_id()[:8], 16)

problem = Problem(objective=objective, space=optimizer.Space([optimizer.Real()]))
"""
ON_WHICH_NODE = [
    "run",
    "--problem",
    "where.py:problem",
    "--budget",
    "1",
    "--trials",
    "80",
    "--trial-runs",
    "0",
]


@pytest.fixture
def old_numba(here):
    (here / "where.py").write_text(WHERE)
    (record := here / "old/numba-0.1.0.dist-info").mkdir(parents=True)
    (record / "METADATA").write_text("Name: numba\nVersion: 0.1.0\n")
    return record.parent


@pytest.mark.soak
def test_a_node_that_joins_gets_work_unless_its_packages_differ(nodes, old_numba, request):
    with Background(*ON_WHICH_NODE, env=nodes.env) as run:
        run.until(stored_trials)
        for order in (f"add {old_numba}", "add"):
            nodes.do(order)
            request.addfinalizer(lambda: nodes.do("kill"))
        assert run.finish() == 0
    assert "gets no work: numba is 0.1.0" in run.errors
    assert len({row["best_f"] for row in results("--per-trial")}) == 3

    refusal = marginlab(*ON_WHICH_NODE, "--seed", "1", status=2, env=nodes.env).stderr.splitlines()[-1]
    assert re.search(r"127\.0\.0\.[12]", refusal) and "numba is 0.1.0" in refusal


@pytest.mark.soak
def test_a_cluster_scales_from_zero_and_ends_if_no_node_is_fit(old_numba):
    with (
        Nodes(head_cores=0) as nodes,
        Background("run", "--problem", "onemax", "--trial-runs", "0", env=nodes.env) as run,
    ):
        run.until(lambda: "waits for nodes to join" in run.errors)
        for _ in range(2):
            nodes.do(f"add {old_numba}")
        assert run.finish() == 2
    assert len(set(re.findall(r"  (node \w+) .*numba is 0.1.0", run.errors))) == 2


JOB = """
import os
from benchmarks import Problem
from optimizer import Real

problem = Problem(lambda x: int(os.environ["OMP_NUM_THREADS"] + os.environ["MKL_NUM_THREADS"]), [Real()])
"""


def test_it_runs_as_a_ray_job_with_an_environment_of_its_own(nodes, here):
    (here / "job.py").write_text(JOB)
    job = {
        "runtime_env": {"excludes": ["*.py"], "env_vars": {"OMP_NUM_THREADS": "7"}},
        "metadata": {"job_name": "ours"},
    }
    env = nodes.env | {"RAY_JOB_CONFIG_JSON_ENV_VAR": json.dumps(job)}  # as `ray job submit` passes it on
    marginlab(
        "run",
        "--problem",
        "job.py:problem",
        "--budget",
        "1",
        "--trials",
        "2",
        "--memory",
        "200MB",
        "--trial-runs",
        "0",
        env=env,
    )
    assert results()[0]["best_f_median"] == 71


GPU = """
import os
from benchmarks import Problem
from optimizer import Real

problem = Problem(lambda x: os.getpid(), [Real()])
"""


@pytest.mark.soak
def test_the_tasks_of_a_slurm_step_make_a_cluster_whose_gpu_workers_end_with_their_batch(here):
    """Slurm's variables are made up here. `make slurm` has the real thing."""
    (here / "gpu.py").write_text(GPU)
    step = {
        "JOB_ID": 1,
        "STEP_ID": 0,
        "STEP_NODELIST": "n",
        "NODEID": 0,
        "CPUS_ON_NODE": 2,
        "MEM_PER_CPU": 999,
    }
    step |= {"STEP_NUM_TASKS": 2, "STEP_TASKS_PER_NODE": 2, "GPUS_ON_NODE": 2}
    arguments = (
        "run --problem gpu.py:problem --budget 1 --trials 3 --gpus 1 --trial-runs 0 --ray-address slurm"
    )

    def task(rank):
        own = step | {"PROCID": rank, "LOCALID": rank, "STEP_GPUS": rank}
        env = {f"SLURM_{name}": str(value) for name, value in own.items()}
        return Background(*arguments.split(), env=env, watched=True)

    with task(1) as member, task(0) as driver:
        member.until(lambda: any("raylet" in line for line in member.command_lines))
        assert (driver.finish(), member.finish()) == (0, 0)
        assert member.errors == member.process.stdout.read() == "" and "note:" not in driver.errors
    assert {address.removeprefix("::ffff:") for address in driver.addresses | member.addresses} == {
        "127.0.0.1"
    }
    assert len({row["best_f"] for row in results("--per-trial")}) == 3
    assert not list(here.glob("*/.slurm-*"))
