"""The stage of `auto` that evaluates the recommended point of a noisy objective repeatedly, to estimate its
value.

The best value that a search has seen is biased by luck. These evaluations take no part in choosing their
point, so their mean is unbiased. The last evaluations of the budget go to this stage. In case the run ends
early, it also takes a few whenever the number of evaluations has grown by half.
"""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto.stages.base import Handover, Host, Stage
from optimizer.engine.proposer import Candidate, Estimate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation

# The final estimate takes this share of the budget, but at most `FINAL_EVALUATIONS` + √budget.
FINAL_SHARE = 0.1
FINAL_EVALUATIONS = 20
EARLY_EVALUATIONS = 8
FIRST_TURN = 30  # evaluations
GROWTH = 1.5
SMALL_BUDGET = 300  # up to this budget, early estimates would cost too much


class Resampling(Stage):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        budget = setting.budget
        share = max(FINAL_SHARE * budget, min(EARLY_EVALUATIONS, budget / 4), 2)
        self._final = math.ceil(min(share, FINAL_EVALUATIONS + math.sqrt(budget)))
        self._next_turn: float = FIRST_TURN if budget > SMALL_BUDGET else GROWTH * budget
        self._has_begun_final = False
        self._most_pending = 0
        self._wanted = self._asked = 0
        self._results: list[Evaluation] = []
        self.estimate: Estimate | None = None

    def is_due(self, host: Host) -> bool:
        return self._is_final_due(host) or host.evaluations >= self._next_turn

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        assert host
        self._point: Floats = host.repaired(handover.point)
        self._asked = 0
        self._results = []
        self._wanted = EARLY_EVALUATIONS
        left = self.setting.budget - host.evaluations - len(host.pending)
        if self._is_final_due(host):
            self._has_begun_final = True
            self._wanted = max(left, 2)
        self._next_turn = GROWTH * (host.evaluations + self._wanted)
        if not self._has_begun_final and self._next_turn > self.setting.budget - 3 * self._final:
            self._next_turn = math.inf

    def ask(self, host: Host) -> Candidate | None:
        if self._asked == self._wanted:
            return None
        self._asked += 1
        return host.candidate(self._point.copy(), self)

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        """Update the estimate, unless the point has failed or is infeasible on average."""
        results = self._results
        results.append(evaluation)
        if len(results) < min(self._wanted, EARLY_EVALUATIONS):
            return
        values = np.array([result.value for result in results])
        widest = max(len(result.constraints) for result in results)
        constraints = [result.constraints for result in results if len(result.constraints) == widest]
        if np.isfinite(values).all() and (np.mean(constraints, axis=0) <= 0).all():
            deviations = values - values[0]  # so that equal values give exactly their own mean
            error = deviations.std(ddof=1) / math.sqrt(len(values))
            self.estimate = Estimate(candidate.numbers, float(values[0] + deviations.mean()), float(error))

    @property
    def is_done(self) -> bool:
        """Whether all evaluations have been handed out. Their results still come here until the next start."""
        return self._asked == self._wanted

    def _is_final_due(self, host: Host) -> bool:
        # A caller with several workers may ask for all their points before its next result comes in.
        self._most_pending = max(self._most_pending, len(host.pending))
        left = self.setting.budget - host.evaluations - self._most_pending
        return left <= self._final and not self._has_begun_final
