"""Runs `auto` from Python, as it must with the surrogate, with constraints or with pending evaluations.

The running stages form a stack, with the current compiled stage at the bottom. The topmost stage that has a
candidate supplies it, and every result goes back to the stage that asked for it. `policy` decides which
stages start, and `kernel` runs a plain search without this module.
"""

import contextlib
import functools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import threadpoolctl

from optimizer.arrays import Floats
from optimizer.auto import cache, kernel, policy
from optimizer.auto.archive import Archive
from optimizer.auto.stages.base import Handover, Stage
from optimizer.auto.stages.resampling import Resampling
from optimizer.auto.stages.sqp import frame_of, repair
from optimizer.auto.stages.sqp.linearization import DIFFERENCE
from optimizer.auto.stages.surrogate import Surrogate
from optimizer.catalog import AUTO
from optimizer.compiler.jit import entry_point
from optimizer.engine import proposer
from optimizer.engine.encoding import numbers_of, round_rows
from optimizer.engine.proposer import Candidate, Estimate, Known
from optimizer.engine.protocol import Setting
from optimizer.engine.ranking import Evaluation, unconstrained
from optimizer.engine.run import Run
from optimizer.stops import Stop

PENALTY = 1e6  # the weight of the violation, with constraint_handling="penalty"
_MAX_REDRAWS = 30


class _Origin(NamedTuple):
    """The stage that proposed a candidate, and what that stage needs to learn from the result."""

    stage: Stage
    start: int  # the stage's count of starts at that time
    detail: Any

    @property
    def is_current(self) -> bool:
        """Whether the stage has not been restarted since."""
        return self.start == self.stage.starts


