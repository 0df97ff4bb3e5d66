"""`cmawm` with many points at a time. A generation is the next λ results, however late they come.

A late sample is measured against today's distribution, and its length is capped as for an injected
solution (Hansen, 2011). Otherwise it would mislead the step size.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine import proposer
from optimizer.engine.ranking import Evaluation


class _Note(NamedTuple):
    generation: int
    z: Floats
    y: Floats
    sample: Floats  # before it was folded and rounded


class Proposer(proposer.Proposer):
    def note(self) -> _Note:
        s, n = self.run.state, self.run.domain.normal
        z, y = s.z[s.told, :n].copy(), s.y[s.told, :n].copy()
        return _Note(s.generation, z, y, s.mean[:n] + self._units() * y)

    def learn(self, candidate: proposer.Candidate, evaluation: Evaluation) -> None:
        s, n, note = self.run.state, self.run.domain.normal, candidate.note
        if note is not None and n and not self.run.stop:
            z, y = note.z, note.y
            if note.generation != s.generation:
                y = (note.sample - s.mean[:n]) / self._units()
                z = np.linalg.solve(s.factor[:n, :n].T, y)
                shrink = min(1.0, (math.sqrt(n) + 2 * n / (n + 2)) / max(math.hypot(*z), 1e-100))
                z, y = z * shrink, y * shrink
            s.z[s.told, :n], s.y[s.told, :n] = z, y
        super().learn(candidate, evaluation)

    def _units(self) -> Floats:
        s = self.run.state
        return s.sigma * s.spread * s.scaling
