"""Makes one evaluation with each of the user's problems and optimizers before a sweep stores anything.

That finds mistakes early, and the files that the evaluation reads. If the worker lacks those, the same
evaluation is made on this machine, in a process of its own, to learn what has to be sent.
"""

import logging

import numpy as np

from optimizer.errors import InputError
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Done, Job
from orchestrator.execution.scheduler import Runner
from orchestrator.execution.without_ray import run_in_a_child
from orchestrator.grouping import first_rows
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store.gaps import Gaps

log = logging.getLogger(__name__)


class ProbeFailed(InputError):
    """The first evaluation of a user's problem or optimizer has failed."""


def probe(
    sweep: Sweep, cells: Cells, gaps: Gaps, inputs: Inputs, run: Runner, workers_are_here: bool
) -> None:
    """Try the first of these trials that uses each of the user's problems and optimizers."""
    first_use: dict[str, int] = {}
    for position in np.sort(first_rows(cells.template[gaps.row])).tolist():
        for name in sweep.code_for(cells.templates[cells.template[gaps.row[position]]]):
            first_use.setdefault(name, position)
    gaps = gaps.take(sorted(set(first_use.values())))
    count = len(gaps.row)
    trials = Gaps(np.arange(count), gaps.first, gaps.first + 1, np.zeros(count, np.int64))
    job = Job(cells.take(gaps.row), trials, "none", sweep.timeout, sweep.needs, np.ones(count, np.int64))
    faults = _faults(job, inputs, run)
    if faults and not workers_are_here:
        sent = len(inputs.sent)
        for batch, _ in faults:
            _try_here(batch.job, inputs)
        if len(inputs.sent) > sent:
            faults = _faults(job, inputs, run)
    if faults:
        batch, error = faults[0]
        what = f"{batch.job.cells[0].optimizer} on {batch.job.cells[0].problem}"
        raise ProbeFailed(f"the first evaluation of {what} failed, so nothing was run: {error}")


def _faults(job: Job, inputs: Inputs, run: Runner) -> list[tuple[Batch, str]]:
    faults = []
    for batch, message in run(job):
        if isinstance(message, Done):
            error = message.failures[0].error if message.failures else inputs.disagreement(message)
            if error:
                faults.append((batch, error))
    return faults


def _try_here(job: Job, inputs: Inputs) -> None:
    log.warning("a worker may lack files, so one evaluation runs here to see which it reads")
    for _, done in run_in_a_child(job, inputs.with_bundle):
        if isinstance(done, Done) and not done.failures:
            for _, seen in done.seen:
                inputs.take(seen)
