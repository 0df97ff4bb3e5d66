"""Adapts a search that is written as a generator to the ask/tell interface of a stage.

The generator yields a `Query`, and is sent an `Observation` for each of its points. A generator cannot be
pickled, so a `Coroutine` pickles its arguments and the answers so far, and replays them when it is loaded.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.archive import Observation

R = TypeVar("R")


class Query(NamedTuple):
    """Points that a search wants evaluated before it continues."""

    points: Matrix
    # Probes are for finite differences, so they are neither repaired nor given to the surrogate.
    are_probes: bool = False


# The type of a generator that requests evaluations, and returns an R.
Requesting = Generator[Query, list[Observation], R]


def evaluated(point: Floats) -> Requesting[Observation]:
    """Request one point, and return its observation."""
    (observation,) = yield Query(point[np.newaxis])
    return observation


class Coroutine:
    """A running generator, whose queries are handed out and answered one point at a time."""

    def __init__(self, function: Callable[..., Requesting[Any]], *arguments: Any) -> None:
        """Start the generator `function`, which must depend only on its arguments and must not change them."""
        self.function = function
        self._arguments = arguments
        self._earlier: list[list[Observation]] = []
        self._steps = function(*arguments)
        self.is_over = False
        self._advance(None)

    def next_point(self) -> tuple[int, Floats] | None:
        """Return the index and the point that are next in the query, or None while answers are missing."""
        if self.is_over or self._asked == len(self.query.points):
            return None
        self._asked += 1
        return self._asked - 1, self.query.points[self._asked - 1]

    def answer(self, place: int, observation: Observation) -> None:
        """Record the observation for one point, and resume the generator once the whole query is answered."""
        self._answers[place] = observation
        if len(self._answers) == len(self.query.points):
            self._earlier.append([self._answers[place] for place in range(len(self._answers))])
            self._advance(self._earlier[-1])

    def _advance(self, observations: Any) -> None:
        self._asked = 0
        self._answers = dict[int, Observation]()
        try:
            with np.errstate(all="ignore"):
                self.query = self._steps.send(observations)
        except StopIteration as end:
            self.is_over = True
            self.result = end.value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_steps"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._steps = state["function"](*state["_arguments"])
        for observations in (None, *state["_earlier"]):
            self._advance(observations)
        vars(self).update(state)
