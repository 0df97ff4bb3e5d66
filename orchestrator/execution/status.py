"""Writes a run's progress to the results folder, so that `marginlab status` can show it on any machine."""

import contextlib
import socket
import threading
import time
from collections import deque
from collections.abc import Iterator

from orchestrator.execution.messages import Batch, Done, Ended, Message, Preparing
from orchestrator.store.folder import Folder
from orchestrator.store.run_status import RunStatus
from orchestrator.waiting import Progress

UPDATE_SECONDS = 2.0
# The rate is measured over the last minute, or over so many updates with progress if those took longer.
_RATE_SECONDS = 60.0
_RATE_SAMPLES = 20


class StatusTracker:
    """A `Progress` that passes everything on to another one, and keeps the counts of a `RunStatus`."""

    def __init__(self, shown: Progress) -> None:
        self._shown = shown
        self._lock = threading.Lock()
        self._status = RunStatus(socket.gethostname())
        self._samples: deque[tuple[float, int]] = deque()  # times, and how much was done by then
        self._busy: dict[Batch, int] = {}  # cores

    def stage(self, name: str, total: int | None = None) -> None:
        with self._lock:
            self._status = RunStatus(self._status.host, name, total)
            self._samples = deque([(time.monotonic(), 0)])
        self._shown.stage(name, total)

    def advance(self, amount: int) -> None:
        self._status.done += amount
        self._shown.advance(amount)

    def observe(self, batch: Batch, message: Message, cores: int) -> None:
        """Update the counts from a worker's message and the cluster's size."""
        status = self._status
        status.cores = cores
        if isinstance(message, Preparing):
            self._busy[batch] = batch.job.needs.cpus
            status.busy_cores += self._busy[batch]
        elif isinstance(message, Done):
            status.failed += len(message.failures)
        elif isinstance(message, Ended):
            status.busy_cores -= self._busy.pop(batch, 0)

    def status(self) -> RunStatus:
        with self._lock:
            now = time.monotonic()
            status = self._status
            samples = self._samples
            if samples and status.done > samples[-1][1]:
                samples.append((now, status.done))
            while len(samples) > _RATE_SAMPLES and samples[1][0] < now - _RATE_SECONDS:
                samples.popleft()
            if len(samples) > 1:
                status.rate = (status.done - samples[0][1]) / (now - samples[0][0])
            return status


@contextlib.contextmanager
def publishing_status(folder: Folder, shown: Progress) -> Iterator[StatusTracker]:
    """Write the monitor's status to the folder every few seconds. The caller holds the folder's lock."""
    monitor = StatusTracker(shown)
    finished = threading.Event()

    def publish() -> None:
        while not finished.is_set():
            with contextlib.suppress(OSError):  # a full disk is reported by whatever stores trials
                monitor.status().save(folder)
            finished.wait(UPDATE_SECONDS)

    monitor.stage("starting")
    thread = threading.Thread(target=publish, daemon=True)
    thread.start()
    try:
        yield monitor
    finally:
        finished.set()
        thread.join()
        RunStatus.remove(folder)
