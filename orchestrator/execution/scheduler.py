"""Sends a job's batches to the cluster, keeps every core busy, and accounts for every trial whatever dies.

Each trial is counted by exactly one `Done`. A batch that crashes or falls silent runs again in pieces, and a
trial counts as failed only if it was alone in its batch. Handling a message takes no longer on a large
cluster than on a small one.
"""

import logging
import math
import sys
import time
from collections.abc import Callable, Generator, Iterator
from dataclasses import dataclass

from orchestrator.execution.backlog import ATTEMPTS, Backlog
from orchestrator.execution.cluster import Capacity, Cluster, Task, incompatible_nodes
from orchestrator.execution.messages import (
    HEARTBEAT_SECONDS,
    Batch,
    Done,
    Ended,
    Incompatible,
    Job,
    Message,
    Preparing,
)
from orchestrator.spelling import argument
from orchestrator.store.failures import Failure
from orchestrator.store.gaps import Gaps
from orchestrator.waiting import SlowWarning

log = logging.getLogger(__name__)

PREPARING_SECONDS = 120.0  # for imports and the compiler
SHARED_SILENCE_SECONDS = 30.0  # without a timeout, a hung trial holds up the rest of its batch this long
INCOMPATIBLE_SECONDS = 10.0  # that a compatible node has to join, when only others are there
RESERVATION_SECONDS = 10.0  # that a trial waits for more cores than it needs, while nothing else runs
SILENCE_WARNING_SECONDS = 60.0

_POLL_SECONDS = 0.25
_SUBMITS_IN_A_ROW = 16  # between looks at the results, whose times size the next batches

Report = tuple[Batch, Message]
Runner = Callable[[Job], Iterator[Report]]


@dataclass
class _RunningTask:
    batch: Batch
    unfinished: Gaps
    deadline: float = math.inf  # for its next message; none while it waits for a core
    has_begun: bool = False


def schedule(
    cluster: Cluster, job: Job, with_bundle: Callable[[Batch], Batch]
) -> Generator[Report, None, None]:
    """Run a job, and yield what the workers report."""
    scheduler = _Scheduler(cluster, job, with_bundle)
    try:
        yield from scheduler.run()
    finally:
        for task in scheduler.running:
            cluster.kill(task)


