"""The latest evaluations, each with its constraints. It is what the model and the descents work from."""

import math
from collections import defaultdict
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.encoding import numbers_of
from optimizer.engine.proposer import Candidate
from optimizer.engine.ranking import Evaluation
from optimizer.spaces.domain import SMALL_SPACE, Domain

_MOST_FLOATS = 2**21


class Sample(NamedTuple):
    point: Floats
    standing: float
    values: Floats  # the objective's, and then the constraints'; NaN for one that is unknown or infinite

    def padded(self, width: int) -> "Sample":
        return self._replace(values=np.append(self.values, np.full(width - len(self.values), np.nan)))


class Archive:
    def __init__(self, domain: Domain) -> None:
        self._domain = domain
        self.best: Sample | None = None
        self.width = 1  # of the values. It grows once the objective has shown its constraints.
        self.is_graded = False  # some constraint says more than yes or no
        self._answers: dict[int, set[float]] = defaultdict(set)  # of each constraint, until then
        self._samples: dict[bytes, Sample] = {}

    @property
    def is_constrained(self) -> bool:
        return self.width > 1

    def add(self, candidate: Candidate, evaluation: Evaluation) -> Sample:
        point = candidate.point
        values = np.append(evaluation.value, evaluation.constraints)
        values[np.isinf(values)] = np.nan
        if len(values) > self.width:
            self.width = len(values)
            self._samples = {key: sample.padded(self.width) for key, sample in self._samples.items()}
            self.best = self.best and self.best.padded(self.width)
        self.note_answers(values[1:])
        sample = self._samples[_key(candidate.numbers)] = Sample(point, float(evaluation), values)
        if self.best is None or sample.standing < self.best.standing:
            self.best = sample
        if len(self._samples) > min(SMALL_SPACE, _MOST_FLOATS // (len(point) + self.width)):
            self._samples = dict(list(self._samples.items())[len(self._samples) // 2 :])
        return sample

    def note_answers(self, constraints: Floats) -> None:
        for i, g in () if self.is_graded else enumerate(constraints.tolist()):
            if math.isfinite(g):
                self._answers[i].add(g)
                self.is_graded |= len(self._answers[i]) > 2

    def find(self, point: Floats) -> Sample | None:
        return self._samples.get(_key(numbers_of(self._domain, point)))


def _key(numbers: Floats) -> bytes:
    """Not of the coordinates: on a log scale two of those may stand for one number."""
    return (numbers + 0.0).tobytes()  # adding zero turns −0 into 0
