"""Climbs, populations and jumps with many points at a time, or with constraints.

A population takes a late step as if it were one of today's. A climb judges it against the mean that it
was drawn around. If a step paid but the mean has moved meanwhile, one of two good steps is lost; their sum is
then tried next.

Along a constraint a climb only crawls. Once one has met enough of them, populations run until they converge.
"""

import math
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import entry_point
from optimizer.engine import proposer
from optimizer.engine.encoding import numbers_of, round_rows, rounded
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation
from optimizer.engine.run import Run
from optimizer.methods.auto import climb, memory, schedule
from optimizer.stops import Stop

_MOST_REDRAWS = 30
_MOST_BLOCKED = 10  # steps of a climb that break a constraint, for each variable
_DELAY_RATE = 0.05


class _Step(NamedTuple):
    phase: int
    parent: Floats
    f_parent: float
    told: int  # steps, when it was drawn
    y: Floats | None  # None for a sum of steps
    is_mirrored: bool = False


class _Draw(NamedTuple):
    phase: int
    z: Floats


class _Jump(NamedTuple):
    phase: int


class Proposer(proposer.Proposer):
    CALLS = (
        *proposer.Proposer.CALLS,
        *(round_rows, memory.recall, memory.remember, memory.draw_new),
        *(climb.restart, climb.move_to, schedule.next_phase),
    )

    def __init__(self, run: Run, setting: Setting, known: proposer.Known | None) -> None:
        self._auto = run.state
        self._steps_told = self._blocked = 0  # of the climbs: all, and those that broke a constraint
        super().__init__(run, setting, known)
        self._to_mirror: list[Floats] = []
        self._lost_steps: list[Floats] = []

    def is_new(self, point: Floats, pending: list[Candidate]) -> bool:
        remembered = self._auto.memory
        if not math.isnan(entry_point(memory.recall)(remembered, self.run.domain, point)):
            return False
        return remembered.key == 0 or not any((other.point == point).all() for other in pending)

    def is_used_up(self, pending: list[Candidate]) -> bool:
        remembered = self._auto.memory
        return remembered.whole and remembered.count + len(pending) >= remembered.capacity

    def foreign(self, point: Floats, note: object = None) -> Candidate:
        return Candidate(point, numbers_of(self.run.domain, point), note)

    def note(self) -> _Step | _Draw | _Jump:
        auto, own, found = self._auto, self._auto.climb, self._auto.population
        if auto.jumping:
            return _Jump(auto.phase)
        if auto.climbing:
            return _Step(
                auto.phase,
                own.es.mean.copy(),
                own.f_parent,
                self._steps_told,
                own.es.y.copy(),
                own.is_mirrored,
            )
        return _Draw(auto.phase, found.z[found.told].copy())

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        if self.is_used_up(pending):
            return None
        auto, domain = self._auto, self.run.domain
        for _ in range(_MOST_REDRAWS):
            if self._to_mirror and not self._lost_steps:
                auto.climb.es.y, auto.climb.mirror_next = self._to_mirror.pop(), True
            candidate = self._sum_of_steps() if self._lost_steps else super().propose(pending)
            if candidate and self.is_new(candidate.point, pending):
                return candidate
        point = auto.climb.es.mean.copy()
        while True:
            entry_point(memory.draw_new)(auto.memory, domain, self.run.rng, auto.climb.es.spread, point)
            if self.is_new(point, pending):
                return self.foreign(point)

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        auto, note, phase = self._auto, candidate.note, self._auto.phase
        entry_point(memory.recall)(auto.memory, self.run.domain, candidate.point)
        entry_point(memory.remember)(auto.memory, evaluation)
        if not isinstance(note, _Step | _Draw | _Jump) or note.phase != phase:
            if self._blocked and not auto.climbing:  # a better point would end the population
                self.run.scout.least = min(self.run.scout.least, evaluation)
            super().learn(Candidate(candidate.point, candidate.numbers), evaluation)
        elif isinstance(note, _Step):
            self._learn_step(candidate, note, evaluation)
            if evaluation.violation and auto.phase == phase and auto.climb.free > 0:
                self._note_blocked()
        else:
            if isinstance(note, _Draw):
                auto.population.z[auto.population.told] = note.z
            super().learn(candidate, evaluation)
        if auto.phase != phase:
            self._to_mirror, self._lost_steps = [], []
            self._enlarge_population()
        if memory.used_up(auto.memory) and not self.run.stop:
            self.run.stop = Stop.EXHAUSTED

    def resize(self, spreads: Floats) -> None:
        """Give the first climb these step sizes, in units of the start's spread."""
        es, n = self._auto.climb.es, self.run.domain.normal
        if self._auto.phase == 0 and not math.isnan(es.f_mean):
            es.factor[range(n), range(n)] = spreads[:n]
            entry_point(climb.restart)(self._auto.climb, self.run.domain, es.mean.copy(), es.f_mean)

    def _learn_step(self, candidate: Candidate, note: _Step, f: Evaluation) -> None:
        own, es = self._auto.climb, self._auto.climb.es
        self._steps_told += 1
        if f < note.f_parent and es.f_mean < note.f_parent:
            self._lost_steps.append((es.mean if f < es.f_mean else candidate.point) - note.parent)
        if note.y is None:
            super().learn(Candidate(candidate.point, candidate.numbers), f)
            if f < es.f_mean:
                entry_point(climb.move_to)(own, self.run.domain, candidate.point, f)
            return
        own.delay += _DELAY_RATE * (self._steps_told - 1 - note.told - own.delay)
        es.y, own.f_parent, own.is_mirrored = note.y, note.f_parent, note.is_mirrored
        super().learn(candidate, f)
        if own.mirror_next:
            self._to_mirror.append(note.y)
        own.mirror_next = False

    def _note_blocked(self) -> None:
        self._blocked += 1
        if self._blocked % (_MOST_BLOCKED * self.run.domain.size) == 0 and not self.run.stop:
            self._auto.population.polish = False
            entry_point(schedule.next_phase)(self._auto, self.run.domain, self.run.rng)

    def _enlarge_population(self) -> None:
        """So that a result is seldom more than one generation late."""
        found = self._auto.population
        if not self._auto.climbing:
            too_small = int(np.sum(found.rates["size"][:-1] < self._auto.climb.delay))
            found.doublings = max(found.doublings, too_small)

    def _sum_of_steps(self) -> Candidate | None:
        es, domain = self._auto.climb.es, self.run.domain
        point = rounded(domain, es.mean + np.sum(self._lost_steps, axis=0))
        self._lost_steps = []
        return self.foreign(point, _Step(self._auto.phase, es.mean.copy(), es.f_mean, self._steps_told, None))
