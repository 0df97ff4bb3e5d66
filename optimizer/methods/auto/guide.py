"""Whose turn it is, when `auto` has a model or constraints.

    while the model pays: evaluate its best candidate; polish the reals once the rest has settled
    without constraints: climbs and populations go on from the best point
    with constraints, by turns: a local search; climbs and populations for as long again

A local search starts from the best point if that is new, and otherwise from a shaken copy of it. Whatever waits
for results leaves its turn to the next in line.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from optimizer.arrays import Floats
from optimizer.catalog import AUTO
from optimizer.engine.encoding import rounded
from optimizer.engine.proposer import Candidate, Known
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation, unconstrained
from optimizer.engine.run import Run
from optimizer.methods.auto import descent, local_search, overlap
from optimizer.methods.auto.archive import Archive, Sample
from optimizer.methods.auto.model import Model
from optimizer.methods.auto.repair import repaired
from optimizer.methods.auto.script import Script
from optimizer.methods.auto.tune import T
from optimizer.spaces.domain import restart_box

PENALTY = 1e6
_MODELS = "the model's"
_MOST_CHECKED = 30  # of the model's candidates, against the known constraints


class _Scripted(NamedTuple):
    script: Script
    place: int
    is_probe: bool


class Proposer:
    def __init__(self, run: Run, setting: Setting, known: Known | None) -> None:
        domain, start, options = setting.domain, setting.start, setting.options
        self._engine = overlap.Proposer(run, setting, known)
        self._domain, self._frame, self._box = (
            domain,
            descent.Frame(domain, start.spread),
            restart_box(domain, start),
        )
        self._handling = options.get("constraint_handling", "values")
        self._known = known if self._handling == "values" else None
        self._descends = options["without"] != "descent" and domain.normal <= descent.MOST_COORDINATES
        self._rng, self._archive = np.random.default_rng(setting.seed), Archive()
        self._model = Model(domain, start, options["sigma0"], self._rng) if AUTO.is_guided(setting) else None
        self._script: Script | None = None
        self._searched = math.inf  # the best standing when the last script ended
        self._since_gain = self._since_discrete_gain = 0  # in the model's evaluations
        self._modelled = 0
        self._waited = 0  # results since the script last got one
        self._owed = 0.0  # evaluations that are due to the engine before the next local search
        self._share = T.get("share", 0.5)
        self._before = math.inf

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        first = self._engine.first
        if self._engine.is_used_up(pending) or (first and (first.note is None or not self._model)):
            return self._engine.propose(pending)
        with _one_thread() if self._model or self._script else contextlib.nullcontext():
            candidate = self._from_script(pending) or self._from_model(pending)
        return candidate or self._repaired(self._engine.propose(pending), pending)

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        if self._handling != "values" and len(evaluation.constraints):
            penalised = evaluation.value + PENALTY * evaluation.violation
            evaluation = unconstrained(
                penalised if self._handling == "penalty" and penalised == penalised else evaluation
            )
        self._engine.learn(candidate, evaluation)
        note, before, width = candidate.note, self._archive.best, self._archive.width
        sample = self._archive.add(candidate.point, evaluation)
        if self._model and not (isinstance(note, _Scripted) and note.is_probe):
            self._model.add(sample)
        if note == _MODELS and self._model and not self._model.is_blind:
            self._note_progress(sample, before)
        self._waited += 1
        if self._archive.width > width:
            self._script = None
        elif isinstance(note, _Scripted) and note.script is self._script:
            self._waited, self._owed = 0, self._owed + self._share * (self._model is None)
            with _one_thread():
                note.script.answer(note.place, sample)
        elif not self._model:
            self._owed -= 1
        self._take_turns()

    def _note_progress(self, sample: Sample, before: Sample | None) -> None:
        self._since_gain += 1
        self._since_discrete_gain += 1
        self._modelled += 1
        if before and sample.standing < before.standing:
            self._since_gain = 0
            if (sample.point != before.point)[self._domain.reals :].any():
                self._since_discrete_gain = 0

    def _take_turns(self) -> None:
        domain, best, n = self._domain, self._archive.best, self._domain.size
        assert best
        if self._script and self._script.is_over:
            self._script, self._searched = None, best.standing
        if self._script:
            return
        is_constrained, is_new = self._archive.width > 1, best.standing < self._searched
        if self._model:
            stall = T.get("stall", 6) * n if domain.reals else T.get("dstall", 40) * n
            if self._since_gain > stall or (
                is_constrained and self._descends and self._modelled > T.get("cmodel", 3) * n
            ):
                self._engine.resize(self._model.step_sizes())
                self._model = None
            elif (
                self._descends
                and domain.reals
                and is_new
                and not is_constrained
                and self._since_discrete_gain > T.get("settle", 2) * n
            ):
                radius = min(T.get("rad", 1.0) * self._model.step_sizes()[: domain.reals].max(), 1.0)
                self._script = Script(descent.descend, self._frame, best, np.arange(domain.reals), radius)
                self._since_discrete_gain = self._waited = 0
        if not self._model and is_constrained and self._descends and self._owed <= 0:
            start = best.point if is_new else self._shaken(best.point)
            self._script = Script(local_search.search, self._frame, start, best, self._rng.integers(2**32))
            self._owed, self._waited = 1.0, 0

    def _shaken(self, point: Floats) -> Floats:
        chances = self._rng.random(len(point))
        cells = 0.5 * ((np.arange(len(point)) >= self._domain.reals) & ~self._domain.axes["log"])
        anywhere = self._rng.uniform(self._box[0] - cells, self._box[1] + cells)
        return rounded(
            self._domain,
            np.where(
                chances <= max(self._rng.uniform(T.get("shake", 0.2), T.get("shake2", 1.2)), chances.min()),
                anywhere,
                point,
            ),
        )

    def _from_script(self, pending: list[Candidate]) -> Candidate | None:
        if self._waited > 50 + 5 * len(pending):  # its point will never be told
            self._script = None
        while (script := self._script) and (asked := script.next_point()):
            place, point = asked
            if self._known and not script.request.are_probes:
                point = repaired(self._frame, self._known, point)
            if sample := self._archive.find(point):
                script.answer(place, sample)
            elif self._engine.is_new(point, pending):
                return self._engine.foreign(point, _Scripted(script, place, script.request.are_probes))
            else:  # it is pending, or only its standing is remembered
                script.answer(place, Sample(point, math.inf, np.full(self._archive.width, np.nan)))
        return None

    def _from_model(self, pending: list[Candidate]) -> Candidate | None:
        if not self._model:
            return None
        ranked = self._model.candidates([candidate.point for candidate in pending])
        new = (point for point in ranked if self._engine.is_new(point, pending))
        if (point := next(new, None)) is None:
            return None
        if known := self._known:
            tries = [point, *(point for _, point in zip(range(_MOST_CHECKED), new, strict=False))]
            mended = repaired(self._frame, known, point)
            point = next(
                (p for p in (mended, *tries) if (known(p) <= 0).all() and self._engine.is_new(p, pending)),
                point,
            )
        return self._engine.foreign(point.copy(), _MODELS)

    def _repaired(self, candidate: Candidate | None, pending: list[Candidate]) -> Candidate | None:
        if candidate and self._known:
            point = repaired(self._frame, self._known, candidate.point)
            if point is not candidate.point and self._engine.is_new(point, pending):
                return self._engine.foreign(point, candidate.note)
        return candidate


def _one_thread() -> Any:
    """On matrices this small more threads only wait for each other, and their sums might round differently."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
