"""The loop of `minimize` with workers or a journal: each worker gets a new point as soon as its last result
is in.

An evaluation that fails is retried until `attempts` declares its point fatal. The point then counts as NaN.
"""

import contextlib
import itertools
import logging
import math
import time
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from dataclasses import dataclass
from typing import Any

from optimizer.arrays import Floats
from optimizer.driver.attempts import OWN_FAULT, PERHAPS_ITS_FAULT, Attempts
from optimizer.driver.journal import Journal, JournalEntry
from optimizer.driver.monitor import Monitor
from optimizer.driver.pools import EvaluationFuture, Pool
from optimizer.engine.proposer import Candidate
from optimizer.errors import WorkerDied, WorkerLost

log = logging.getLogger(__name__)

_MIN_GRACE = 1.0  # seconds
_POLLING_SECONDS = 0.2  # between checks for evaluations that have begun or are overdue
_MAX_DEATHS = 20  # in a row, and two more for each worker

# A run warns of an evaluation that takes so many times the longest one so far, and again whenever that time
# has doubled.
_SLOW_FACTOR = 10
_SLOW_SECONDS = 10.0  # at least
_SLOW_SECONDS_AT_FIRST = 30.0  # while none has finished


@dataclass
class _Submission:
    candidate: Candidate
    submitted: float
    began: float | None = None


