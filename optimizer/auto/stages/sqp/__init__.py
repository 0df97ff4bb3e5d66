"""The stages of `auto` that use gradients from finite differences in Python. Each runs a `coroutine`.

trust_region        sequential quadratic programming (SQP); each step solves a `quadratic_program`
                    on a `linearization`
local_search        SQP on the continuous variables, with moves of the discrete ones in between
noise_level         measures the step that finite differences need
repair              moves any stage's candidate until it meets the known constraints
"""

import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto.archive import Observation
from optimizer.auto.stages.base import Handover, Host, Stage, warn_of_noise
from optimizer.auto.stages.sqp import local_search, noise_level, trust_region
from optimizer.auto.stages.sqp.coroutine import Coroutine
from optimizer.auto.stages.sqp.linearization import DIFFERENCE, Frame
from optimizer.engine.encoding import rounded
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation
from optimizer.spaces.domain import cell_box, restart_box

# A stage is abandoned if so many other results arrive without one of its own, since the user may never tell
# it.
_MAX_WAITED = 50
_MAX_WAITED_FOR_EACH_PENDING = 5
_MAX_PENDING = 200

# Between two local searches, the other stages get this many evaluations for each one that the last search
# took.
_MIN_SHARE = 0.5
_MAX_SHARE = 30.0
_SHARE_FACTOR = 3
_NEGLIGIBLE_GAIN = 1e-6  # relative


def frame_of(setting: Setting, handover: Handover) -> Frame:
    """Return the frame for finite differences, with the measured step if there is one."""
    difference = handover.difference
    is_measured = difference is not None and not math.isnan(difference)
    return Frame(
        setting.domain, setting.start.spread, difference if difference and is_measured else DIFFERENCE
    )


class _Position(NamedTuple):
    """The position of a candidate in its coroutine's query."""

    index: int  # type: ignore[assignment]
    is_probe: bool


class _CoroutineStage(Stage):
    """A stage that hands out the points of a coroutine, and answers it from the archive where it can."""

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        assert host and host.archive.best
        seed = int(host.rng.integers(2**32))
        self._coroutine = self._begin(host, frame_of(self.setting, handover), host.archive.best, seed)
        self._width = host.archive.width
        self._is_abandoned = False
        self._waited = 0  # results since the last of its own
        self._step_sizes = handover.step_sizes
        self.evaluations = 0

    def _begin(self, host: Host, frame: Frame, best: Observation, seed: int) -> Coroutine:
        raise NotImplementedError

    def ask(self, host: Host) -> Candidate | None:
        most_waited = _MAX_WAITED + _MAX_WAITED_FOR_EACH_PENDING * min(len(host.pending), _MAX_PENDING)
        self._is_abandoned |= self._waited > most_waited
        coroutine = self._coroutine
        while not self._is_abandoned and (asked := coroutine.next_point()):
            index, point = asked
            are_probes = coroutine.query.are_probes
            if not are_probes:
                point = host.repaired(point)
                assert host.archive.best
                self._step_sizes = abs(point - host.archive.best.point) / self.setting.start.spread
            if observation := host.archive.find(point):
                coroutine.answer(index, observation._replace(point=point))
            elif host.is_new(point):
                return host.candidate(point, self, _Position(index, are_probes))
            else:  # it is pending, or only its fitness is known
                coroutine.answer(index, Observation(point, math.inf, np.full(host.archive.width, np.nan)))
        return None

    def observe(self, host: Host, observation: Observation, is_own: bool, is_probe: bool) -> None:
        self._waited = 0 if is_own else self._waited + 1
        # The objective has only now returned constraints.
        self._is_abandoned |= host.archive.width > self._width
        self._latest = observation

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        if not self.is_done:
            self.evaluations += 1
            self._coroutine.answer(detail.index, self._latest)

    def step_sizes(self) -> Floats | None:
        """Return the lengths of the latest step from the best point."""
        return self._step_sizes

    @property
    def is_done(self) -> bool:
        return self._is_abandoned or self._coroutine.is_over


class NoiseLevel(_CoroutineStage):
    """Measures the step for finite differences, once in a run."""

    def _begin(self, host: Host, frame: Frame, best: Observation, seed: int) -> Coroutine:
        return Coroutine(noise_level.least_difference, frame, best, seed)

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        if self._is_abandoned:
            return handover
        difference, is_noisy = self._coroutine.result
        if is_noisy:
            warn_of_noise()
        return replace(
            handover, difference=difference or math.nan, is_rough=not difference, is_noisy=is_noisy
        )


class Sqp(_CoroutineStage):
    """Optimizes the continuous variables of the best point of an unconstrained problem."""

    final_fitness = math.inf  # the best when it last ended

    def _begin(self, host: Host, frame: Frame, best: Observation, seed: int) -> Coroutine:
        reals = np.arange(self.domain.n_continuous)
        assert self.handover.step_sizes is not None
        # Further probes cost little time when they run side by side.
        descend = functools.partial(trust_region.descend, scales_axes=bool(host.pending))
        return Coroutine(descend, frame, best, reals, self.handover.step_sizes[reals].max())

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        self.final_fitness = self.final_fitness if self._is_abandoned else handover.fitness
        return handover


class LocalSearch(_CoroutineStage):
    """Optimizes all variables under constraints, from the best point if that is new, or else from a perturbed
    copy.
    """

    next_turn = 0.0  # as a count of all results
    _final_fitness = math.inf
    _share = _MIN_SHARE

    def _begin(self, host: Host, frame: Frame, best: Observation, seed: int) -> Coroutine:
        start = best.point if best.fitness < self._final_fitness else self._perturbed(best.point, host.rng)
        return Coroutine(local_search.search, frame, start, best, seed)

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        """Schedule the next search: later if the other stages gained more than this one did, and otherwise
        sooner.
        """
        assert host
        if not self._is_abandoned:
            own_gain = self.handover.fitness - handover.fitness
            others_gain = self._final_fitness - self.handover.fitness
            others_pay = max(own_gain, _NEGLIGIBLE_GAIN * abs(handover.fitness)) < others_gain < math.inf
            share = self._share * (_SHARE_FACTOR if others_pay else 1 / _SHARE_FACTOR)
            self._share = min(max(share, _MIN_SHARE), _MAX_SHARE)
            self._final_fitness = handover.fitness
            self.next_turn = host.archive.count + self._share * (1 + self.evaluations)
        return handover

    def _perturbed(self, point: Floats, rng: np.random.Generator) -> Floats:
        """Return a copy of a point in which between a fifth and all of the variables are drawn anew."""
        box = cell_box(self.domain, *restart_box(self.domain, self.setting.start))
        draws = rng.random(len(point))
        is_drawn = draws <= max(rng.uniform(0.2, 1.2), draws.min())
        return rounded(self.domain, np.where(is_drawn, rng.uniform(*box), point))
