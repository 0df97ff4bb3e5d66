"""The stage of `auto` for a noisy objective: one CMA-ES that never restarts, and never trusts a single value.

Where noise hides the differences between candidates, a CMA-ES's step size collapses. So each generation also
evaluates its mean a few times, which gives the noise's standard deviation s and the height h of the
candidates' values above the mean's. The continuous steps may shrink only while h/s exceeds a least ratio. As
in stochastic approximation (Kiefer and Wolfowitz, 1952), that ratio falls with the cube root of the
evaluations, to balance noise against bias.

While the values stay level, the population doubles now and then (compare Hellwig and Beyer, PPSN 2016). The
recommendation is the average of the latest means (Polyak and Juditsky, 1992), which is far nearer to the
optimum than any one of them.
"""

import math
import statistics
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto.stages.base import Handover, Host
from optimizer.auto.stages.ipop import Ipop
from optimizer.engine.encoding import rounded
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import INFEASIBLE, Evaluation

REPEATS_SHARE = 0.1  # evaluations of the mean, as a share of a generation
# The least ratio h/s is min(∛(RATIO_SCALE · continuous variables² / evaluations), MAX_RATIO).
RATIO_SCALE = 50.0
MAX_RATIO = 1.5
SMOOTHING = 0.3  # the rate of the moving averages of h and s
GAIN = 0.15  # the largest correction of log σ in a generation
# The population doubles unless the median value falls by `MIN_FALL` interquartile ranges within `WINDOW` generations.
WINDOW = 16
MIN_FALL = 0.5
LEVEL = 1.0  # generations are averaged if their medians are within so many interquartile ranges of the latest
WIDER = 3.0  # the initial steps, as a multiple of the surrogate's
_MAX_KEPT = 2000  # generations


class _Generation(NamedTuple):
    mean: Floats  # after its update
    size: int
    median: float
    spread: float  # the interquartile range of its values


class NoisyPopulation(Ipop):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting, is_endless=True)
        self._generations: list[_Generation] = []
        self._since_doubling = 0
        self._repeats_due = 0
        self._at_the_mean: list[float] = []  # values, in this generation
        self._height = 0.0  # this and the next are moving averages
        self._noise = 0.0
        self.start(replace(self.handover, restarts=1))

    def resume(self, handover: Handover) -> None:
        """Start from the point and the step sizes with which the surrogate has ended."""
        if handover.step_sizes is not None and not self._generations:
            self.start(replace(handover, restarts=1))
            self.narrow_to(WIDER * handover.step_sizes)

    def ask(self, host: Host) -> Candidate:
        if not self._repeats_due:
            return host.draw()
        self._repeats_due -= 1
        return host.candidate(rounded(self.domain, self.mean), self)

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        if detail is None:
            if evaluation < INFEASIBLE:
                self._at_the_mean.append(evaluation)
            return
        size = self.size
        centre = rounded(self.domain, self.mean) if self._state.told == size - 1 else None
        scale_before = self._scale() if centre is not None else 0.0
        super().tell(host, candidate, detail, evaluation)
        if centre is None:
            return
        values = self._state.values[:size]
        low, median, high = np.sort(values)[[size // 4, size // 2, size * 3 // 4]].tolist()
        self._generations.append(_Generation(self.mean, size, median, high - low))
        del self._generations[:-_MAX_KEPT]
        if self.domain.n_continuous:
            is_alike = (self._state.points[:size] == centre)[:, self.domain.n_continuous :].all(axis=1)
            self._limit_shrinking(values[is_alike & (values < INFEASIBLE)], scale_before, host.evaluations)
        self._since_doubling += 1
        if self._since_doubling >= WINDOW and (self._has_stalled() or len(host.pending) > size):
            self._since_doubling = 0
            self.double()
        self._repeats_due = max(round(REPEATS_SHARE * self.size), 2) if self.domain.n_continuous else 0

    @property
    def takes_injections(self) -> bool:
        return False

    def recommendation(self) -> Floats | None:
        if not self._generations:
            return None
        medians, spreads = np.array([(own.median, own.spread) for own in self._generations[::-1]]).T
        with np.errstate(invalid="ignore"):
            is_level = medians <= medians[:3].mean() + LEVEL * spreads[:3].mean()
        # The later half of the level generations, since the first of them were still on their way.
        latest = self._generations[-max(int(is_level.sum()) // 2, 1) :]
        mean = np.average([own.mean for own in latest], axis=0, weights=[own.size for own in latest])
        mean[self.domain.n_ordered :] = latest[-1].mean[self.domain.n_ordered :]
        return rounded(self.domain, mean)

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        """Hand over the current estimate, to restart there. The stage ends only if its distribution has
        degenerated.
        """
        point = self.recommendation()
        return handover.at(self.mean if point is None else point)

    def _has_stalled(self) -> bool:
        medians = [generation.median for generation in self._generations[-WINDOW:]]
        earlier = statistics.median_low(medians[: WINDOW // 2])
        later = statistics.median_low(medians[WINDOW // 2 :])
        return not earlier - later > MIN_FALL * self._generations[-1].spread

    def _scale(self) -> float:
        """Return the mean logarithm of the continuous variables' standard deviations."""
        stds = self._state.factor.diagonal()[
            self.domain.n_ordered - self.domain.n_continuous : self.domain.n_ordered
        ]
        return float(np.log(stds).mean()) if len(stds) else 0.0

    def _limit_shrinking(self, values: Floats, scale_before: float, evaluations: int) -> None:
        """Widen the continuous steps again if h/s has fallen below the least ratio.

        `values` are those of the candidates that share the mean's discrete variables.
        """
        repeats = self._at_the_mean
        self._at_the_mean = []
        if len(repeats) < 2 or len(values) < 2:
            return
        height = float(values.mean()) - statistics.fmean(repeats)
        noise = statistics.stdev(repeats)
        self._height += SMOOTHING * (height - self._height)
        self._noise += SMOOTHING * (noise - self._noise)
        least = self._noise * min(
            (RATIO_SCALE * self.domain.n_continuous**2 / evaluations) ** (1 / 3), MAX_RATIO
        )
        if least > 0:
            least_scale = scale_before + GAIN * min(1 - self._height / least, 1.0)
            # On a plateau the height stays zero, however far the steps grow.
            self.widen_reals(math.exp(max(min(least_scale, 0.0) - self._scale(), 0.0)))
