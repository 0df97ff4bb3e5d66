"""Ways to run trials and sweeps inside the test's own process."""

import json
import math
import shutil
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.trials.trial import Trial
from orchestrator.analysis.results import CellResults
from orchestrator.execution import runner, trial_maker
from orchestrator.execution.messages import Done, Failed
from orchestrator.execution.worker import run_batch
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.store.folder import Folder
from orchestrator.store.writer import Writer
from orchestrator.tracking.address import Address


def trial(
    problem, dim, optimizer="elitist-cmawm", *, seed=0, budget=None, target=1e-10, trace="none", **options
):
    built, method = FAMILIES[problem].build(dim, 1), METHODS[optimizer]
    resolved = method.resolve(built.space, options)
    return Trial(built, method, resolved, seed=seed, budget=budget or 10**5 * dim, target=target, trace=trace)


def outcomes(count, *arguments, **keywords):
    return [trial(*arguments, seed=seed, **keywords).finish() for seed in range(count)]


def planned(**flags):
    return plan(Request(None, flags))


class InProcess:
    """In place of a `Cluster`: the workers' own code runs here, with no Ray."""

    is_private = True

    def __init__(self, part_size):
        self.part_size = part_size

    def schedule(self, _, work, equipped):
        for whole in work:
            trials = whole.trials
            while trials:
                batch = equipped(replace(whole, trials=trials[: self.part_size], seconds=math.inf))
                for message in list(run_batch(batch)):
                    yield batch, message
                    trials = trials[
                        len(message.trials) if isinstance(message, Done) else isinstance(message, Failed) :
                    ]


def run_here(root, sweep, part_size=1000):
    """All that `run` does, but without Ray, MLflow or merging parts. Returns the sweep as it is stored."""
    folder, workers = Folder(root), InProcess(part_size)
    to = runner.Destinations(folder, Address.choose(folder, None), None, 1)
    stand_ins = {
        "_connect": lambda *_: nullcontext(workers),
        "schedule": workers.schedule,
        "FeederLink": mock.MagicMock(),
    }
    trial_maker._makers.clear()  # as a new worker has none
    with mock.patch.multiple(runner, **stand_ins), mock.patch.object(Writer, "merge_trials"):
        return runner.run_sweeps([sweep], to, mock.Mock(), lambda _: None).sweeps[0]


def stored(root, sweep, part_size=1000):
    run_here(root, sweep, part_size)
    return Folder(root)


def invented(cell, evaluations=None, success=None, best_f=None):
    """Results for a cell that no optimizer produced."""
    count = cell.trials
    evaluations = np.broadcast_to(cell.budget if evaluations is None else evaluations, count).astype(np.int64)
    success = np.broadcast_to(best_f is None if success is None else success, count).astype(bool)
    best_f = np.broadcast_to(1.0 * ~success if best_f is None else best_f, count).astype(float)
    return CellResults(
        cell,
        np.arange(count),
        success,
        evaluations,
        best_f,
        np.full(count, np.nan),
        np.zeros(count),
        math.nan,
        {},
        lambda: np.zeros((count, 0), int),
    )


def first_release(out, **changes):
    """A copy of the folder that data/format-1/mlflow.sql was made from."""
    sweep = shutil.copytree(Path(__file__).parent / "data/format-1/results", out) / "sweeps/fixture.json"
    sweep.write_text(json.dumps(json.loads(sweep.read_text()) | {"trial_runs": "all"} | changes))
    return Folder(out)
