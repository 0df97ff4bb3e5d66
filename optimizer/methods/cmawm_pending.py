"""`cmawm` with many pending evaluations: a generation is the next λ results, however late they come.

With k > λ evaluations pending, it waits for k results, and updates from the best λ/2 and the worst λ/2.

For the updates of m and C, a late sample's step is measured from the current mean, but is cut to the length
that it was drawn with. For σ, the step counts as it was drawn. Seen from the current mean, all late samples
point backwards, and σ would collapse.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine import proposer
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation
from optimizer.engine.run import Run


class _Draw(NamedTuple):
    """How a candidate was drawn."""

    generation: int
    z: Floats
    y: Floats
    sample: Floats  # before it was folded and rounded


class Proposer(proposer.Proposer):
    def __init__(self, run: Run, setting: Setting, known: proposer.Known | None) -> None:
        super().__init__(run, setting, known)
        self._results: list[tuple[Candidate, Evaluation]] = []
        self._n_pending = 1  # when this generation began

    def note(self) -> _Draw:
        s = self.run.state
        n = self.run.domain.n_ordered
        z = s.z[s.told, :n].copy()
        y = s.y[s.told, :n].copy()
        return _Draw(s.generation, z, y, s.mean[:n] + self._units() * y)

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        if not self._results:
            recent = self.run.state.generation - 1  # older ones may never be told
            self._n_pending = 1 + sum(other.note.generation >= recent for other in pending if other.note)
        return super().propose(pending)

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        s = self.run.state
        if candidate.note is None or self.run.stop:
            super().learn(candidate, evaluation)
            return
        self._results.append((candidate, evaluation))
        room = len(s.values) - s.told
        if self._n_pending > len(s.values) and len(self._results) < max(self._n_pending, room):
            return
        results = self._results
        self._results = []
        ranking = sorted(range(len(results)), key=lambda i: results[i][1])
        del ranking[(room + 1) // 2 : max(len(results) - room // 2, 0)]
        for i in sorted(ranking):
            self._tell(*results[i])

    def _tell(self, candidate: Candidate, evaluation: Evaluation) -> None:
        s = self.run.state
        n = self.run.domain.n_ordered
        note = candidate.note
        y = note.y
        if note.generation != s.generation and n:
            y = (note.sample - s.mean[:n]) / self._units()
            length = math.hypot(*np.linalg.solve(s.factor[:n, :n].T, y))
            y *= min(1.0, math.hypot(*note.z) / max(length, 1e-100))
        s.z[s.told, :n] = note.z
        s.y[s.told, :n] = y
        super().learn(candidate, evaluation)

    def _units(self) -> Floats:
        s = self.run.state
        return s.sigma * s.spread * s.scaling
