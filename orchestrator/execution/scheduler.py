"""Keeping every core busy, and accounting for every trial whatever dies.

Each trial ends in exactly one `Done` or one `Failed`. A batch that crashes or falls silent is run
again trial by trial, and only a trial that was alone is ever blamed.
"""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from dataclasses import dataclass, replace

from orchestrator.execution.backlog import Backlog
from orchestrator.execution.cluster import Cluster, Task
from orchestrator.execution.messages import (
    HEARTBEAT_SECONDS,
    Batch,
    Done,
    Ended,
    Failed,
    Message,
    Preparing,
    Unfit,
)

log = logging.getLogger(__name__)

ATTEMPTS = 3  # a node may die under an innocent trial
PREPARING_SECONDS = 120.0  # for imports and the compiler
SHARED_SILENCE_SECONDS = 30.0  # without a timeout, a hung trial holds up its batch-mates this long


@dataclass
class _Flight:
    batch: Batch  # its trials are those that are not yet accounted for
    deadline: float = math.inf  # for its next message; none while it waits for a core


def schedule(
    cluster: Cluster, work: Iterable[Batch], equipped: Callable[[Batch], Batch]
) -> Generator[tuple[Batch, Message], None, None]:
    """Run `work`, and pass on what the workers report. `Ended` names the trials that will run again."""
    backlog = Backlog(work)
    flights: dict[Task, _Flight] = {}
    if backlog and not cluster.cores():
        log.warning("the cluster has no cores yet; the work waits for nodes to join")
    try:
        while backlog or flights:
            # Twice the cores: no core waits for the driver, and an autoscaler sees demand.
            while backlog and len(flights) < 2 * max(cluster.cores(), 1) + 1:
                batch = backlog.take(cluster.cores())
                flights[cluster.submit(equipped(batch))] = _Flight(batch)

            now = time.monotonic()
            for task, message in cluster.receive(list(flights), patience=0.25):
                flight = flights[task]
                if isinstance(message, Unfit):
                    if name := cluster.shun(message.node):
                        log.warning("%s gets no work: %s", name, message.complaint)
                elif isinstance(message, Ended):
                    yield from _land(flights.pop(task).batch, message, backlog)
                else:
                    yield flight.batch, message
                    _account(flight, message, backlog)

            for task in [task for task, flight in flights.items() if flight.deadline < now]:
                cluster.kill(task)
                yield from _give_up(flights.pop(task).batch, backlog)
    finally:
        for task in flights:
            cluster.kill(task)


def _account(flight: _Flight, message: Message, backlog: Backlog) -> None:
    batch = flight.batch
    if isinstance(message, Done):
        backlog.measured(batch.cell, message.seconds / len(message.trials))
        flight.batch = replace(batch, trials=batch.trials[len(message.trials) :])
    elif isinstance(message, Failed):
        flight.batch = replace(batch, trials=batch.trials[1:])
    silence = batch.timeout or math.inf
    if len(batch.trials) > 1:
        silence = min(silence, SHARED_SILENCE_SECONDS) + batch.seconds
    grace = PREPARING_SECONDS if isinstance(message, Preparing) else HEARTBEAT_SECONDS + 1
    flight.deadline = time.monotonic() + silence + grace


def _land(batch: Batch, ended: Ended, backlog: Backlog) -> Iterator[tuple[Batch, Message]]:
    yield batch, ended
    if not ended.crash:
        backlog.give_back(batch)
    elif len(batch.trials) != 1:
        backlog.give_back_singly(batch)
    elif batch.crashes + 1 < ATTEMPTS:
        backlog.give_back(replace(batch, crashes=batch.crashes + 1))
    else:
        yield batch, Failed(batch.trials.start, f"{ended.crash}, in each of {ATTEMPTS} attempts")


def _give_up(batch: Batch, backlog: Backlog) -> Iterator[tuple[Batch, Message]]:
    yield batch, Ended()
    if len(batch.trials) == 1 and batch.timeout:
        error = f"TimeoutError: the trial hung past the timeout of {batch.timeout:g} s, and was killed"
        yield batch, Failed(batch.trials.start, error)
    else:
        backlog.give_back_singly(batch)
