"""Whose turn it is, when `auto` has a model or constraints.

    while the model pays: evaluate its best candidate; polish the reals once the rest has settled
    without constraints: climbs and populations go on from the best point
    with constraints, by turns: a local search; climbs and populations, for longer if it is they that gain

A local search starts from the best point if that is new, and otherwise from a shaken copy of it.
"""

import math

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.encoding import rounded
from optimizer.engine.protocol import Setting
from optimizer.methods.auto import descent, local_search, roughness
from optimizer.methods.auto.archive import Archive, Sample
from optimizer.methods.auto.model import Model
from optimizer.methods.auto.script import Script
from optimizer.methods.auto.tangents import DIFFERENCE, MOST_COORDINATES, Frame
from optimizer.spaces.domain import cell_box, restart_box

# In the model's evaluations, for each variable.
_STALL, _DISCRETE_STALL = 6, 40  # without a gain, in a space with reals and in one without
_SETTLED = 2  # without a discrete gain, before a polish
_WITH_CONSTRAINTS = 3  # before the first local search

_LEAST_SHARE, _MOST_SHARE = 0.5, 30.0  # of climbs and populations, for an evaluation of a local search


class Turns:
    def __init__(
        self, setting: Setting, archive: Archive, model: Model | None, rng: np.random.Generator
    ) -> None:
        domain = self._domain = setting.domain
        self.model, self.frame = model, Frame(domain, setting.start.spread)
        self.script: Script | None = None
        self._archive, self._rng = archive, rng
        self._box = cell_box(domain, *restart_box(domain, setting.start))
        self._descends = setting.options["without"] != "descent" and domain.normal <= MOST_COORDINATES
        self._knows_roughness = domain.reals == 0
        self._modelled = self._since_gain = self._since_discrete_gain = 0
        self._at_start = self._at_end = math.inf  # the best standing, around the last script
        self._share, self._owed = _LEAST_SHARE, 0.0  # evaluations, before the next local search

    def note_models(self, sample: Sample, best_before: Sample | None) -> None:
        self._modelled += 1
        self._since_gain += 1
        self._since_discrete_gain += 1
        if best_before and sample.standing < best_before.standing:
            self._since_gain = 0
            if (sample.point != best_before.point)[self._domain.reals :].any():
                self._since_discrete_gain = 0

    def note_others(self) -> None:
        self._owed -= 1

    def move_on(self, best: Sample) -> None:
        if self.script and self.script.is_over:
            self._end(self.script, best)
        if self.script:
            return
        if self._since_gain > (_STALL if self._domain.reals else _DISCRETE_STALL) * self._domain.size:
            self.model = None
        if self._descends and self._is_descent_due(best):
            self.script, self._at_start = self._next_script(best), best.standing

    def _is_descent_due(self, best: Sample) -> bool:
        n = self._domain.size
        if self._archive.is_constrained:
            is_due = self._modelled > _WITH_CONSTRAINTS * n if self.model else self._owed <= 0
            return is_due and self._archive.is_graded
        is_settled = self._since_discrete_gain > _SETTLED * n
        return bool(self.model and self._domain.reals and is_settled and best.standing < self._at_end)

    def _next_script(self, best: Sample) -> Script:
        seed, reals = self._rng.integers(2**32), self._domain.reals
        if not self._knows_roughness:
            return Script(roughness.least_difference, self.frame, best, seed)
        if self.model and not self._archive.is_constrained:
            self._since_discrete_gain, radius = 0, self.model.step_sizes()[:reals].max()
            return Script(descent.descend, self.frame, best, np.arange(reals), radius)
        self.model = None
        start = best.point if best.standing < self._at_end else self._shaken(best.point)
        return Script(local_search.search, self.frame, start, best, seed)

    def _end(self, script: Script, best: Sample) -> None:
        self.script = None
        if script.function is roughness.least_difference:
            self._knows_roughness, self._descends = True, script.result is not None
            self.frame = self.frame._replace(difference=script.result or DIFFERENCE)
            return
        own_gain, others_gain = self._at_start - best.standing, self._at_end - self._at_start
        others_pay = max(own_gain, 1e-6 * abs(best.standing)) < others_gain < math.inf
        self._share = min(max(self._share * (3 if others_pay else 1 / 3), _LEAST_SHARE), _MOST_SHARE)
        self._at_end, self._owed = best.standing, self._share * (1 + script.evaluations)

    def _shaken(self, point: Floats) -> Floats:
        """From a fifth of its variables up to all of them are drawn anew."""
        chances = self._rng.random(len(point))
        is_drawn = chances <= max(self._rng.uniform(0.2, 1.2), chances.min())
        return rounded(self._domain, np.where(is_drawn, self._rng.uniform(*self._box), point))
