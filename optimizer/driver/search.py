"""One run of any method, with all that the compiled `step` leaves out: constraints, pending and injected points.

A run takes one of two paths, and `Search` is the only switch between them. On the *plain* path (`is_plain`),
the caller gives each value straight to the compiled `engine.run.step`, which is many times as fast. Otherwise
every point goes through the method's `Proposer`. `ask` leaves the plain path, and `next_point` returns to it.

*Known* constraints are checked before a point is handed out, and *measured* ones come with the objective's
value. An *injected* point is one that the method did not propose.
"""

import importlib
import logging
import math
import pickle
import time
from collections.abc import Callable
from typing import Any

from optimizer.arrays import Floats
from optimizer.compiler.jit import entry_point
from optimizer.engine.encoding import numbers_of
from optimizer.engine.proposer import Candidate, Estimate, Proposer
from optimizer.engine.protocol import Method, Setting
from optimizer.engine.ranking import NONE, Evaluation, Ranking
from optimizer.engine.run import next_candidate, start_run, step, update_best
from optimizer.errors import InputError, is_number
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import coordinates
from optimizer.spaces.space import codec_of
from optimizer.stops import Stop

log = logging.getLogger(__name__)

Constraints = Callable[[Point], Any]

# The search for a point that meets the known constraints gives up after so many checks, and a tenth more for
# each variable. Once some point has met them, it tries longer.
_MAX_CHECKS = 20_000
_FACTOR_ONCE_FEASIBLE = 10
# The user is warned if a point with at most this violation is better than the result by this share.
_NEARLY_FEASIBLE = 1e-6
_FAR_BETTER = 0.01


