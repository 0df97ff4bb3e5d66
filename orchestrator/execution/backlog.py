"""The queue of a sweep's waiting trials, from which the `scheduler` takes each batch. A batch is one Ray task.

A few pilot trials go first, to time each kind of cell. The others follow with the slowest first (Graham's LPT
rule), so that no long trial starts when the rest of the cluster is done.
"""

import math
import time
from collections import deque
from dataclasses import replace

import numpy as np

from orchestrator.execution.costs import CostModel
from orchestrator.execution.messages import Batch, Job
from orchestrator.grouping import first_rows
from orchestrator.store.gaps import Gaps

# The usual length of a batch. A task's overhead is milliseconds, and a lost batch or an idle core costs this
# much.
BATCH_SECONDS = 0.5
LONG_BATCH_SECONDS = 2.0  # used while each core has `_MANY_BATCHES` of these ahead of it
GPU_BATCH_SECONDS = 30.0  # a batch with GPUs starts a worker process, which loads its libraries anew
MAX_BATCHES_A_SECOND = 60  # on a large cluster batches grow, so that the driver keeps up
MAX_TRIALS = 8192
# In a sweep of at most this many cells, each gets batches of its own. MLflow's runs can then link to their
# traces' files, and need no copies.
FEW_CELLS = 256
TRIALS_WORTH_A_LINK = 20  # the traces of fewer are so small that they are copied anyway
ATTEMPTS = 3  # since a node may die through no fault of its trial

_MANY_BATCHES = 16
_PIECES = 96  # a crashed batch is cut into so many, so that two cuts isolate any trial
# The queue is sorted whenever the measurements have quadrupled, and otherwise within this share of the
# driver's time.
_SORTING_SHARE = 0.02


