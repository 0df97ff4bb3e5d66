"""Runs a small job in a child process, which starts faster than Ray and sees this machine's files.

`probe` and `reevaluation` use it for their few evaluations. The child's program is this module.
"""

import gc
import math
import os
import pickle
import subprocess
import sys
from collections.abc import Callable, Iterator
from typing import Any

from optimizer.processes.children import child
from optimizer.processes.cores import thread_counts
from orchestrator.collecting import RARE, collecting_every
from orchestrator.execution.messages import Batch, Done, Job
from orchestrator.execution.scheduler import PREPARING_SECONDS, Report
from orchestrator.grouping import members
from orchestrator.waiting import warn_if_slow


def run_in_a_child(job: Job, with_bundle: Callable[[Batch], Batch]) -> Iterator[Report]:
    """Run a job as `schedule` would. If the child dies or hangs past the timeout, nothing is reported."""
    pairs = job.cells.template_codes(lambda cell: (cell.problem, cell.optimizer))[job.gaps.row]
    shares = [job.gaps.take(own) for own in members(pairs)]
    batches = [with_bundle(Batch(job.share(gaps), gaps.row, math.inf)) for gaps in shares]
    pipes: dict[str, Any] = {
        "stdin": subprocess.PIPE,
        "stdout": subprocess.PIPE,
        "stderr": subprocess.DEVNULL,
    }
    timeout = job.timeout and job.timeout * job.gaps.trials + PREPARING_SECONDS
    with (
        warn_if_slow("a user's code is being evaluated on this machine"),
        child("-m", __name__, env=thread_counts(job.needs.cpus) | os.environ, **pipes) as process,
    ):
        try:
            answer, _ = process.communicate(pickle.dumps(batches), timeout)
        except subprocess.TimeoutExpired:
            return
    if answer and not process.returncode:
        yield from zip(batches, pickle.loads(answer), strict=True)


def _serve() -> None:
    with collecting_every(RARE):
        from optimizer.methods.variants.interface import Base
        from orchestrator.execution.worker import run_batch

    Base.compiled = False  # compiling a variant takes seconds, and these are few steps
    with os.fdopen(os.dup(1), "wb") as answer:
        os.dup2(2, 1)  # what the user's code prints must not get into the answer
        batches = pickle.load(sys.stdin.buffer)
        messages = (message for batch in batches for message in run_batch(batch))
        pickle.dump([message for message in messages if isinstance(message, Done)], answer)
    gc.freeze()  # skip the garbage collection that Python would make at its exit


if __name__ == "__main__":
    _serve()
