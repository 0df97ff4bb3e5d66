"""Ways to run trials and sweeps inside the test's own process."""

import json
import math
import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from orchestrator.analysis.results import CellResults, SweepResults
from orchestrator.analysis.samples import samples_of
from orchestrator.execution import backlog, runner, trial_maker
from orchestrator.execution.cluster import Capacity
from orchestrator.execution.messages import Ended
from orchestrator.execution.worker import run_batch
from orchestrator.grouping import offsets_of
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import Labels
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import load_sweep
from orchestrator.tracking.address import Address
from orchestrator.tracking.commands import sync


def planned(**flags):
    return plan(Request(None, flags))


class InProcess:
    """In place of a `Cluster` of one core: the workers' own code runs here, with no Ray."""

    is_private = True
    excluded = ()

    def __init__(self):
        self.waiting = []

    def capacity(self, needs):
        return Capacity(1, 1, 1)

    def submit(self, batch):
        self.waiting.append(batch)
        return batch

    def receive(self, timeout):
        batch = self.waiting.pop(0)
        return [(batch, message) for message in [*run_batch(replace(batch, seconds=math.inf)), Ended()]]

    def kill(self, batch):
        self.waiting = [other for other in self.waiting if other is not batch]


def in_a_new_worker(job, with_bundle):
    trial_maker._makers.clear()
    return runner.schedule(InProcess(), job, with_bundle)


def without_ray(cluster=None):
    """Within this block, sweeps run in this process, and MLflow hears nothing of them."""
    trial_maker._makers.clear()  # as a new worker has none
    link = mock.MagicMock()
    link.return_value.__enter__.return_value.finish.return_value = None
    return mock.patch.multiple(
        runner,
        _connect=lambda *_: nullcontext(cluster or InProcess()),
        SyncLink=link,
        run_in_a_child=in_a_new_worker,
    )


def run_here(root, sweep, part_size=1000, cluster=None):
    """All that `run` does, but without Ray and MLflow. Returns the sweep as it is stored."""
    folder = Folder(root)
    to = runner.RunEnvironment(folder, Address.choose(folder, None), None, 1)
    with without_ray(cluster), mock.patch.object(backlog, "MAX_TRIALS", part_size):
        return runner.run_sweeps([sweep], to, mock.Mock(), lambda _: None).sweeps[0]


def stored(root, sweep, part_size=1000):
    run_here(root, sweep, part_size)
    return Folder(root)


def store_with(root, sweep, part_size=1000):
    return Store(stored(root, sweep, part_size))


def send(folder, uri=None, experiment=None, only=None):
    """`marginlab sync` of the latest sweep, in this process."""
    address = Address.choose(folder, uri)
    sync(folder, load_sweep(folder).name, address, mock.Mock(), experiment, only)
    return address


def invented(cell, evaluations=None, success=None, best_f=None):
    """Results for a cell that no optimizer produced."""
    count = cell.trials
    evaluations = np.broadcast_to(cell.budget if evaluations is None else evaluations, count).astype(np.int64)
    success = np.broadcast_to(best_f is None if success is None else success, count).astype(bool)
    best_f = np.broadcast_to(1.0 * ~success if best_f is None else best_f, count).astype(float)
    return CellResults(
        np.arange(count),
        success,
        evaluations,
        best_f,
        np.full(count, np.nan),
        np.zeros(count),
        cell,
        math.nan,
        {},
        lambda: np.zeros((count, 0), int),
    )


def together(results):
    """Invented results as those of a sweep."""
    arrays = {
        name: np.concatenate([getattr(own, name) for own in results]) for name in results[0].columns(slice(0))
    }
    return SweepResults(
        **arrays,
        cells=Cells.of(own.cell for own in results),
        offsets=offsets_of(list(map(len, results))),
        targets_reached=np.full(len(results), np.nan),
        failures={},
        read_milestones=None,
    )


def samples_in(results):
    return samples_of(results, Labels(Cells.of(own.cell for own in results)))


def first_release(out, **changes):
    """A copy of the folder that data/format-1/mlflow.sql was made from."""
    sweep = shutil.copytree(Path(__file__).parent / "data/format-1/results", out) / "sweeps/fixture.json"
    sweep.write_text(json.dumps(json.loads(sweep.read_text()) | {"trial_runs": "all"} | changes))
    return Folder(out)