class Search:
    """A method's run, with its pending points and its best result so far."""

    def __init__(
        self,
        method: Method,
        setting: Setting,
        target: float | None = None,
        constraints: Constraints | None = None,
        tolerance: float = 0.0,
    ) -> None:
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be one function that returns a list, not {constraints!r}")
        if not (is_number(tolerance) and 0 <= tolerance < math.inf):
            raise InputError(f"tolerance must be a finite number of at least 0, not {tolerance!r}")
        self.tolerance = float(tolerance)
        self.is_noisy = method.is_noisy(setting)
        # A lucky value must not end a noisy run, so there only an estimate is compared with the target.
        self._target = target
        self.run = start_run(method, setting, None if self.is_noisy else target)
        self.codec = codec_of(setting.space)
        self.ranking = Ranking()
        self.is_plain = constraints is None and not method.needs_proposer(setting)
        self.has_used_python = not self.is_plain
        self.name = method.name
        self.is_sequential = method.is_sequential
        self.pending: list[Candidate] = []
        self.asked = 0
        self.deadline = math.inf  # of the search for a point that meets the known constraints
        self._is_satisfiable = constraints is None  # or some point has met the known constraints
        self._module = method.proposer
        self._setting = setting
        self._constraints = constraints
        self._checks = 0
        self._least_rejected: tuple[float, Floats] | None = None
        self._proposer: Proposer | None = None
        self._next: Candidate | None = None  # the candidate of the last `next_point`
        self._nearly_feasible = math.inf, 0.0  # the least value of such a point, and its violation
        # Results of injected points, by their numbers.
        self._injected_results: dict[bytes, tuple[float, Floats]] = {}

    def begin(self) -> None:
        """Draw the first candidate. For an optimizer in Python that may take any time."""
        if not self.run.is_injected:
            entry_point(next_candidate)(self.run)

    def prepare(self) -> None:
        """Compile now what `ask` and `tell` would otherwise compile on first use."""
        for function in importlib.import_module(self._module).Proposer.CALLS:
            entry_point(function)

    @property
    def estimate(self) -> Estimate | None:
        return self._proposer.estimate if self._proposer else None

    @property
    def best_value(self) -> float:
        """The value of `best_numbers`."""
        return self.estimate.value if self.estimate else self.run.best_value

    @property
    def best_error(self) -> float:
        """The standard error of `best_value`. It is infinite while a noisy run has no estimate."""
        return self.estimate.error if self.estimate else math.inf if self.is_noisy else 0.0

    @property
    def best_numbers(self) -> Floats | None:
        """The recommended point, or else the best feasible one, or else the least violating one."""
        if self.estimate:
            return self.estimate.numbers
        if math.isnan(self.run.violation):
            return self._least_rejected and self._least_rejected[1]
        return self.run.best_numbers

    @property
    def violation(self) -> float:
        """The violation of `best_numbers`."""
        if self.estimate:
            return 0.0
        if math.isnan(self.run.violation):
            return self._least_rejected[0] if self._least_rejected else math.inf
        return self.run.violation

    def next_point(self) -> Floats | None:
        """Return the numbers to evaluate next, for a caller that evaluates one point at a time and calls `take`."""
        if self.resume_plain_path():
            return self.run.numbers
        self._next = self.ask()
        return self._next.numbers if self._next else None

    def take(self, value: float, measured: Floats) -> None:
        """Take the result of `next_point`, or on the plain path that of the run's candidate."""
        if self.is_plain and not len(measured):
            entry_point(step)(self.run, value)
        elif candidate := self.ask() if self.is_plain else self._next:
            self.tell(candidate, value, measured)

    def resume_plain_path(self) -> bool:
        """Switch to the plain path if nothing needs Python any more. Return whether the search is on it."""
        needs_python = (
            self.pending or self._injected_results or self._constraints or self.ranking.is_constrained
        )
        if not (self.is_plain or needs_python or self.run.stop) and self._proposer:
            self.is_plain = self._proposer.release()
        return self.is_plain

    def ask(self) -> Candidate | None:
        """Return one more pending point that meets the known constraints, or None if none can be found."""
        run = self.run
        proposer = self._leave_plain_path()
        self._checks = 0
        most_checks = _MAX_CHECKS * (1 + run.domain.dim / 10)
        if self._is_satisfiable:
            most_checks *= _FACTOR_ONCE_FEASIBLE
        while candidate := proposer.propose(self.pending):
            candidate.known = self._known(candidate.numbers)
            was_running = not run.stop
            if not (candidate.known <= 0).all():
                self._reject(candidate)
            elif result := self._injected_results.pop(candidate.numbers.tobytes(), None):
                self._take(candidate, *result)
            else:
                self.pending.append(candidate)
                self.asked += 1
                self._is_satisfiable = True
                return candidate
            if self._checks > most_checks or (run.stop and was_running) or run.domain.dim == 0:
                break
            if time.monotonic() >= self.deadline:
                run.stop = run.stop or Stop.TIME_LIMIT
                return None
        if not self._is_satisfiable:
            run.stop = Stop.INFEASIBLE
        elif not (run.stop or self.pending):
            run.stop = Stop.EXHAUSTED
        return None

    def read(self, returned: Any) -> tuple[float, Floats]:
        """Return the value and the measured constraints in what the objective returned."""
        run = self.run
        ranking = self.ranking
        if ranking.measured is None and run.best_f < math.inf:
            ranking.measured = 0
        is_first = ranking.measured is None
        value, measured = ranking.read(returned)
        if is_first and len(measured) and run.violation == 0:
            run.violation = math.inf  # the failures so far have not shown that they are feasible
        return value, measured

    def tell(self, candidate: Candidate, value: float, measured: Floats) -> Evaluation:
        """Take the result of a pending candidate, and count the evaluation."""
        self.pending.remove(candidate)
        self.run.evaluations += 1
        return self._take(candidate, value, measured)

    def add(self, numbers: Floats, value: float, measured: Floats) -> Evaluation:
        """Take a result that was not asked for. It costs no budget, and is reused if the method proposes that
        point.
        """
        self._injected_results[numbers.tobytes()] = value, measured
        return self._take(self.injected(numbers), value, measured)

    def injected(self, numbers: Floats) -> Candidate:
        return Candidate(coordinates(self.run.domain, numbers), numbers, None, self._known(numbers))

    def warn_of_violations(self) -> None:
        """Warn if the best point is infeasible, or if a far better one violated the constraints only slightly."""
        if self.violation and (self.ranking.is_constrained or self._constraints):
            log.warning(
                "no point met the constraints, which hold at ≤ 0; the result breaks them least, by %.3g",
                self.violation,
            )
        value, violation = self._nearly_feasible
        lead = self.run.best_f - value
        if not self.tolerance and lead > max(_FAR_BETTER * abs(value), violation / _FAR_BETTER**2):
            log.warning(
                "a far better point broke the constraints by only %.1g. They may leave no room between them, "
                "as when a bit switches a part off; tolerance=%g would accept it",
                violation,
                _NEARLY_FEASIBLE,
            )

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # for a lambda

        return vars(self) | {"_constraints": cloudpickle.dumps(self._constraints)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _constraints=pickle.loads(state["_constraints"]))

    def _take(self, candidate: Candidate, value: float, measured: Floats) -> Evaluation:
        run = self.run
        proposer = self._leave_plain_path()
        evaluation = self.ranking.judge(value, candidate.known, measured - self.tolerance)
        if 0 < evaluation.violation <= _NEARLY_FEASIBLE and value < self._nearly_feasible[0]:
            self._nearly_feasible = value, evaluation.violation
        self._is_satisfiable = self._is_satisfiable or bool((candidate.known <= 0).all())
        run.numbers = candidate.numbers
        # Update the best point first, so that Ctrl-C loses nothing. A stopped run does not learn, so any
        # stop that this update sets must wait until the method has learnt.
        earlier_stop = run.stop
        entry_point(update_best)(run, value, evaluation.violation)
        new_stop = run.stop
        run.stop = earlier_stop
        try:
            proposer.learn(candidate, evaluation)
        finally:
            run.stop = new_stop or run.stop
        estimate = self.estimate
        if estimate and self._target is not None and estimate.value + 2 * estimate.error <= self._target:
            run.stop = Stop.TARGET
        return evaluation

    def _reject(self, candidate: Candidate) -> None:
        evaluation = self.ranking.judge(math.nan, candidate.known, None)
        if not self._least_rejected or evaluation.violation < self._least_rejected[0]:
            self._least_rejected = evaluation.violation, candidate.numbers
        self._leave_plain_path().learn(candidate, evaluation)

    def _known(self, numbers: Floats) -> Floats:
        if self._constraints is None:
            return NONE
        self._checks += 1
        return self.ranking.read_known(self._constraints(self.codec.point(numbers))) - self.tolerance

    def _known_at(self, point: Floats) -> Floats:
        return self._known(numbers_of(self.run.domain, point))

    def _leave_plain_path(self) -> Proposer:
        if self._proposer is None:
            known = None if self._constraints is None else self._known_at
            self._proposer = importlib.import_module(self._module).Proposer(self.run, self._setting, known)
        elif self.is_plain:
            self._proposer.take_over()
        self.is_plain = False
        self.has_used_python = True
        return self._proposer
