"""A method as Python drives it, when `run.step` will not do: with constraints, or with several points at a time.

This `Proposer` suits any method. It keeps no state apart, so it serves one candidate at a time.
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
    point: Floats  # in coordinates
    numbers: Floats
    note: Any = None  # what its proposer needs to learn from it later; None if it is injected
    known: Floats = field(default_factory=lambda: NONE)


class Estimate(NamedTuple):
    """A recommended point of a noisy objective, with its mean value and the standard error of that."""

    numbers: Floats
    value: float
    error: float


class Proposer:
    CALLS: ClassVar[tuple[Any, ...]] = (
        tell_method,
        update_best,
        decode,
    )  # compiled code that its run may need

    def __init__(self, run: Run, setting: Setting, known: Known | None) -> None:
        """`run` has a candidate already, which is handed out first."""
        self.run = run
        self.first: Candidate | None = self._drawn()

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        """None if every point is evaluated or pending."""
        first = self.first
        self.first = None
        if first:
            return first
        entry_point(next_candidate)(self.run)
        return self._drawn()

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        if self.first and (self.first.note is not None or (self.first.point == candidate.point).all()):
            self.first = None  # it was drawn before this was known, or it is a start that is known now
        self.run.point = candidate.point
        self.run.is_injected = candidate.note is None
        entry_point(tell_method)(self.run, evaluation)

    def take_over(self) -> None:
        """Go on after the compiled path, whose candidate is handed out first."""
        self.first = self._drawn()

    def release(self) -> bool:
        """Leave the run to the compiled path with a new candidate, if it can do without Python from here on."""
        return False

    @property
    def estimate(self) -> Estimate | None:
        return None

    def note(self) -> Any:
        """Of the candidate that the method has just drawn."""
        return ()

    def _drawn(self) -> Candidate:
        run = self.run
        return Candidate(run.point.copy(), run.numbers.copy(), None if run.is_injected else self.note())
