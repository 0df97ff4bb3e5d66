"""The Bayesian optimization stage of `auto`, for small budgets (after Jones, Schonlau and Welch, 1998).

`model` ranks candidates with a `gaussian_process`. This module decides which one is evaluated, and when the
stage ends.
"""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto.archive import Observation
from optimizer.auto.stages.base import Handover, Host, Stage
from optimizer.auto.stages.surrogate.model import Model
from optimizer.catalog import AUTO
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation

# The stage ends after so many of its evaluations without a gain, for each variable.
PATIENCE = 6
PATIENCE_WITHOUT_REALS = 40
SETTLED = 2  # evaluations per variable without a discrete gain, before the SQP polishes

# A Gaussian process cannot tell which of many bits to flip next. With this many bits, the stage soon tries
# them one by one.
MANY_BITS = 12
BEFORE_FLIPS = 5  # evaluations without a gain

_MAX_CHECKED = 30  # candidates, against the known constraints


class Surrogate(Stage):
    def __init__(self, setting: Setting, rng: np.random.Generator) -> None:
        super().__init__(setting)
        self._is_noisy = AUTO.is_noisy(setting)
        self._model = Model(setting.domain, setting.start, setting.options["sigma0"], rng, self._is_noisy)
        self._best: Observation | None = None
        self._most_evaluations = AUTO.surrogate_evaluations(setting)
        self._is_over = False
        # These count the stage's own evaluations after the initial design.
        self.evaluations = 0
        self.since_gain = 0
        self.since_discrete_gain = 0

    def ask(self, host: Host) -> Candidate | None:
        if (flipped := self._flipped(host)) is not None:
            return host.candidate(flipped, self)
        new = filter(host.is_new, self._model.candidates([candidate.point for candidate in host.pending]))
        if (point := next(new, None)) is None:
            return None
        if known := host.known:
            runners_up = list(itertools.islice(new, _MAX_CHECKED))
            tries = [host.repaired(point), point, *runners_up]
            point = next((own for own in tries if (known(own) <= 0).all() and host.is_new(own)), point)
        return host.candidate(point.copy(), self)

    def observe(self, host: Host, observation: Observation, is_own: bool, is_probe: bool) -> None:
        if not is_probe:
            self._model.add(observation)
        self._is_over = host.evaluations >= self._most_evaluations
        before = self._best
        self._best = host.archive.best
        if is_own and not self._model.is_uninformed:
            self.evaluations += 1
            self.since_gain += 1
            self.since_discrete_gain += 1
            if before and observation.fitness < before.fitness:
                self.since_gain = 0
                if (observation.point != before.point)[self.domain.n_continuous :].any():
                    self.since_discrete_gain = 0

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        """Do nothing, since `observe` has already seen this result."""

    @property
    def is_done(self) -> bool:
        patience = PATIENCE if self.domain.n_continuous else PATIENCE_WITHOUT_REALS
        # Under noise, the lack of a better value says little.
        return self._is_over or (self.since_gain > patience * self.domain.dim and not self._is_noisy)

    @property
    def awaits_polish(self) -> bool:
        return self.domain.n_continuous > 0 and self.since_discrete_gain > SETTLED * self.domain.dim

    def hand_over(self, handover: Handover) -> Handover:
        self.since_discrete_gain = 0
        return super().hand_over(handover)

    def step_sizes(self) -> Floats | None:
        return None if self._model.is_uninformed and not self.evaluations else self._model.step_sizes()

    def recommendation(self) -> Floats | None:
        return self._model.best_by_posterior_mean()

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        if self._is_noisy and (point := self.recommendation()) is not None:
            handover = handover.at(point)
        return replace(handover, step_sizes=self._model.step_sizes())

    def _flipped(self, host: Host) -> Floats | None:
        """Return the best point with one bit flipped, if the model has stalled and some such point is new."""
        domain = self.domain
        bits = np.flatnonzero(domain.is_bit)
        if domain.n_continuous or len(bits) < MANY_BITS or self.since_gain < BEFORE_FLIPS or self._is_noisy:
            return None
        assert self._best
        for j in host.rng.permutation(bits):
            point = self._best.point.copy()
            point[j] = domain.low[j] if point[j] == domain.high[j] else domain.high[j]
            if host.is_new(point) and not (host.known and (host.known(point) > 0).any()):
                return point
        return None
