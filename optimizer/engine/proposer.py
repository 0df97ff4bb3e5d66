"""The interface by which `driver.search` drives a method from Python, with constraints or pending points.

This base `Proposer` suits any method. It keeps no state for each candidate, so it serves one at a time.
`auto`, `cmawm` and `elitist-cmawm` have subclasses.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

from optimizer.arrays import Floats
from optimizer.compiler.jit import entry_point
from optimizer.engine.encoding import decode
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import NONE, Evaluation
from optimizer.engine.run import Run, next_candidate, tell_method, update_best

Known = Callable[[Floats], Floats]  # the known constraints, of a point in coordinates


@dataclass(eq=False)
class Candidate:
    """A point that is to be evaluated."""

    point: Floats  # in coordinates
    numbers: Floats
    note: Any = None  # what its proposer needs to learn from it later, or None if it is injected
    known: Floats = field(default_factory=lambda: NONE)  # the values of the known constraints


class Estimate(NamedTuple):
    """A recommended point of a noisy objective, with its mean value and the standard error of that."""

    numbers: Floats
    value: float
    error: float


class Proposer:
    """Hands out a method's candidates, and passes their results back to it."""

    # The compiled functions that it may call, so that a trial can compile them before it is timed.
    CALLS: ClassVar[tuple[Any, ...]] = (tell_method, update_best, decode)

    def __init__(self, run: Run, setting: Setting, known: Known | None) -> None:
        """Take over a run, whose current candidate is handed out first."""
        self.run = run
        self.first: Candidate | None = self._drawn()

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        """Return the next candidate, or None if every point is evaluated or pending."""
        first = self.first
        self.first = None
        if first:
            return first
        entry_point(next_candidate)(self.run)
        return self._drawn()

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        if self.first and (self.first.note is not None or (self.first.point == candidate.point).all()):
            # It was drawn without this result, or it is the start and has now been evaluated.
            self.first = None
        self.run.point = candidate.point
        self.run.is_injected = candidate.note is None
        entry_point(tell_method)(self.run, evaluation)

    def take_over(self) -> None:
        """Take the run back from the compiled path, whose current candidate is handed out first."""
        self.first = self._drawn()

    def release(self) -> bool:
        """Return whether the run can continue on the compiled path. If so, it has been given a new candidate."""
        return False

    @property
    def estimate(self) -> Estimate | None:
        return None

    def note(self) -> Any:
        """Return the `Candidate.note` for the point that the method has just drawn."""
        return ()

    def _drawn(self) -> Candidate:
        run = self.run
        return Candidate(run.point.copy(), run.numbers.copy(), None if run.is_injected else self.note())
