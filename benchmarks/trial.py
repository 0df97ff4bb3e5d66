"""One optimizer run with one seed.

A trial advances in short slices. Between them its caller can keep time, report progress and carry
off a full trace piece by piece. Slices and traces have no effect on the result.
"""

import time
from dataclasses import dataclass

import numpy as np

from benchmarks.loop import blank_notes, compiled_loop, noting_stepper
from benchmarks.problem import Problem
from benchmarks.rival import Rival, Setting
from benchmarks.trace import Trace, TraceLevel, on_grid
from optimizer.engine.run import start_run
from optimizer.errors import InputError, objective_value
from optimizer.options import Method, Options
from optimizer.space import Point
from optimizer.stops import Stop

SLICE_SECONDS = 0.1


@dataclass(frozen=True)
class Outcome:
    success: bool | None  # None without a target
    evaluations: int
    best_f: float
    best_x: Point
    stop_reason: str
    seconds: float
    reached_at: list[int]  # for each of the problem's milestones; 0 where it was not reached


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
    ) -> None:
        """`target` is a gap to the problem's optimum, or a plain value if that is unknown."""
        self._problem, self._has_target = problem, target is not None
        start = problem._start(seed)
        threshold = None if target is None else target + (problem.f_optimum or 0.0)
        self._run = run = start_run(method, options, problem._domain(), start, seed, budget, threshold)
        self._notes = notes = blank_notes(problem, run, trace)
        self._thinned = notes.rows[:0]
        self._rival = None
        if isinstance(method, Rival):
            self._rival = method.make(Setting(problem.space, start, seed, budget, options))
        function = problem._compiled()
        self._loop = compiled_loop(run, notes, function) if function and self._rival is None else None
        if self._loop is None:
            if function:
                function(run.numbers)  # so that it is compiled before the clock starts
            self._step = noting_stepper(run, notes)
        self.seconds = 0.0

    @property
    def done(self) -> bool:
        return self._run.tally["stop"] != 0

    @property
    def thinned(self) -> Trace:
        """The thinned trace so far."""
        return Trace(self._thinned)

    def advance(self) -> Trace:
        """Run one slice, and return the rows that it recorded. The next slice overwrites them."""
        began = time.perf_counter()
        if self._loop is not None:
            # An evaluation takes about N² · 0.5 ns.
            self._loop(max(int(SLICE_SECONDS * 2e9) // (1000 + len(self._run.point) ** 2), 1))
        else:
            evaluate = self._evaluate if self._rival is None else self._evaluate_for_rival
            while evaluate() and time.perf_counter() - began < SLICE_SECONDS:
                pass
        recorded = Trace(self._notes.rows[: self._notes.v["filled"]])
        self._notes.v["filled"] = 0
        if len(recorded.rows):
            self._keep_thinned(recorded)
        self.seconds += time.perf_counter() - began
        return recorded

    def finish(self) -> Outcome:
        while not self.done:
            self.advance()
        tally = self._run.tally
        stop = Stop(tally["stop"])
        return Outcome(
            success=stop == Stop.TARGET if self._has_target else None,
            evaluations=int(tally["evaluations"]),
            best_f=float(tally["best_f"]),
            best_x=self._problem.space._point(self._run.best_numbers),
            stop_reason=stop.reason,
            seconds=self.seconds,
            reached_at=self._notes.reached_at.tolist(),
        )

    def _keep_thinned(self, recorded: Trace) -> None:
        joined = Trace(np.concatenate([self._thinned, recorded.rows])) if len(self._thinned) else recorded
        evaluations = joined.evaluations
        self._thinned = joined.rows[on_grid(evaluations, evaluations[-1])]

    def _value(self) -> float:
        value = self._problem.objective(self._problem.space._point(self._run.numbers))
        return value if isinstance(value, float) else objective_value(value)

    def _evaluate(self) -> bool:
        return self._step(self._value())

    def _evaluate_for_rival(self) -> bool:
        assert self._rival is not None
        x = self._rival.ask()
        try:
            self._run.numbers[:] = self._problem.space._numbers(x)
        except InputError as error:
            raise InputError(f"the optimizer asked for a point outside the space: {error}") from None
        value = self._value()
        self._rival.tell(x, value)
        if getattr(self._rival, "stop_reason", None):
            self._run.tally["stop"] = Stop.GAVE_UP
        return self._step(value)