class Dispatch:
    """Sends the points of a search to a pool, and its results to the journal and the monitor."""

    def __init__(
        self,
        monitor: Monitor,
        journal: Journal | None,
        attempts: Attempts,
        pool: Pool,
        workers: int,
        timeout: float | None,
    ) -> None:
        self._monitor = monitor
        self._search = monitor.search
        self._journal = journal
        self._attempts = attempts
        self._pool = pool
        self._workers = workers
        self._timeout = timeout or math.inf
        self._queued = list(self._search.pending)  # asked for, and not yet submitted
        self._running: dict[Future[Any], _Submission] = {}
        self._abandoned: list[Future[Any]] = []  # overdue, in an executor that cannot end them
        self._awaiting_callback: list[tuple[Floats, float]] = []
        self._longest = 0.0  # of the evaluations that gave a result
        self._deaths = 0  # in a row
        self._warned_after = 0.0
        self._next_check = 0.0

    def run(self) -> None:
        """Evaluate until the run stops, and then give the running evaluations a grace period, except after
        Ctrl-C.
        """
        try:
            try:
                while self._fill_workers():
                    # The time limit waits for the first result, since a run without any is of no use.
                    seconds = self._monitor.seconds_left if self._longest else math.inf
                    self._record_all(self._wait(min(seconds, _POLLING_SECONDS)))
                    self._check_overdue()
                    if self._longest:
                        self._monitor.check_clock()
            except Exception:
                self._drain(self._grace, quietly=True)
                raise
            self._drain(self._grace, quietly=False)
        finally:
            self._drain(0.0, quietly=True)
            for future in self._running:
                future.cancel()

    @property
    def _grace(self) -> float:
        return max(2 * self._longest, _MIN_GRACE)

    @property
    def _most_running(self) -> int:
        """How many evaluations may run at once without exceeding the budget."""
        run = self._search.run
        return min(self._workers, run.budget - run.evaluations)

    def _fill_workers(self) -> bool:
        """Give every free worker a point, and return whether there is anything to wait for."""
        while not self._monitor.stop and len(self._running) < self._most_running:
            if not (candidate := self._queued.pop(0) if self._queued else self._search.ask()):
                break
            if self._attempts.is_fatal(candidate.numbers):
                self._count_as_nan(candidate, "the run has twice been stopped while it evaluated")
                self._record_all([])
            elif self._must_wait(candidate):
                self._queued.insert(0, candidate)
                self._ask_ahead()
                break
            else:
                self._submit(candidate)
        return bool(self._running) and not self._monitor.stop

    def _must_wait(self, candidate: Candidate) -> bool:
        """Return whether a candidate must wait because it or the running one is a suspect.

        A suspect, which was running when an earlier run died, runs alone. Another death is then certainly its
        fault.
        """
        if not self._running:
            return False
        oldest = next(iter(self._running.values())).candidate
        return self._attempts.is_suspect(candidate.numbers) or self._attempts.is_suspect(oldest.numbers)

    def _ask_ahead(self) -> None:
        """Ask now for the points of the idle workers. After one more result they would differ from the
        earlier run's.
        """
        wanted = self._most_running - len(self._search.pending)
        self._queued += itertools.islice(iter(self._search.ask, None), max(wanted, 0))

    def _submit(self, candidate: Candidate) -> None:
        self._attempts.begin(candidate.numbers, OWN_FAULT if self._pool.is_in_process else PERHAPS_ITS_FAULT)
        evaluation = _Submission(candidate, time.monotonic())
        self._running[self._pool.submit(self._point(candidate))] = evaluation
        # Asking may be slow, and a result must not wait long for the journal.
        if self._workers > 1:
            self._record_all(self._done())

    def _point(self, candidate: Candidate) -> Any:
        return self._search.codec.point(candidate.numbers)

    def _wait(self, seconds: float) -> list[Future[Any]]:
        if not self._done():
            wait(self._running, seconds, FIRST_COMPLETED)
        return self._done()

    def _done(self) -> list[Future[Any]]:
        return [future for future in self._running if future.done()]

    def _drain(self, seconds: float, quietly: bool) -> None:
        """Record the results that arrive within so many seconds. With `quietly`, ignore their errors."""
        deadline = time.monotonic() + seconds
        ignored = (Exception,) if quietly else ()
        while (done := self._wait(max(deadline - time.monotonic(), 0.0))) or self._awaiting_callback:
            with contextlib.suppress(*ignored):
                self._record_all(done)

    def _record_all(self, done: list[Future[Any]]) -> None:
        """Record finished evaluations, and call the user's callback for each.

        The callback may be slow, so every result that has arrived is stored before each call.
        """
        while done or self._awaiting_callback:
            for future in done:
                self._record(future)
            if self._awaiting_callback:
                self._monitor.watch(*self._awaiting_callback.pop(0))
            done = self._done() if self._awaiting_callback else []

    def _record(self, future: Future[Any]) -> None:
        evaluation = self._running.pop(future)
        candidate = evaluation.candidate
        try:
            returned = future.result()
        except WorkerDied as death:
            self._try_again(candidate, death)
        except Exception as error:
            # Before any result, the objective is more likely broken everywhere.
            if self._search.run.evaluations or isinstance(error, BrokenExecutor):
                self._attempts.fail(candidate.numbers, OWN_FAULT)
            if not self._attempts.is_fatal(candidate.numbers):
                raise
            self._count_as_nan(candidate, f"{error!r} was raised again on")
            if isinstance(error, BrokenExecutor):
                raise
        else:
            self._deaths = 0
            self._longest = max(self._longest, time.monotonic() - evaluation.submitted)
            self._store_result(candidate, returned)

    def _try_again(self, candidate: Candidate, death: WorkerDied) -> None:
        self._deaths += 1
        if self._deaths >= _MAX_DEATHS + 2 * self._workers:
            raise WorkerDied(f"{self._deaths} evaluations in a row have failed: {death}") from None
        self._attempts.fail(
            candidate.numbers, PERHAPS_ITS_FAULT if isinstance(death, WorkerLost) else OWN_FAULT
        )
        if self._attempts.is_fatal(candidate.numbers):
            self._count_as_nan(candidate, f"once more, {death} on")
        else:
            log.warning("%s on %r, which will be evaluated again", death, self._point(candidate))
            self._queued.append(candidate)

    def _count_as_nan(self, candidate: Candidate, cause: str) -> None:
        log.warning("%s %r, which counts as NaN", cause, self._point(candidate))
        self._store_result(candidate, math.nan)

    def _store_result(self, candidate: Candidate, returned: Any) -> None:
        value, measured = self._search.read(returned)
        try:
            if self._journal:
                self._journal.keep(JournalEntry(candidate.numbers, value, measured, self._search.asked))
        finally:
            self._attempts.finish(candidate.numbers)
            self._monitor.take(candidate, value, measured)
        self._awaiting_callback.append((candidate.numbers, value))

    def _check_overdue(self) -> None:
        now = time.monotonic()
        if now < self._next_check:
            return
        self._next_check = now + _POLLING_SECONDS / 2
        for future, evaluation in list(self._running.items()):
            evaluation.began = evaluation.began or self._start_time(future, evaluation)
            if future.done():
                continue
            if evaluation.began and now - evaluation.began > self._timeout:
                self._end_overdue(future)
            else:
                self._warn_if_slow(evaluation, now - evaluation.submitted)
        self._record_all([])

    def _start_time(self, future: Future[Any], evaluation: _Submission) -> float | None:
        if isinstance(future, EvaluationFuture):
            return future.began
        if self._pool.reports_running:
            return time.monotonic() if future.running() else None
        return evaluation.submitted

    def _end_overdue(self, future: Future[Any]) -> None:
        cause = f"the timeout of {self._timeout:g} s was passed"
        if future.cancel():
            self._try_again(self._running.pop(future).candidate, WorkerDied(cause))
        elif not future.done():  # it cannot be cancelled, and a retry would block a second worker
            self._count_as_nan(self._running.pop(future).candidate, f"{cause} on")
            self._abandoned = [other for other in (*self._abandoned, future) if not other.done()]
            if len(self._abandoned) >= self._pool.size:
                raise WorkerDied(
                    "all the executor's workers hang, and it cannot end them; workers= without an executor can"
                )

    def _warn_if_slow(self, evaluation: _Submission, seconds: float) -> None:
        usual = max(_SLOW_FACTOR * self._longest, _SLOW_SECONDS) if self._longest else _SLOW_SECONDS_AT_FIRST
        if seconds > max(usual, 2 * self._warned_after):
            self._warned_after = seconds
            remedy = "" if self._timeout < math.inf else "; timeout= would end an evaluation that hangs"
            state = "the evaluation of" if evaluation.began else "a worker for"
            log.warning(
                "waiting for %s %r, for %.0f s now%s",
                state,
                self._point(evaluation.candidate),
                seconds,
                remedy,
            )