class Proposer(proposer.Proposer):
    """Proposes the candidates of `auto`, and serves as the `Host` of its stages."""

    CALLS = (*proposer.Proposer.CALLS, round_rows, cache.look_up, cache.store, cache.draw_new, kernel.advance)

    def __init__(self, run: Run, setting: Setting, known: Known | None) -> None:
        self._setting = setting
        self._relay = kernel.relay_of(run.state)
        self._handling = setting.options["constraint_handling"]
        self.archive = Archive(setting, run.state.core.cache)
        self.known = known if self._handling == "values" else None
        self.rng = np.random.default_rng(setting.seed)
        self.pending: list[Candidate] = []
        super().__init__(run, setting, known)

        self._stages = {rule.stage: rule.stage(setting) for rule in policy.python_rules(setting)}
        self._handover = Handover(
            setting.start.mean, difference=None if setting.domain.n_continuous else DIFFERENCE
        )
        self._stack: list[Stage] = []  # of the stages in Python, with the topmost last
        self._has_had_pending = False
        if AUTO.has_surrogate(setting):
            self._stack.append(Surrogate(setting, self.rng))

    def propose(self, pending: list[Candidate]) -> Candidate | None:
        self.pending = pending
        self._has_had_pending |= bool(pending)
        if self.archive.is_exhausted(len(pending)):
            return None
        # The user's start goes first, and so does the kernel's first candidate unless there is a surrogate.
        if self.first and (self.first.note is None or not self._surrogate):
            return self._from_kernel()
        with _one_thread() if self._stack else contextlib.nullcontext():
            for stage in reversed(self._stack):
                if candidate := stage.ask(self):
                    return candidate
        candidate = self._from_kernel()
        point = self.repaired(candidate.point)
        if point is not candidate.point and self.is_new(point):
            return Candidate(point, numbers_of(self.run.domain, point), candidate.note)
        return candidate

    def learn(self, candidate: Candidate, evaluation: Evaluation) -> None:
        evaluation = self._with_constraint_handling(evaluation)
        observation = self.archive.add(candidate, evaluation)
        note = candidate.note if candidate.note and candidate.note.is_current else None
        if note and note.stage is self._relay.stage:
            note.stage.tell(self, candidate, note.detail, evaluation)
        else:
            if not self._relay.stage.takes_injections:
                self.run.plateau.least = min(self.run.plateau.least, evaluation)
            injected = Candidate(candidate.point, candidate.numbers)
            super().learn(injected, evaluation)
        if self.archive.is_exhausted(0) and not self.run.stop:
            self.run.stop = Stop.EXHAUSTED

        is_probe = bool(candidate.note and getattr(candidate.note.detail, "is_probe", False))
        for stage in self._stack:
            stage.observe(self, observation, bool(note and note.stage is stage), is_probe)
        with _one_thread() if self._stack else contextlib.nullcontext():
            if note and not note.stage.kernel:
                note.stage.tell(self, candidate, note.detail, evaluation)
            self._apply_policy()
        self._describe()

    def release(self) -> bool:
        """Return whether the run can go back to the compiled path, where it must take the same steps as here."""
        if self._stack or self.first or self._has_had_pending or self._setting.options.get("noisy"):
            return False
        return self._relay.stage.ask(self) is not None

    @property
    def estimate(self) -> Estimate | None:
        resampling = self._stages.get(Resampling)
        return resampling.estimate if isinstance(resampling, Resampling) else None

    def note(self) -> _Origin:
        stage = self._relay.stage
        return _Origin(stage, stage.starts, stage.detail())

    # The next methods implement `Host`, which documents them.

    @property
    def evaluations(self) -> int:
        return self.run.evaluations

    def candidate(self, point: Floats, stage: Stage, detail: Any = None) -> Candidate:
        return Candidate(point, numbers_of(self.run.domain, point), _Origin(stage, stage.starts, detail))

    def is_new(self, point: Floats) -> bool:
        if self.archive.has(point):
            return False
        return not (self.pending and (point == [other.point for other in self.pending]).all(axis=1).any())

    def repaired(self, point: Floats) -> Floats:
        if not self.known:
            return point
        return repair.repaired_for(self, frame_of(self._setting, self._handover), point)

    def draw(self) -> Candidate:
        candidate = super().propose(self.pending)
        assert candidate
        return candidate

    def feed(self, candidate: Candidate, evaluation: Evaluation) -> None:
        super().learn(candidate, evaluation)

    def advance(self) -> None:
        if not self.run.stop:
            entry_point(kernel.advance)(self.run.state.core, self.run.rng)

    @property
    def _surrogate(self) -> Surrogate | None:
        return next((stage for stage in self._stack if isinstance(stage, Surrogate)), None)

    def _from_kernel(self) -> Candidate:
        """Return a new candidate of the compiled stage, or a random new point if that stage draws only cached
        ones.
        """
        for _ in range(_MAX_REDRAWS):
            candidate = self._relay.stage.ask(self)
            if candidate and not self.archive.is_cached(candidate.point, self.pending):
                return candidate
        point = self._relay.stage.handover.point.copy()
        while True:
            self.archive.draw_new(self.run.rng, point)
            if not self.archive.is_cached(point, self.pending):
                return Candidate(point, numbers_of(self.run.domain, point))

    def _apply_policy(self) -> None:
        """End the stages in Python that are done, from the top, and start the one that is due."""
        while self._stack and self._stack[-1].is_done:
            self._end(self._stack[-1])
        if self._stack and not isinstance(self._stack[-1], Surrogate):
            return
        handover = self._at_the_best_point()
        progress = policy.AfterResult(self._surrogate or self._relay.stage, self._stages, handover, self)
        if rule := next((rule for rule in policy.python_rules(self._setting) if rule.when(progress)), None):
            handover = rule.given(progress) if rule.given else handover
            if rule.ends_surrogate and self._surrogate:
                self._end(self._surrogate)
            self._stack.append(self._stages[rule.stage])
            self._stack[-1].start(handover, self)

    def _describe(self) -> None:
        """Have traces show the topmost stage in Python that has step sizes, if there is one."""
        overlay = self._relay.overlay
        sizes = next(
            (own for stage in reversed(self._stack) if (own := stage.step_sizes()) is not None), None
        )
        overlay.is_shown = sizes is not None
        if sizes is not None and (best := self.archive.best):
            n = self.run.domain.n_ordered
            overlay.distribution.mean = best.point
            overlay.distribution.f_mean = best.fitness
            overlay.distribution.std[:n] = (sizes * self._setting.start.spread)[:n]
            overlay.distribution.sigma = sizes[:n].max() if n else math.nan

    def _end(self, stage: Stage) -> None:
        self._stack.remove(stage)
        self._handover = stage.finish(self._at_the_best_point(), self)
        self._relay.stage.resume(self._handover)

    def _at_the_best_point(self) -> Handover:
        best = self.archive.best
        assert best
        if best.point is not self._handover.point or self._handover.step_sizes is not None:
            self._handover = replace(self._handover.at(best.point, best.fitness), point=best.point)
        return self._handover

    def _with_constraint_handling(self, evaluation: Evaluation) -> Evaluation:
        """Reduce an evaluation to one number if `constraint_handling` is "ranking" or "penalty"."""
        if self._handling == "values" or not len(evaluation.constraints):
            return evaluation
        penalised = evaluation.value + PENALTY * evaluation.violation
        return unconstrained(
            evaluation if self._handling == "ranking" or math.isnan(penalised) else penalised
        )


def _one_thread() -> Any:
    """Limit BLAS to one thread. On such small matrices more are slower, and might round sums differently."""
    return _blas_libraries().limit(limits=1)


@functools.cache
def _blas_libraries() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="blas")
