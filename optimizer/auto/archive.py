"""The points that `auto` has evaluated, as its stages in Python see them.

The compiled `cache` holds the fitness of every point that a stage might draw again. The archive adds the
latest results that passed through Python, with the values of their constraints.
"""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto import cache
from optimizer.compiler.jit import entry_point
from optimizer.engine.encoding import numbers_of
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.random import Rng
from optimizer.engine.ranking import Evaluation
from optimizer.spaces.domain import SMALL_SPACE

_MAX_FLOATS = 2**21  # in all observations together; beyond that, the older half is dropped


class Observation(NamedTuple):
    """An evaluated point."""

    point: Floats
    fitness: float
    values: Floats  # the objective's, and then the constraints'; NaN for one that is unknown or infinite

    def padded(self, width: int) -> "Observation":
        """Return this observation with NaN for the constraints that it lacks, up to `width` values."""
        return self._replace(values=np.append(self.values, np.full(width - len(self.values), np.nan)))


class Archive:
    """The best observation so far and the latest ones, which can be looked up by their points."""

    def __init__(self, setting: Setting, values: cache.Cache) -> None:
        self._domain = setting.domain
        self._spread = setting.start.spread
        self._skips_repeats = setting.options["skip_repeats"]
        self._cache = values
        self.count = 0  # results added so far
        self.best: Observation | None = None
        # The length of an observation's values, which grows when the objective first returns constraints.
        self.width = 1
        # Whether some constraint takes more than two values, and so can have a gradient.
        self.is_graded = False
        # The distinct values of each constraint, until one is graded.
        self._distinct_values: dict[int, set[float]] = defaultdict(set)
        self._observations: dict[bytes, Observation] = {}

    @property
    def is_constrained(self) -> bool:
        return self.width > 1

    def add(self, candidate: Candidate, evaluation: Evaluation) -> Observation:
        point = candidate.point
        self.count += 1
        entry_point(cache.look_up)(self._cache, self._domain, point)
        entry_point(cache.store)(self._cache, evaluation)
        values = np.append(evaluation.value, evaluation.constraints)
        values[np.isinf(values)] = np.nan
        if len(values) > self.width:
            self.width = len(values)
            self._observations = {
                key: observation.padded(self.width) for key, observation in self._observations.items()
            }
            self.best = self.best and self.best.padded(self.width)
        self.update_grading(values[1:])
        observation = self._observations[_key(candidate.numbers)] = Observation(
            point, float(evaluation), values
        )
        if self.best is None or observation.fitness < self.best.fitness:
            self.best = observation
        if len(self._observations) > min(SMALL_SPACE, _MAX_FLOATS // (len(point) + self.width)):
            self._observations = dict(list(self._observations.items())[len(self._observations) // 2 :])
        return observation

    def update_grading(self, constraints: Floats) -> None:
        """Record one point's constraint values, and set `is_graded` once a constraint has taken three
        distinct ones.
        """
        if self.is_graded:
            return
        for i, g in enumerate(constraints.tolist()):
            if math.isfinite(g):
                self._distinct_values[i].add(g)
                self.is_graded |= len(self._distinct_values[i]) > 2

    def find(self, point: Floats) -> Observation | None:
        return self._observations.get(_key(numbers_of(self._domain, point)))

    def has(self, point: Floats) -> bool:
        """Return whether a point has been evaluated, and must not be evaluated again."""
        return bool(self._skips_repeats and self.find(point)) or self.is_cached(point, [])

    def is_cached(self, point: Floats, pending: list[Candidate]) -> bool:
        """Return whether the cache has a point, or will have it once the pending candidates are evaluated."""
        if not math.isnan(entry_point(cache.look_up)(self._cache, self._domain, point)):
            return True
        return self._cache.key != 0 and any((other.point == point).all() for other in pending)

    def is_exhausted(self, pending: int) -> bool:
        """Return whether every point of the space is either evaluated or among the `pending` ones."""
        return self._cache.holds_whole_space and self._cache.count + pending >= self._cache.capacity

    def draw_new(self, rng: Rng, point: Floats) -> None:
        entry_point(cache.draw_new)(self._cache, self._domain, rng, self._spread, point)


def _key(numbers: Floats) -> bytes:
    """Return a dictionary key for a point's numbers.

    The coordinates would not do, since on a log scale two of them may round to the same number.
    """
    return (numbers + 0.0).tobytes()  # adding zero turns −0 into 0
