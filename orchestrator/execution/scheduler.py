"""Keeping every core busy, and accounting for every trial whatever dies.

Each trial ends in exactly one `Done` or one `Failed`. A batch that crashes or falls silent is run
again trial by trial, and only a trial that was alone is ever blamed.
"""

import logging
import math
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace

from orchestrator.execution.backlog import ATTEMPTS, Backlog
from orchestrator.execution.cluster import Cluster, Task, unfit_nodes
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
from orchestrator.waiting import Patience

log = logging.getLogger(__name__)

PREPARING_SECONDS = 120.0  # for imports and the compiler
SHARED_SILENCE_SECONDS = 30.0  # without a timeout, a hung trial holds up its batch-mates this long
UNFIT_SECONDS = 10.0  # that a fit node has to join, when only unfit ones are there
SILENCE_WORTH_SAYING = 60.0


@dataclass
class _Flight:
    batch: Batch  # its trials are those that are not yet accounted for
    deadline: float = math.inf  # for its next message; none while it waits for a core
    begun: bool = False


def schedule(
    cluster: Cluster, work: Sequence[Batch], equipped: Callable[[Batch], Batch]
) -> Generator[tuple[Batch, Message], None, None]:
    """Run `work`, and pass on what the workers report. `Ended` names the trials that will run again."""
    backlog, needs = Backlog(work), work[0].needs
    flights: dict[Task, _Flight] = {}
    patience, last_hope = Patience(SILENCE_WORTH_SAYING), time.monotonic()
    if not cluster.places(needs):
        log.warning("%s yet; the work waits for nodes to join", cluster.shortage(needs))
    try:
        while backlog or flights:
            # Twice the room: no core waits for the driver, and an autoscaler sees demand.
            while backlog and len(flights) < 2 * max(places := cluster.places(needs), 1) + 1:
                batch = backlog.take(places, cluster.most_cpus())
                flights[cluster.submit(equipped(batch))] = _Flight(batch)

            now = time.monotonic()
            for task, message in cluster.receive(list(flights), patience=0.25):
                flight, last_hope = flights[task], now
                patience.renew()
                if isinstance(message, Unfit):
                    if name := cluster.shun(message):
                        log.warning("%s gets no work: %s", name, message.complaint)
                elif isinstance(message, Ended):
                    yield from _land(flights.pop(task).batch, message, backlog, cluster.most_cpus())
                else:
                    yield flight.batch, message
                    _account(flight, message, backlog)

            for task in [task for task, flight in flights.items() if flight.deadline < now]:
                cluster.kill(task)
                yield from _give_up(flights.pop(task).batch, backlog)
            if not cluster.shunned or cluster.places(needs):
                last_hope = now
            elif now - last_hope > UNFIT_SECONDS:
                raise unfit_nodes(cluster.shunned.values())
            patience.remark(lambda: _what_holds_us_up(cluster, list(flights.values())))
    finally:
        for task in flights:
            cluster.kill(task)


def _what_holds_us_up(cluster: Cluster, flights: list[_Flight]) -> str:
    if silent := [flight.batch for flight in flights if flight.begun and flight.batch.trials]:
        trial = silent[0].cell.trial_id(silent[0].trials.start)
        return f"trial {trial} is within one evaluation; if it hangs, --timeout ends such trials"
    return cluster.shortage(flights[0].batch.needs) if flights else "no trial is running"


def _account(flight: _Flight, message: Message, backlog: Backlog) -> None:
    batch, flight.begun = flight.batch, True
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


def _land(batch: Batch, ended: Ended, backlog: Backlog, most_cpus: int) -> Iterator[tuple[Batch, Message]]:
    yield batch, ended
    if not ended.crash:
        backlog.give_back(batch)
    elif ended.out_of_memory and batch.needs.cpus < most_cpus:
        if backlog.make_room(batch):
            log.warning(
                "a node ran out of memory, so fewer trials of %s run at a time; --memory says what one needs",
                batch.cell.problem,
            )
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