class _Scheduler:
    def __init__(self, cluster: Cluster, job: Job, with_bundle: Callable[[Batch], Batch]) -> None:
        self.running: dict[Task, _RunningTask] = {}
        self._cluster = cluster
        self._job = job
        self._with_bundle = with_bundle
        self._backlog = Backlog(job)
        self._slow = SlowWarning(SILENCE_WARNING_SECONDS)
        self._last_compatible = time.monotonic()  # when a compatible node was last seen
        self._last_activity = time.monotonic()
        self._most_reserved = sys.maxsize  # cores for one trial

    @property
    def _capacity(self) -> Capacity:
        capacity = self._cluster.capacity(self._job.needs)
        return capacity._replace(most_cpus=min(capacity.most_cpus, self._most_reserved))

    def run(self) -> Iterator[Report]:
        if not self._capacity.places:
            log.warning("%s yet; the work waits for nodes to join", self._cluster.shortage(self._job.needs))
        next_check = 0.0
        while self._backlog or self.running:
            has_room = self._submit()
            now = time.monotonic()
            for task, message in self._cluster.receive(timeout=0 if has_room else _POLL_SECONDS):
                self._slow.reset()
                self._last_compatible = self._last_activity = now
                yield from self._on_message(task, message)
            if now >= next_check:
                next_check = now + _POLL_SECONDS
                yield from self._check(now)

    def _submit(self) -> bool:
        """Submit some batches, and return whether there is room and work for more."""
        places, most_cpus, _ = self._capacity
        for _ in range(_SUBMITS_IN_A_ROW):
            # Submit twice as many as can run, so that no core waits for the driver and an autoscaler sees
            # demand.
            if not self._backlog or len(self.running) > 2 * max(places, 1):
                return False
            batch = self._with_bundle(self._backlog.take(places, most_cpus))
            self.running[self._cluster.submit(batch)] = _RunningTask(batch, batch.gaps)
        return True

    def _on_message(self, task: Task, message: Message) -> Iterator[Report]:
        running = self.running[task]
        batch = running.batch
        if isinstance(message, Incompatible):
            if name := self._cluster.exclude(message):
                log.warning("%s gets no work: %s", name, message.reason)
            return
        yield batch, message
        if isinstance(message, Ended):
            yield from self._on_ended(self.running.pop(task), message)
            return
        silence = batch.job.timeout or math.inf
        if running.unfinished.trials > 1:
            silence = min(silence, SHARED_SILENCE_SECONDS) + batch.seconds
        grace = PREPARING_SECONDS if isinstance(message, Preparing) else HEARTBEAT_SECONDS + 1
        running.deadline = time.monotonic() + silence + grace
        running.has_begun = True
        if isinstance(message, Done):
            done, unfinished = running.unfinished.split(message.count)
            self._backlog.measure(done, message.seconds)
            self._backlog.give_back(unfinished)
            running.unfinished = unfinished.take(slice(0))

    def _on_ended(self, running: _RunningTask, ended: Ended) -> Iterator[Report]:
        batch = running.batch
        gaps = running.unfinished
        if not ended.crash or not gaps.trials:
            self._backlog.give_back(gaps)
        elif ended.out_of_memory and batch.job.needs.cpus < self._capacity.most_cpus:
            if self._backlog.reserve_more(batch):
                log.warning(
                    "a node ran out of memory, so fewer trials of %s run at a time; %s says what one needs",
                    batch.job.cells[0].problem,
                    argument("memory"),
                )
            self._backlog.retry(gaps, batch.crashes)
        elif gaps.trials > 1:
            self._backlog.retry_in_pieces(gaps)
        elif batch.crashes + 1 < ATTEMPTS:
            self._backlog.retry(gaps, batch.crashes + 1)
        else:
            yield _failed(batch, f"{ended.crash}, in each of {ATTEMPTS} attempts")

    def _check(self, now: float) -> Iterator[Report]:
        """Kill the tasks that have fallen silent, and give up on a cluster whose nodes are all incompatible."""
        for task in [task for task, running in self.running.items() if running.deadline < now]:
            self._cluster.kill(task)
            running = self.running.pop(task)
            timeout = running.batch.job.timeout
            yield running.batch, Ended()
            if running.unfinished.trials == 1 and timeout:
                error = f"TimeoutError: the trial hung past the timeout of {timeout:g} s, and was killed"
                yield _failed(running.batch, error)
            else:
                self._backlog.retry_in_pieces(running.unfinished)
        if not self._cluster.excluded or self._capacity.places:
            self._last_compatible = now
        elif now - self._last_compatible > INCOMPATIBLE_SECONDS:
            raise incompatible_nodes(self._cluster.excluded.values())
        if any(running.has_begun for running in self.running.values()):
            self._last_activity = now
        elif now - self._last_activity > RESERVATION_SECONDS:
            self._last_activity = now
            self._halve_reservations()
        self._slow.warn_if_due(self._reason_for_waiting)

    def _halve_reservations(self) -> None:
        """Ask again for fewer spare cores, since another job may hold some of them for good."""
        for task, running in list(self.running.items()):
            if (reserved := running.batch.job.needs.cpus) > self._job.needs.cpus:
                self._most_reserved = min(self._most_reserved, reserved // 2)
                self._cluster.kill(task)
                del self.running[task]
                self._backlog.retry(running.unfinished, running.batch.crashes)

    def _reason_for_waiting(self) -> str:
        for running in self.running.values():
            if running.has_begun and running.unfinished.trials:
                trial = running.batch.job.cells[0].trial_id(running.unfinished.first[0])
                return f"trial {trial} is still in one evaluation; if it hangs, {argument('timeout')} ends such trials"
        for running in self.running.values():
            return self._cluster.shortage(running.batch.job.needs)
        return "no trial is running"


def _failed(alone: Batch, error: str) -> Report:
    return alone, Done(1, [Failure(alone.job.cells[0].id, int(alone.gaps.first[0]), error)])
