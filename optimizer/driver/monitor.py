"""What `minimize` does with each result (the history, the callback, the time limit, the progress bar), and
its `Result`.
"""

import math
import threading
import time
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic

import numpy as np

from optimizer.arrays import Floats
from optimizer.driver.search import Search
from optimizer.engine.proposer import Candidate
from optimizer.spaces.codec import Point
from optimizer.spaces.space import PointT
from optimizer.spaces.text import jsonable_point
from optimizer.stops import Stop

Callback = Callable[[Point, float], Any]


@dataclass(frozen=True, eq=False)
class Result(Generic[PointT]):
    """What a run of `minimize` has found.

    Attributes
    ----------
    x : point
        The best feasible point, or else the least violating one. Under noise it is the recommended one.
        It is None only if the run ended before its first result.
    f : float
        The value of `x`.
    evaluations : int
        How many evaluations were made, with those of the journal.
    success : bool
        Whether a feasible point reached the target.
    stop_reason : str
        Why the run ended, such as "budget" or "target".
    history : numpy.ndarray
        The best feasible value after each evaluation.
    feasible : bool
        Whether `x` meets the constraints.
    f_error : float
        The standard error of `f` under noise, and otherwise zero.

    Examples
    --------
    >>> from optimizer import Integer, minimize
    >>> result = minimize(lambda x: x["k"], {"k": Integer(0, 9)}, target=0, seed=0)
    >>> result.x, result.success, result.stop_reason
    ({'k': 0}, True, 'target')
    """

    x: PointT
    f: float
    evaluations: int
    success: bool
    stop_reason: str
    history: Floats = field(repr=False)
    feasible: bool = True
    f_error: float = 0.0

    def to_dict(self) -> dict[str, Any]:
        """Return a dict for `json.dump`, with None for a number that is not finite and a name for a choice
        that JSON lacks.
        """
        numbers = (self.f, self.f_error, *self.history.tolist())
        f, f_error, *history = (value if math.isfinite(value) else None for value in numbers)
        return vars(self) | {
            "x": None if self.x is None else jsonable_point(self.x),
            "f": f,
            "f_error": f_error,
            "history": history,
        }


class Monitor:
    """Passes results on to a search, and tracks the run for the user.

    It takes and reports values in the user's sign. With `maximize`, the search sees them negated.
    """

    def __init__(
        self,
        search: Search,
        maximize: bool,
        callback: Callback | None,
        time_limit: float | None,
        progress: bool,
    ) -> None:
        self.search = search
        self.sign = -1.0 if maximize else 1.0
        self.values = array("d")  # as the search has them; infinite where a point is infeasible
        self.is_watched = bool(callback or time_limit or progress)
        self._callback = callback
        self._stop = Stop.RUNNING
        self.deadline = math.inf if time_limit is None else time.monotonic() + time_limit
        search.deadline = self.deadline
        self._best_known = math.nan
        self._bar: Any = None
        if progress:
            from tqdm import tqdm

            self._bar = tqdm(total=search.run.budget, unit=" evaluations")

    @property
    def stop(self) -> int:
        stop = self.search.run.stop
        return stop if stop == Stop.TARGET else self._stop or stop

    def add_known(self, numbers: Floats, value: float, measured: Floats) -> None:
        if self.search.add(numbers, self.sign * value, measured).violation == 0:
            self._best_known = self.search.run.best_f

    def take(self, candidate: Candidate, value: float, measured: Floats) -> None:
        """Take the result of a pending candidate."""
        self._append_to_history(candidate, value, measured)
        self.search.tell(candidate, self.sign * value, measured)

    def take_next(self, value: float, measured: Floats) -> None:
        """Take the result of the search's `next_point`, which meets the known constraints."""
        self.values.append(self.sign * value if (measured <= self.search.tolerance).all() else math.inf)
        self.search.take(self.sign * value, measured)

    def take_injected(self, numbers: Floats, value: float, measured: Floats) -> None:
        """Take a result that the search did not ask for. Unlike a known one, it counts towards the budget."""
        self._append_to_history(self.search.injected(numbers), value, measured)
        self.search.run.evaluations += 1
        self.search.add(numbers, self.sign * value, measured)

    def _append_to_history(self, candidate: Candidate, value: float, measured: Floats) -> None:
        is_feasible = (candidate.known <= 0).all() and (measured <= self.search.tolerance).all()
        self.values.append(self.sign * value if is_feasible else math.inf)

    def watch(self, numbers: Floats, value: float) -> int:
        """Update the progress bar, call the callback and check the time after a result. Return the `Stop`."""
        if self._bar is not None:
            self._bar.postfix = f"best {self.sign * self.search.run.best_f:.6g}"
            self._bar.update(len(self.values) - self._bar.n)
        # A new copy of the point, since the objective may have overwritten its own.
        if self._callback and self._callback(self.search.codec.point(numbers), value) and not self.stop:
            self._stop = Stop.CALLBACK
        self.check_clock()
        return self.stop

    @property
    def seconds_left(self) -> float:
        return min(max(self.deadline - time.monotonic(), 0.0), threading.TIMEOUT_MAX)

    def check_clock(self) -> None:
        if not self.stop and time.monotonic() >= self.deadline:
            self._stop = Stop.TIME_LIMIT

    def close(self) -> None:
        if self._bar is not None:
            self._bar.close()

    def result(self, stop: int) -> Result:
        search = self.search
        numbers = self.search.best_numbers
        best = np.fmin(np.fmin.accumulate(np.array(self.values[: search.run.evaluations])), self._best_known)
        return Result(
            None if numbers is None else search.codec.point(numbers),
            self.sign * search.best_value,
            len(best),
            stop == Stop.TARGET,
            Stop(stop).reason,
            self.sign * best,
            search.violation == 0,
            search.best_error,
        )
