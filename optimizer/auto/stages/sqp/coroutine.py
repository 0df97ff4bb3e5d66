"""A search that is written as a generator, behind ask and tell.

It yields a `Request` and is sent a `Sample` for each of its points. A generator cannot be pickled, so a
coroutine is pickled as its arguments and its answers, and goes through those again.
"""

from collections.abc import Callable, Generator
from typing import Any, NamedTuple, TypeVar

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.archive import Sample

R = TypeVar("R")


class Request(NamedTuple):
    points: Matrix
    are_probes: bool = False  # for differences: they must stay where they are, and teach a model nothing


Steps = Generator[Request, list[Sample], R]


def evaluated(point: Floats) -> Steps[Sample]:
    (sample,) = yield Request(point[np.newaxis])
    return sample


class Coroutine:
    def __init__(self, function: Callable[..., Steps[Any]], *arguments: Any) -> None:
        """The function must depend on nothing but its arguments, and leave them as they are."""
        self.function = function
        self._arguments = arguments
        self._earlier: list[list[Sample]] = []
        self._steps = function(*arguments)
        self.is_over = False
        self._advance(None)

    def next_point(self) -> tuple[int, Floats] | None:
        """The next point to evaluate and its place in the request, or None while it waits for answers."""
        if self.is_over or self._asked == len(self.request.points):
            return None
        self._asked += 1
        return self._asked - 1, self.request.points[self._asked - 1]

    def answer(self, place: int, sample: Sample) -> None:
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