class Backlog:
    """The waiting trials of a job, with a model of their times."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._costs = CostModel(job.cells)
        self._pair = job.cells.template_codes(lambda cell: (cell.problem, cell.optimizer))
        self._kind = self._costs.factors[0]
        self._cpus: dict[int, int] = {}  # that a trial reserves, for the kinds that ran out of memory
        self._total_trials = job.gaps.trials
        self._total_seconds = 0.0  # of the trials that waited at the last sort
        self._sorted_with = 0  # measurements
        self._next_sort = 0.0
        self._retries: deque[tuple[Gaps, int]] = deque()  # each is one batch, with its number of crashes

        # Until something has been timed, the size of a trial is the best guess.
        sizes = job.cells.by_template(lambda cell: cell.dim * cell.budget, float)
        gaps = job.gaps.take(np.argsort(-sizes[job.gaps.row], kind="stable"))
        is_pilot = np.zeros(len(gaps.row), bool)
        for codes in self._costs.factors:
            is_pilot[first_rows(codes[gaps.row])] = True
        rest = gaps._replace(first=gaps.first + is_pilot)
        self._pilots = _queue_of(gaps._replace(stop=gaps.first + 1).take(is_pilot))
        self._waiting = _queue_of(rest.take(rest.first < rest.stop))

    def __bool__(self) -> bool:
        return bool(self._retries or self._pilots or self._waiting)

    def take(self, places: int, most_cpus: int) -> Batch:
        """Return the next batch, for a cluster that runs `places` at once and whose largest node has `most_cpus`."""
        self._sort_if_due()
        places = max(places, 1)
        seconds = min(self._total_seconds / places / _MANY_BATCHES, LONG_BATCH_SECONDS)
        shortest = GPU_BATCH_SECONDS if self._job.needs.gpus else BATCH_SECONDS
        seconds = max(seconds, shortest, places / MAX_BATCHES_A_SECOND)
        if self._retries:
            gaps, crashes = self._retries.popleft()
        else:
            gaps = self._cut(self._pilots or self._waiting, seconds, math.ceil(self._total_trials / places))
            crashes = 0
        cpus = max((self._cpus.get(kind, 1) for kind in np.unique(self._kind[gaps.row]).tolist()), default=1)
        # The kernel's OOM killer does not tell Ray that memory was short, so the last attempt gets a node to
        # itself.
        cpus = most_cpus if crashes + 1 == ATTEMPTS else min(cpus, most_cpus)
        needs = self._job.needs
        job = replace(self._job.share(gaps), needs=needs._replace(cpus=max(needs.cpus, cpus)))
        return Batch(job, gaps.row, 2 * seconds, crashes=crashes)

    def measure(self, done: Gaps, seconds: list[float]) -> None:
        self._costs.measure(done.row, np.array(seconds) / (done.stop - done.first))

    def give_back(self, gaps: Gaps) -> None:
        """Put trials that a worker did not begin at the front of the queue."""
        if len(gaps.row):
            self._waiting.appendleft(gaps)

    def retry(self, gaps: Gaps, crashes: int = 0) -> None:
        """Run these next, as one batch."""
        self._retries.appendleft((gaps, crashes))

    def retry_in_pieces(self, gaps: Gaps) -> None:
        """Retry a crashed batch in small pieces, to isolate the trial that brought its worker down."""
        size = math.ceil(gaps.trials / _PIECES)
        while len(gaps.row):
            gaps, last = gaps.split(max(gaps.trials - size, 0))
            self.retry(last)

    def reserve_more(self, killed: Batch) -> bool:
        """Double the cores that a killed batch's kinds of trial reserve, so that half as many share a node.

        Return whether that changed any reservation.
        """
        cpus = 2 * killed.job.needs.cpus
        kinds = [
            kind for kind in np.unique(self._kind[killed.rows]).tolist() if self._cpus.get(kind, 1) < cpus
        ]
        self._cpus |= dict.fromkeys(kinds, cpus)
        return bool(kinds)

    def _cut(self, queue: deque[Gaps], seconds: float, most_trials: int) -> Gaps:
        """Take about so many seconds of trials from the front of a queue. A cell is split only if it is too
        long alone.
        """
        waiting = queue.popleft()
        ahead = waiting.take(slice(MAX_TRIALS))
        counts = ahead.stop - ahead.first
        costs = self._costs.seconds[ahead.row]
        most_trials = min(most_trials, MAX_TRIALS)
        fits = (np.cumsum(counts * costs) <= seconds) & (np.cumsum(counts) <= most_trials)
        fits &= self._pair[ahead.row] == self._pair[ahead.row[0]]
        if self._job.trace != "none" and len(self._job.cells) <= FEW_CELLS:
            is_worth_a_link = counts >= TRIALS_WORTH_A_LINK
            fits[1:] &= ~(is_worth_a_link[0] | is_worth_a_link[1:])
        whole = int(np.argmin(np.append(fits, False)))
        taken = waiting.take(slice(max(whole, 1)))
        left = [waiting.take(slice(max(whole, 1), None))]
        if not whole:
            taken, remainder = taken.split(max(min(int(seconds / costs[0]), most_trials), 1))
            left.append(remainder)
        queue.extendleft(gaps for gaps in left if len(gaps.row))
        return taken

    def _sort_if_due(self) -> None:
        measurements = self._costs.measurements
        began = time.monotonic()
        if measurements == self._sorted_with or (
            measurements < 4 * self._sorted_with and began < self._next_sort
        ):
            return
        self._costs.fit()
        if self._waiting:
            gaps = Gaps.concatenate(*self._waiting)
            costs = self._costs.seconds[gaps.row]
            # Within a factor of two, cells keep the sweep's order, in which neighbours share a problem.
            self._waiting = _queue_of(
                gaps.take(np.lexsort((gaps.first, gaps.row, -np.floor(np.log2(costs)))))
            )
            self._total_seconds = float(costs @ (gaps.stop - gaps.first))
        self._sorted_with = measurements
        self._next_sort = began + (time.monotonic() - began) / _SORTING_SHARE


def _queue_of(gaps: Gaps) -> deque[Gaps]:
    return deque([gaps] if len(gaps.row) else [])
