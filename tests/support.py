"""Ways to run trials and sweeps inside the test's own process."""

import math
from dataclasses import replace

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.trials.trial import Trial
from orchestrator.analysis.results import CellResults
from orchestrator.execution.messages import Done
from orchestrator.execution.runner import missing_work
from orchestrator.execution.worker import run_batch
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.store.folder import Folder
from orchestrator.store.writer import locked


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


def stored(root, sweep, part_size=1000):
    """Run what is missing with the workers' own code, but without Ray or MLflow."""
    folder = Folder(root)
    with locked(folder) as writer:
        folder.save_sweep(sweep)
        for cell in sweep.cells:
            writer.repair(cell)
        for work in list(missing_work(folder, sweep)):
            writer.begin_cell(work.cell, work.code)
            for first in range(0, len(work.trials), part_size):
                batch = replace(work, trials=work.trials[first : first + part_size], seconds=math.inf)
                (done,) = (message for message in run_batch(batch) if isinstance(message, Done))
                for dataset, content in done.parts.items():
                    writer.add_part(dataset, work.cell, done.trials, content)
    return folder


def invented(cell, evaluations=None, success=None, best_f=None):
    """Results for a cell that no optimizer produced."""
    count = cell.trials
    evaluations = np.broadcast_to(cell.budget if evaluations is None else evaluations, count).astype(np.int64)
    success = np.broadcast_to(best_f is None if success is None else success, count).astype(bool)
    best_f = np.broadcast_to(1.0 * ~success if best_f is None else best_f, count).astype(float)
    return CellResults(cell, np.arange(count), success, evaluations, best_f, np.zeros(count), math.nan, {})
