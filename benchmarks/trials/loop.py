"""The compiled inner loop of a `Trial`: it evaluates, steps the method, and records improvements and trace rows.

It reaches the method and the objective through function pointers, so it is compiled once for all of them.
"""

import math
from collections.abc import Callable

import numpy as np

from benchmarks.problems.problem import Benchmark
from benchmarks.trials.trace import EVEN_BITS, SCALARS, TraceLevel
from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import InPython, compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import copy, decode, encode
from optimizer.engine.ranking import INFEASIBLE
from optimizer.engine.run import UNLIMITED, Run, describe, step
from optimizer.stops import Stop

_BUFFER_FLOATS = 2**19  # 4 MB of rows; Python empties them between slices of a trial
_MAX_IMPROVEMENTS = 4096  # per slice
_FIRST_DISTANCE = len(SCALARS)


@struct
class Loop:
    """A run, and the buffers that its records go to."""

    run: Run
    objective: Callable[[Floats], float]  # returns NaN if the problem's objective is not compiled
    improvements: Matrix  # the evaluation and the new best value
    improved: int = 0
    best_f: float = math.inf
    violation: float = math.nan  # of the best point; NaN without constraints

    tracing: bool
    rows: Matrix
    filled: int = 0
    due: int  # the evaluation at which the next row is due
    gap: int = 1  # between rows; it doubles after every `rows_per_gap` gaps
    rows_per_gap: int
    own_columns: Integers  # the column of each of the optimizer's own traces
    optimum: Floats
    mean_point: Floats  # the legal point nearest to the mean
    mean_numbers: Floats


def own_names(traces: tuple[str, ...]) -> tuple[str, ...]:
    """Return those of an optimizer's traces that are not standard columns."""
    return tuple(name for name in traces if name not in SCALARS)


def begin_loop(problem: Benchmark, run: Run, level: TraceLevel, traces: tuple[str, ...]) -> Loop:
    own = own_names(traces)
    width = len(SCALARS) + 2 * len(run.numbers) + len(own)
    columns = [width - len(own) + own.index(name) if name in own else SCALARS.index(name) for name in traces]
    capacity = {"none": 1, "thinned": 1024, "full": max(_BUFFER_FLOATS // width, 1)}[level]
    unknown, mean_point = np.full((2, run.domain.dim), np.nan)
    return Loop(
        run=run,
        objective=problem.compiled_objective or InPython(_not_known),
        improvements=np.empty((_MAX_IMPROVEMENTS, 2)),
        tracing=level != "none",
        rows=np.empty((capacity, width)),
        due=UNLIMITED if level == "none" else 1,
        # Enough rows for any thinned grid, wherever the trial ends.
        rows_per_gap=2**EVEN_BITS if level == "thinned" else UNLIMITED,
        own_columns=np.array(columns, np.int64),
        optimum=unknown if problem.optimum is None else problem.optimum,
        mean_point=mean_point,
        mean_numbers=run.numbers.copy(),
    )


def _not_known() -> float:
    return math.nan


def advance(loop: Loop, evaluations: int) -> bool:
    """Make up to so many evaluations of the compiled objective. Return False as soon as `take` does."""
    for _ in range(evaluations):  # noqa: SIM110 (Numba compiles no generators)
        if not take(loop, loop.objective(loop.run.numbers)):
            return False
    return True


@compiled
def take(loop: Loop, f: float) -> bool:
    """Step the run with the value of `run.numbers`, and then `record`."""
    step(loop.run, f)
    return record(loop)


@compiled
def record(loop: Loop) -> bool:
    """Record the run's latest evaluation. Return whether the run goes on and the buffers have room."""
    run = loop.run
    if run.best_f < loop.best_f or run.evaluations == 1:
        loop.best_f = run.best_f
        loop.improvements[loop.improved, 0] = run.evaluations
        loop.improvements[loop.improved, 1] = run.best_f
        loop.improved += 1
    if run.evaluations == loop.due or (run.stop != Stop.RUNNING and loop.tracing):
        _write_row(loop, loop.rows[loop.filled])
        loop.filled += 1
        if loop.due // loop.rows_per_gap >= loop.gap:
            loop.gap *= 2
        loop.due += loop.gap
    return run.stop == Stop.RUNNING and loop.filled < len(loop.rows) and loop.improved < _MAX_IMPROVEMENTS


@compiled
def _write_row(loop: Loop, row: Floats) -> None:
    run = loop.run
    domain = loop.run.domain
    now = loop.run.distribution
    describe(run)
    if now.f_mean >= INFEASIBLE and not math.isnan(loop.violation):
        now.f_mean = math.inf
    elif math.isnan(now.f_mean) and domain.dim > 0 and not math.isnan(now.mean[0]):
        # Evaluate the mean for the trace. That costs no budget, and the method is not told.
        copy(now.mean, loop.mean_point)
        encode(domain, now.mean, loop.mean_point)
        decode(domain, loop.mean_point, loop.mean_numbers)
        now.f_mean = loop.objective(loop.mean_numbers)
    row[0] = run.evaluations
    row[1] = run.best_f
    row[2] = now.f_mean
    row[3] = now.sigma
    row[4] = loop.violation
    row[5] = now.p_succ
    if len(loop.own_columns):
        run.method.measure()
        for k in range(len(loop.own_columns)):
            row[loop.own_columns[k]] = run.method.traced[k]
    distance = row[_FIRST_DISTANCE : _FIRST_DISTANCE + 2 * len(run.numbers)]
    std = distance[len(run.numbers) :]
    if domain.plain:
        mean = now.mean
        optimum = loop.optimum
        for j in range(domain.dim):
            distance[j] = abs(mean[j] - optimum[j])
        copy(now.std, std)
        return
    for j in range(len(distance)):
        distance[j] = math.nan
    for j in range(domain.dim):
        position = domain.axes[j].position
        apart = abs(now.mean[j] - loop.optimum[j])
        distance[position] = apart if j < domain.n_ordered else np.sign(apart)
        std[position] = now.std[j]
