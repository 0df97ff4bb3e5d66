"""`auto` as Python drives it. A candidate comes from a script, or else the model, or else a climb or a population.

`turns` says whether there is a script or a model. Whichever waits for results leaves its turn to the next.
"""

import contextlib
import functools
import math
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from optimizer.arrays import Floats
from optimizer.catalog import AUTO
from optimizer.engine.proposer import Candidate, Known
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation, unconstrained
from optimizer.engine.run import Run
from optimizer.methods.auto import overlap
from optimizer.methods.auto.archive import Archive, Sample
from optimizer.methods.auto.model import Model
from optimizer.methods.auto.repair import repaired
from optimizer.methods.auto.script import Script
from optimizer.methods.auto.turns import Turns

PENALTY = 1e6
_MODELS = "the model's"
_MOST_CHECKED = 30  # of the model's candidates, against the known constraints


class _Scripted(NamedTuple):
    script: Script
    place: int
    is_probe: bool


class Proposer:
    CALLS = overlap.Proposer.CALLS

    def __init__(self, run: Run, setting: Setting, known: Known | None) -> None:
        self._engine, self._archive = overlap.Proposer(run, setting, known), Archive(setting.domain)
        self._handling = setting.options["constraint_handling"]
        self._skips_repeats = setting.options["skip_repeats"]
        self._known = known if self._handling == "values" else None
        rng, model = np.random.default_rng(setting.seed), None
        if AUTO.is_guided(setting):
            model = Model(setting.domain, setting.start, setting.options["sigma0"], rng)
        self._turns = Turns(setting, self._archive, model, rng)
        self._rng = rng
        self._waited = 0  # results since the script last got one

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        first, turns = self._engine.first, self._turns
        if self._engine.is_used_up(pending) or (first and (first.note is None or not turns.model)):
            return self._engine.propose(pending)
        with _one_thread() if turns.model or turns.script else contextlib.nullcontext():
            candidate = self._from_script(pending) or self._from_model(pending)
        return candidate or self._from_engine(pending)

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        turns, archive, note, model = self._turns, self._archive, candidate.note, self._turns.model
        self._engine.learn(candidate, evaluation := self._as_handled(evaluation))
        best_before, width = archive.best, archive.width
        sample = archive.add(candidate, evaluation)
        if model and not (isinstance(note, _Scripted) and note.is_probe):
            model.add(sample)
        self._waited += turns.script is not None
        if archive.width > width:
            turns.script = None
        elif isinstance(note, _Scripted) and note.script is turns.script:
            self._waited, note.script.evaluations = 0, note.script.evaluations + 1
            with _one_thread():
                note.script.answer(note.place, sample)
        elif note == _MODELS and model and not model.is_blind:
            turns.note_models(sample, best_before)
        else:
            turns.note_others()
        turns.move_on(archive.best or sample)
        if model and not turns.model:
            self._engine.resize(model.step_sizes())

    def _is_new(self, point: Floats, pending: list[Candidate]) -> bool:
        """Climbs and populations draw every real afresh, but these points may share theirs with an earlier one."""
        if (self._skips_repeats and self._archive.find(point)) or not self._engine.is_new(point, []):
            return False
        return not (pending and (point == [other.point for other in pending]).all(axis=1).any())

    def _as_handled(self, evaluation: Evaluation) -> Evaluation:
        """The two baselines see one number."""
        if self._handling == "values" or not len(evaluation.constraints):
            return evaluation
        penalised = evaluation.value + PENALTY * evaluation.violation
        return unconstrained(
            evaluation if self._handling == "ranking" or math.isnan(penalised) else penalised
        )

    def _from_script(self, pending: list[Candidate]) -> Candidate | None:
        if self._waited > 50 + 5 * min(len(pending), 200):  # its point will never be told
            self._turns.script, self._waited = None, 0
        while (script := self._turns.script) and (asked := script.next_point()):
            place, point = asked
            if not script.request.are_probes:
                point = self._repaired(point, pending)
            if sample := self._archive.find(point):
                script.answer(place, sample._replace(point=point))
            elif self._is_new(point, pending):
                return self._engine.foreign(point, _Scripted(script, place, script.request.are_probes))
            else:  # it is pending, or only its standing is remembered
                script.answer(place, Sample(point, math.inf, np.full(self._archive.width, np.nan)))
        return None

    def _from_model(self, pending: list[Candidate]) -> Candidate | None:
        if not (model := self._turns.model):
            return None
        ranked = model.candidates([candidate.point for candidate in pending])
        new = (point for point in ranked if self._is_new(point, pending))
        if (point := next(new, None)) is None:
            return None
        if known := self._known:
            tries = [point, *(point for _, point in zip(range(_MOST_CHECKED), new, strict=False))]
            mended = self._repaired(point, pending)
            point = next(
                (p for p in (mended, *tries) if (known(p) <= 0).all() and self._is_new(p, pending)),
                point,
            )
        return self._engine.foreign(point.copy(), _MODELS)

    def _from_engine(self, pending: list[Candidate]) -> Candidate | None:
        if candidate := self._engine.propose(pending):
            point = self._repaired(candidate.point, pending)
            if point is not candidate.point and self._is_new(point, pending):
                return self._engine.foreign(point, candidate.note)
        return candidate

    def _repaired(self, point: Floats, pending: list[Candidate]) -> Floats:
        if not (known := self._known):
            return point
        frame, best = self._turns.frame, self._archive.best

        def checked(point: Floats) -> Floats:
            # Repaired points all lie on an equality, and would not show that it says more than yes or no.
            self._archive.note_answers(constraints := known(point))
            return constraints

        def is_wanted(point: Floats) -> bool:
            is_other = not best or (point != best.point)[frame.domain.reals :].any()
            return is_other and self._is_new(point, pending)

        if best and frame.has_failed_on_bound(best):
            shy = frame._replace(is_shy=True)
            inside = repaired(shy, checked, frame.off_bounds(point), is_wanted, self._rng)
            if (known(inside) <= 0).all():
                return inside
        return repaired(frame, checked, point, is_wanted, self._rng)


def _one_thread() -> Any:
    """On matrices this small more threads only wait for each other, and their sums might round differently."""
    return _libraries().limit(limits=1)


@functools.cache
def _libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
