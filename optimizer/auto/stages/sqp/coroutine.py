"""Adapts a search that is written as a generator to the ask/tell interface of a stage.

The generator yields a `Request`, and is sent a `Sample` for each of its points. A generator cannot be
pickled, so a `Coroutine` pickles its arguments and the answers so far, and replays them when it is loaded.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.archive import Sample

R = TypeVar("R")


class Request(NamedTuple):
    """Points that a search wants evaluated before it continues."""

    points: Matrix
    # Probes are for finite differences, so they are neither repaired nor given to the surrogate.
    are_probes: bool = False


# The type of a generator that requests evaluations, and returns an R.
Requesting = Generator[Request, list[Sample], R]


def evaluated(point: Floats) -> Requesting[Sample]:
    """Request one point, and return its sample."""
    (sample,) = yield Request(point[np.newaxis])
    return sample


class Coroutine:
    """A running generator, whose requests are handed out and answered one point at a time."""

    def __init__(self, function: Callable[..., Requesting[Any]], *arguments: Any) -> None:
        """Start the generator `function`, which must depend only on its arguments and must not change them."""
        self.function = function
        self._arguments = arguments
        self._earlier: list[list[Sample]] = []
        self._steps = function(*arguments)
        self.is_over = False
        self._advance(None)

    def next_point(self) -> tuple[int, Floats] | None:
        """Return the index and the point that are next in the request, or None while answers are missing."""
        if self.is_over or self._asked == len(self.request.points):
            return None
        self._asked += 1
        return self._asked - 1, self.request.points[self._asked - 1]

    def answer(self, place: int, sample: Sample) -> None:
        """Record the sample for one point, and resume the generator once the whole request is answered."""
        self._answers[place] = sample
        if len(self._answers) == len(self.request.points):
            self._earlier.append([self._answers[place] for place in range(len(self._answers))])
            self._advance(self._earlier[-1])

    def _advance(self, samples: Any) -> None:
        self._asked = 0
        self._answers = dict[int, Sample]()
        try:
            with np.errstate(all="ignore"):
                self.request = self._steps.send(samples)
        except StopIteration as end:
            self.is_over = True
            self.result = end.value

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_steps"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._steps = state["function"](*state["_arguments"])
        for samples in (None, *state["_earlier"]):
            self._advance(samples)
        vars(self).update(state)
