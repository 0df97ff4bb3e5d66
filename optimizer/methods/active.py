"""Active constraint handling for `elitist-cmawm` (Arnold and Hansen, GECCO 2012), combined with the margin.

Each constraint has an exponentially weighted mean v of the steps that violated it, which comes to point along
its normal. After such a step C shrinks along v, and σ stays as it is. The distribution thus flattens against
the boundary, and keeps long steps along it.

The margin undoes any shrinking of a coordinate that it holds. So a step in which such a coordinate changed
counts as an ordinary failure, and in other steps those coordinates are left out of v. Until the mean is
feasible, candidates are only ranked.
"""

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import entry_point
from optimizer.engine import proposer
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import INFEASIBLE, Evaluation
from optimizer.engine.run import Run
from optimizer.methods import elitist
from optimizer.spaces.domain import Domain


def _shrink(es: elitist.Elitist, domain: Domain, rate: float, v: Floats) -> int:
    elitist.update_covariance(es, domain.n_ordered, 1.0, rate, v)
    elitist.update_requirements(es, domain)
    elitist.correct_margin(es, domain)
    return elitist.check_limits(es, domain).value


class Proposer(proposer.Proposer):
    CALLS = (*proposer.Proposer.CALLS, _shrink)

    def __init__(self, run: Run, setting: Setting, known: proposer.Known | None) -> None:
        super().__init__(run, setting, known)
        self._is_active = setting.options.get("constraint_handling") == "active"
        self._normals: dict[int, Floats] = {}  # v, by constraint

    def learn(self, candidate: proposer.Candidate, evaluation: Evaluation) -> None:
        broken = np.flatnonzero(evaluation.constraints > 0).tolist() if self._is_active else []
        may_shrink = broken and candidate.note is not None and not self.run.stop
        if not (may_shrink and self._shrink_covariance(candidate, broken)):
            super().learn(candidate, evaluation)

    def _shrink_covariance(self, candidate: proposer.Candidate, broken: list[int]) -> bool:
        """Shrink C along the normal of each violated constraint. Return False if this step says nothing about C."""
        es = self.run.state
        domain = self.run.domain
        n = domain.n_ordered
        is_held = np.append(es.needed >= 0.999 * es.sigma * es.scaling, np.ones(domain.dim - n, bool))
        has_changed = candidate.point != es.mean
        if not es.f_mean < INFEASIBLE or (is_held & has_changed).any() or not has_changed.any():
            return False
        fading = 1 / (n + 2)
        beta = 0.1 / (n + 2) / len(broken)
        step = np.zeros(len(es.y))
        step[:n] = np.where(has_changed[:n], es.y[:n], 0.0)
        for i in broken:
            v = self._normals[i] = (1 - fading) * self._normals.get(i, 0.0) + fading * step
            w = np.linalg.solve(es.factor[:n, :n].T, v[:n])
            # Their update of the factor, A − β v wᵀ / wᵀw, is equivalent to this rank-one update of C.
            self.run.stop = entry_point(_shrink)(es, domain, -beta * (2 - beta) / (w @ w), v)
        return True
