"""A trial: one run of an optimizer on a problem with one seed, as a sweep's workers make it.

A trial advances in short slices. Between them its caller can check the time, report progress and collect a
full trace piece by piece. Slices and traces have no effect on the result.
"""

import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from benchmarks.problems.problem import Problem, as_benchmark
from benchmarks.trials import loop
from benchmarks.trials.trace import Trace, TraceLevel, on_grid
from optimizer.arrays import Matrix
from optimizer.compiler.jit import entry_point
from optimizer.driver.search import Search
from optimizer.engine.protocol import Method, Setting
from optimizer.engine.run import next_candidate
from optimizer.options import Options
from optimizer.spaces.codec import Point
from optimizer.spaces.space import codec_of
from optimizer.stops import Stop

SLICE_SECONDS = 0.1


@dataclass(frozen=True)
class Outcome:
    """The result of a trial."""

    success: bool | None  # None without a target
    evaluations: int
    best_f: float
    best_x: Point
    violation: float | None  # of `best_x`; unless it is zero, `best_f` is infinite. None without constraints.
    stop_reason: str
    seconds: float
    reached_at: list[int]  # for each of the problem's milestones; 0 where it was not reached
    improvements: Matrix = field(compare=False, repr=False)  # rows of an evaluation and its new best value


class Trial:
    def __init__(
        self,
        problem: Problem,
        method: Method,
        options: Options,
        *,
        seed: int,
        budget: int,
        target: float | None,
        trace: TraceLevel = "none",
        stop_after: int | None = None,
    ) -> None:
        """Set up a trial.

        `target` is a gap to the problem's optimum, or a plain value if that is unknown. `stop_after` cuts the
        trial short, while the method still plans for `budget`.
        """
        problem = as_benchmark(problem)
        self._objective = problem.objective
        self._point_of = codec_of(problem.space).point
        self._has_target = target is not None
        setting = Setting(problem.space, problem.domain, problem.start(seed), seed, budget, options)
        threshold = None if target is None else target + (problem.f_optimum or 0.0)
        self._search = Search(method, setting, threshold, problem.constraints)
        self._run = self._search.run
        self._run.budget = min(budget, stop_after or budget)
        traces = method.traces_of(self._run.method)
        self._own_names = loop.own_names(traces)
        self._loop = loop.begin_loop(problem, self._run, trace, traces)
        self._thinned = self._loop.rows[:0]
        self._improvements: list[Matrix] = []
        self._runs_python = method.runs_python or problem.compiled_objective is None
        self._milestones = problem.milestones
        self._compiled_objective = problem.compiled_objective is not None
        # Compile now, before the clock starts.
        entry_point(next_candidate)
        self._code: Any = entry_point(loop.advance if self._compiled_objective else loop.take)
        if not self._search.is_plain:
            self.prepare()
        # A compiled evaluation takes at most about 1000 + N² ns. One in Python may take any time, so then the
        # clock is read after each.
        size = self._run.domain.dim
        self._stride = 1 if method.runs_python else max(int(SLICE_SECONDS * 1e9) // (1000 + size**2), 1)
        self.seconds = 0.0

    def prepare(self) -> None:
        """Compile what the Python path needs, outside the trial's time. An objective may turn out to have
        constraints.
        """
        if not (self._compiled_objective and self._search.is_plain):
            self._search.prepare()
            entry_point(loop.record)

    @property
    def is_compiled(self) -> bool:
        """Whether all steps so far ran in our compiled code, which rounds alike on every processor."""
        return not (self._search.has_used_python or self._runs_python)

    @property
    def done(self) -> bool:
        return self._run.stop != Stop.RUNNING

    @property
    def thinned(self) -> Trace:
        """The thinned trace so far."""
        return Trace(self._thinned, self._own_names)

    def advance(self) -> Trace:
        """Run one slice, and return the rows that it recorded. The next slice overwrites them."""
        began = time.perf_counter()
        if self._run.evaluations == 0:
            self._search.begin()
        while self._evaluate() and time.perf_counter() - began < SLICE_SECONDS:
            pass
        recorded = Trace(self._loop.rows[: self._loop.filled], self._own_names)
        self._improvements.append(self._loop.improvements[: self._loop.improved].copy())
        self._loop.filled = self._loop.improved = 0
        if len(recorded.rows):
            self._keep_thinned(recorded)
        self.seconds += time.perf_counter() - began
        return recorded

    def finish(self) -> Outcome:
        while not self.done:
            self.advance()
        stop = Stop(self._run.stop)
        pieces = self._improvements
        improvements = pieces[0] if len(pieces) == 1 else np.concatenate(pieces)
        numbers = self._search.best_numbers
        first = (-improvements[:, 1]).searchsorted(-self._milestones)
        reached_at = np.zeros(len(improvements) + 1, np.int64)
        reached_at[:-1] = improvements[:, 0]
        return Outcome(
            success=stop == Stop.TARGET if self._has_target else None,
            evaluations=self._run.evaluations,
            best_f=self._search.best_value if self._search.estimate else self._run.best_f,
            best_x=self._point_of(self._run.numbers if numbers is None else numbers),
            violation=self._search.violation if self._search.ranking.is_constrained else None,
            stop_reason=stop.reason,
            seconds=self.seconds,
            reached_at=reached_at[first].tolist(),
            improvements=improvements,
        )

    def _keep_thinned(self, recorded: Trace) -> None:
        joined = Trace(np.concatenate([self._thinned, recorded.rows])) if len(self._thinned) else recorded
        evaluations = joined.evaluations
        self._thinned = joined.rows.compress(on_grid(evaluations, evaluations[-1]), axis=0)

    def _evaluate(self) -> bool:
        """Make one evaluation, or many on the compiled path. Return whether the slice may go on."""
        search = self._search
        numbers = self._run.numbers if search.is_plain else search.next_point()
        if numbers is None:
            self._end_between_evaluations()
            return False
        if search.is_plain and self._compiled_objective:
            return self._code(self._loop, self._stride)
        returned = self._objective(self._point_of(numbers))
        if search.is_plain and isinstance(returned, float):
            return self._code(self._loop, returned)
        search.take(*search.read(returned))
        if search.ranking.is_constrained:
            self._loop.violation = self._run.violation
        return entry_point(loop.record)(self._loop)

    def _end_between_evaluations(self) -> None:
        """Write the trace's last row, when the known constraints have rejected every further point."""
        last_row = self._loop.due - self._loop.gap
        if self._loop.tracing and not 0 < self._run.evaluations == last_row:
            self._loop.violation = self._search.violation
            entry_point(loop.record)(self._loop)
