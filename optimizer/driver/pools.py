"""One interface (`Pool`) to the places where `minimize` evaluates: this thread, `local_workers` or the user's
executor.
"""

import contextlib
from collections.abc import Callable
from concurrent.futures import Executor, Future, InvalidStateError, ProcessPoolExecutor, ThreadPoolExecutor
from typing import Any, NamedTuple

from optimizer.spaces.codec import Point

Objective = Callable[[Point], Any]


class EvaluationFuture(Future[Any]):
    """A future whose `cancel` also ends a call that has already begun."""

    began: float | None = None  # by `time.monotonic`; None while it waits for a worker

    def settle(self, call: Callable[[], Any]) -> None:
        """Make a call, and set its result or exception unless the future has been cancelled meanwhile."""
        with contextlib.suppress(InvalidStateError):
            try:
                outcome = call()
            except BaseException as error:
                self.set_exception(error)
            else:
                self.set_result(outcome)

    def cancel(self) -> bool:
        was_done = self.done()
        is_cancelled = super().cancel()
        if is_cancelled and not was_done:
            self.set_running_or_notify_cancel()  # or `wait` would go on waiting for it
        return is_cancelled


class Pool(NamedTuple):
    """A way to submit a point for evaluation, and what `dispatch` needs to know about it."""

    submit: Callable[[Point], Future[Any]]
    size: int  # how many evaluations it can make at a time
    is_in_process: bool = False  # so that an evaluation can take this process down with it
    reports_running: bool = False  # its futures say when they have left the queue


def in_this_thread(objective: Objective) -> Pool:
    def submit(point: Point) -> Future[Any]:
        future: Future[Any] = Future()
        try:
            future.set_result(objective(point))
        except Exception as error:
            future.set_exception(error)
        return future

    return Pool(submit, 1, is_in_process=True)


def in_executor(objective: Objective, executor: Executor, workers: int) -> Pool:
    return Pool(
        lambda point: executor.submit(objective, point),
        size_of(executor) or workers,
        is_in_process=isinstance(executor, ThreadPoolExecutor),
        reports_running=isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor),
    )


def size_of(executor: Executor) -> int | None:
    """Return an executor's number of workers, if it has the private attribute of the standard library's pools."""
    return getattr(executor, "_max_workers", None)
