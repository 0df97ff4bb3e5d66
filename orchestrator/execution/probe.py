"""One evaluation with each of the user's problems and optimizers, before anything is stored.

It finds mistakes early, and the files that the evaluation reads. If the worker lacks those, the same
evaluation is made on this machine, in a process of its own, to learn what has to be sent.
"""

import logging
import pickle
import subprocess
import sys
from collections.abc import Iterable

from optimizer.errors import InputError
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Done, Failed
from orchestrator.execution.scheduler import PREPARING_SECONDS
from orchestrator.execution.witness import Runner
from orchestrator.plan.sweep import Cell, Sweep

log = logging.getLogger(__name__)


class ProbeFailed(InputError):
    pass


def probe(
    sweep: Sweep, first_trials: list[tuple[Cell, int]], inputs: Inputs, run: Runner, workers_are_here: bool
) -> None:
    first_use = {
        name: (cell, trial) for cell, trial in reversed(first_trials) for name in sweep.code_for(cell)
    }
    batches = {
        cell.id: Batch(
            cell, range(trial, trial + 1), frozenset(), "none", sweep.timeout, sweep.needs, stop_after=1
        )
        for cell, trial in first_use.values()
    }
    faults = _faults(batches.values(), inputs, run)
    if faults and not workers_are_here:
        sent = len(inputs.sent)
        for batch, _ in faults:
            _try_here(inputs.equipped(batch), inputs)
        if len(inputs.sent) > sent:
            faults = _faults([batch for batch, _ in faults], inputs, run)
    if faults:
        batch, error = faults[0]
        what = f"{batch.cell.optimizer} on {batch.cell.problem}"
        raise ProbeFailed(f"the first evaluation of {what} failed, so nothing was run: {error}")


def _faults(batches: Iterable[Batch], inputs: Inputs, run: Runner) -> list[tuple[Batch, str]]:
    faults = []
    for batch, message in run(batches):
        if isinstance(message, Failed):
            faults.append((batch, message.error))
        elif isinstance(message, Done) and (complaint := inputs.disagreement(message)):
            faults.append((batch, complaint))
    return faults


def _try_here(batch: Batch, inputs: Inputs) -> None:
    try:
        log.warning("a worker may lack files, so one evaluation runs here to see which it reads")
        command = [sys.executable, "-P", "-m", __name__]
        patience = batch.timeout and batch.timeout + PREPARING_SECONDS
        child = subprocess.run(
            command, input=pickle.dumps(batch), capture_output=True, timeout=patience, check=True
        )
    except subprocess.SubprocessError:
        return  # the worker's error stands
    if seen := pickle.loads(child.stdout):
        inputs.take(seen)


if __name__ == "__main__":
    import os

    from orchestrator.execution.worker import run_batch

    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # what the user's code prints must not get into it
        messages = run_batch(pickle.load(sys.stdin.buffer))
        pickle.dump(
            next((message.seen for message in list(messages) if isinstance(message, Done)), None), answer
        )
