"""Adapts an ask/tell object, such as a user's own optimizer or another library's, to the interface of a method.

Such an optimizer runs in Python. marginlab still counts its evaluations, seeds it and records its traces.
"""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import InPython
from optimizer.engine import proposer
from optimizer.engine.own_traces import checked_names
from optimizer.engine.protocol import Distribution, Method, Setting, Steps
from optimizer.engine.ranking import Evaluation
from optimizer.errors import InputError, is_number
from optimizer.spaces import moments
from optimizer.spaces.codec import Point
from optimizer.spaces.space import codec_of
from optimizer.stops import Stop


class AskTell(Protocol):
    """An optimizer that hands out a point or a generation, and is told the same with its value or values.

    It may also have `mean`, `sigma`, `std` and `traces`, and a `stop_reason` that ends the run once it is
    truthy. For pycma's sake, `stop()` after a generation does that too, and `stds` stands for `std`.
    """

    def ask(self) -> Any: ...

    def tell(self, x: Any, value: Any, /) -> None: ...


@dataclass(frozen=True)
class PythonMethod(Method):
    """A method whose runs each `make` a new ask/tell object."""

    module: str = __name__
    proposer: str = __name__
    _: KW_ONLY
    make: Callable[[Setting], AskTell]
    runs_python: bool = True
    needs_plateau_search: bool = False
    takes_x0: bool = True

    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        adapter = _Adapter(self.make(setting), setting, numbers, distribution)
        propose = InPython(adapter.propose)
        learn = InPython(adapter.learn)
        describe = InPython(adapter.describe)
        return Steps(
            propose=propose,
            learn=learn,
            inject=learn,
            describe=describe,
            in_python=True,
            traced=adapter.traced,
            measure=InPython(adapter.measure),
        )

    def traces_of(self, steps: Steps) -> tuple[str, ...]:
        return _adapter_of(steps).traces


def _adapter_of(steps: Steps) -> "_Adapter":
    return steps.learn.function.__self__  # type: ignore[attr-defined]


class Proposer(proposer.Proposer):
    def learn(self, candidate: proposer.Candidate, evaluation: Evaluation) -> None:
        """Pass a result on, unless its point was injected: an ask/tell object can be told only of its own points."""
        if candidate.note is not None:
            adapter = _adapter_of(self.run.method)
            adapter.evaluation = evaluation if len(evaluation.constraints) else None
            self.run.numbers = candidate.numbers
            super().learn(candidate, evaluation if adapter.evaluation is not None else evaluation.value)  # type: ignore[arg-type]


class _Adapter:
    """An ask/tell object as a method's steps."""

    def __init__(
        self, search: AskTell, setting: Setting, numbers: Floats, distribution: Distribution
    ) -> None:
        self._search = search
        self._codec = codec_of(setting.space)
        self._numbers = numbers
        self._distribution = distribution
        self.evaluation: Evaluation | None = None  # with constraints, it is told in place of the bare value
        self._asked: Any = None
        self._generation: list[Point] | None = None
        self._values: list[float] = []  # of the generation, so far
        # An elitist's mean is the first or the latest of its best points, so f(m) is known there.
        self._best_f = math.inf
        self._best_points = [numbers.copy()]
        # If `traces` holds anything but names, the optimizer uses that attribute for another purpose.
        names = getattr(search, "traces", ())
        has_names = isinstance(names, str) or (
            isinstance(names, tuple | list) and all(isinstance(name, str) for name in names)
        )
        self.traces = checked_names(names, type(search).__name__) if has_names else ()
        self.traced = np.full(len(self.traces), np.nan)

    def measure(self) -> None:
        owner = f"{type(self._search).__name__}.traces"
        for position, name in enumerate(self.traces):
            if not hasattr(self._search, name):
                raise InputError(
                    f"{owner}: it has no attribute {name!r}; until that has a value, set it to None"
                )
            value = getattr(self._search, name)
            value = value() if callable(value) else value
            if not (value is None or is_number(value) or isinstance(value, bool | np.bool_)):
                raise InputError(f"{owner}: {name} must be one number, not {value!r}")
            self.traced[position] = np.nan if value is None else value

    def propose(self) -> None:
        if not self._values:
            self._asked = self._search.ask()
            self._generation = list(self._asked) if self._codec.is_generation(self._asked) else None
        try:
            point = self._generation[len(self._values)] if self._generation else self._asked
            self._numbers[:] = self._codec.numbers(point)
        except InputError as error:
            raise InputError(f"the optimizer asked for a point outside the space: {error}") from None

    def learn(self, value: float) -> Stop:
        value = value if self.evaluation is None else self.evaluation
        if value <= self._best_f:
            first = self._best_points[:1] if value == self._best_f else []
            self._best_f = value
            self._best_points = [*first, self._numbers.copy()]
        if self._generation is None:
            self._search.tell(self._asked, value)
            return self._stop_if(getattr(self._search, "stop_reason", None))
        self._values.append(value)
        if len(self._values) < len(self._generation):
            return Stop.RUNNING
        values = self._values
        self._values = []
        self._search.tell(self._asked, values)
        stop = getattr(self._search, "stop", None)
        return self._stop_if(getattr(self._search, "stop_reason", None) or (callable(stop) and stop()))

    @staticmethod
    def _stop_if(done: Any) -> Stop:
        return Stop.GAVE_UP if done else Stop.RUNNING

    def describe(self) -> None:
        """Read the optimizer's `mean`, `std` and `sigma`. One that is missing or has another form becomes NaN."""
        search = self._search
        out = self._distribution
        sigma = getattr(search, "sigma", None)
        std = getattr(search, "std", None)
        out.sigma = sigma if is_number(sigma) else math.nan  # type: ignore[assignment]
        out.std = moments.read_std(self._codec, getattr(search, "stds", None) if std is None else std)
        mean = moments.read_numbers(self._codec, getattr(search, "mean", None))
        out.mean = moments.coordinates_of_mean(self._codec.domain, mean)
        if any(np.array_equal(mean, point) for point in self._best_points):
            out.f_mean = self._best_f
