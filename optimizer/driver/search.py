"""One run of any method, with all that the compiled `step` leaves out: constraints, pending and foreign points.

As long as a search `is_plain`, its caller may use `step` on its run instead, which is many times as fast. The first
`ask` here takes over the candidate that the run has at that moment, and there is no way back.
"""

import importlib
import math
import pickle
import time
from collections.abc import Callable
from typing import Any

from optimizer.arrays import Floats
from optimizer.compiler.jit import entry_point
from optimizer.engine.encoding import numbers_of
from optimizer.engine.proposer import Candidate, Proposer
from optimizer.engine.protocol import Method, Setting
from optimizer.engine.ranking import NONE, Evaluation, Ranking
from optimizer.engine.run import keep_score, next_candidate, start_run
from optimizer.errors import InputError
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import coordinates
from optimizer.spaces.space import codec_of
from optimizer.stops import Stop

Constraints = Callable[[Point], Any]

_PATIENCE = 20_000  # calls of the known constraints in a row, and a tenth more for each variable
_ONCE_FEASIBLE = 10  # times as many


class Search:
    def __init__(
        self,
        method: Method,
        setting: Setting,
        target: float | None = None,
        constraints: Constraints | None = None,
    ) -> None:
        if constraints is not None and not callable(constraints):
            raise InputError(f"constraints must be one function that returns a list, not {constraints!r}")
        self.run = start_run(method, setting, target)
        self.codec, self.ranking = codec_of(setting.space), Ranking()
        self.is_plain = constraints is None and not method.is_guided(setting)
        self.name, self.is_sequential = method.name, method.is_sequential
        self.pending: list[Candidate] = []
        self.asked = 0
        self.deadline = math.inf  # of the search for a point that meets the known constraints
        self._is_satisfiable = constraints is None  # or some point has met them
        self._module, self._setting = method.proposer, setting
        self._constraints, self._checks = constraints, 0
        self._least_rejected: tuple[float, Floats] | None = None
        self._proposer: Proposer | None = None
        self._at_hand: dict[bytes, tuple[float, Floats]] = {}  # results of foreign points, by their numbers

    def begin(self) -> None:
        """Draw the first candidate. For an optimizer in Python that may take any time."""
        if not self.run.is_foreign:
            entry_point(next_candidate)(self.run)

    def prepare(self) -> None:
        """Compile now what `ask` and `tell` would when they first need it."""
        for function in importlib.import_module(self._module).Proposer.CALLS:
            entry_point(function)

    @property
    def best_numbers(self) -> Floats | None:
        if math.isnan(self.run.violation):
            return self._least_rejected and self._least_rejected[1]
        return self.run.best_numbers

    @property
    def violation(self) -> float:
        """Of `best_numbers`."""
        if math.isnan(self.run.violation):
            return self._least_rejected[0] if self._least_rejected else math.inf
        return self.run.violation

    def ask(self) -> Candidate | None:
        """One more pending point, which meets the known constraints. None if there is none to be had."""
        run, proposer, self._checks = self.run, self._leave_plain_path(), 0
        patience = _PATIENCE * (1 + run.domain.size / 10) * (_ONCE_FEASIBLE if self._is_satisfiable else 1)
        while candidate := proposer.propose(self.pending):
            candidate.known = self._known(candidate.numbers)
            was_running = not run.stop
            if not (candidate.known <= 0).all():
                self._reject(candidate)
            elif result := self._at_hand.pop(candidate.numbers.tobytes(), None):
                self._take(candidate, *result)
            else:
                self.pending.append(candidate)
                self.asked, self._is_satisfiable = self.asked + 1, True
                return candidate
            if self._checks > patience or (run.stop and was_running) or run.domain.size == 0:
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
        """The value and the measured constraints in what the objective returned."""
        run, ranking = self.run, self.ranking
        if ranking.measured is None and run.best_f < math.inf:
            ranking.measured = 0
        is_first = ranking.measured is None
        value, measured = ranking.read(returned)
        if is_first and len(measured) and run.violation == 0:
            run.violation = math.inf  # the failures so far have not shown that they are feasible
        return value, measured

    def tell(self, candidate: Candidate, value: float, measured: Floats) -> Evaluation:
        self.pending.remove(candidate)
        self.run.evaluations += 1
        return self._take(candidate, value, measured)

    def add(self, numbers: Floats, value: float, measured: Floats) -> Evaluation:
        """Take a result that was not asked for. It is not counted, and serves if the method asks for that point."""
        self._at_hand[numbers.tobytes()] = value, measured
        return self._take(self.foreign(numbers), value, measured)

    def foreign(self, numbers: Floats) -> Candidate:
        return Candidate(coordinates(self.run.domain, numbers), numbers, None, self._known(numbers))

    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # for a lambda

        return vars(self) | {"_constraints": cloudpickle.dumps(self._constraints)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _constraints=pickle.loads(state["_constraints"]))

    def _take(self, candidate: Candidate, value: float, measured: Floats) -> Evaluation:
        run, proposer = self.run, self._leave_plain_path()
        evaluation = self.ranking.judge(value, candidate.known, measured)
        self._is_satisfiable = self._is_satisfiable or bool((candidate.known <= 0).all())
        run.numbers = candidate.numbers
        # The score comes first, so that Ctrl-C loses nothing, but its stop must wait until the method has learnt.
        stop = run.stop
        entry_point(keep_score)(run, value, evaluation.violation)
        stop, run.stop = run.stop, stop
        try:
            proposer.learn(candidate, evaluation)
        finally:
            run.stop = stop or run.stop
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
        return self.ranking.read_known(self._constraints(self.codec.point(numbers)))

    def _known_at(self, point: Floats) -> Floats:
        return self._known(numbers_of(self.run.domain, point))

    def _leave_plain_path(self) -> Proposer:
        if self._proposer is None:
            known = None if self._constraints is None else self._known_at
            self._proposer = importlib.import_module(self._module).Proposer(self.run, self._setting, known)
            self.is_plain = False
        return self._proposer
