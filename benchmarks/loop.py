"""The compiled trial loop, and what it notes on the way."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks.functions import InPython, evaluate
from benchmarks.problem import Problem
from benchmarks.trace import EVEN_BITS, SCALARS, TraceLevel
from optimizer.domain import Floats, Integers, Record, record
from optimizer.engine import protocol
from optimizer.engine.encoding import copy, decode, encode
from optimizer.engine.jit import entry_point, inlined
from optimizer.engine.run import UNLIMITED, Run, next_candidate, take_value
from optimizer.engine.stepper import Handle
from optimizer.stops import Stop

_BUFFER_FLOATS = 2**19  # 4 MB of rows; Python empties them between slices of a trial
_FIRST_DISTANCE = len(SCALARS)


class Notes(NamedTuple):
    v: Record
    milestones: Floats
    reached_at: Integers  # the evaluation that first reached each milestone
    rows: Floats
    optimum: Floats
    mean: Floats  # this and the rest are scratch space
    std: Floats
    point: Floats
    numbers: Floats


def blank_notes(problem: Problem, run: Run, level: TraceLevel) -> Notes:
    milestones, optimum = problem._milestones(), problem._optimum()
    width = len(SCALARS) + 2 * len(run.numbers)
    capacity = {"none": 1, "thinned": 1024, "full": max(_BUFFER_FLOATS // width, 1)}[level]
    unknown, mean, std, point = np.full((4, run.domain.size), np.nan)
    return Notes(
        record(
            reached=0,
            filled=0,
            tracing=level != "none",
            due=UNLIMITED if level == "none" else 1,
            gap=1,
            # Enough rows for any thinned grid, wherever the trial ends.
            rows_per_gap=2**EVEN_BITS if level == "thinned" else UNLIMITED,
        ),
        np.array(milestones, float),
        np.zeros(len(milestones), np.int64),
        np.empty((capacity, width)),
        unknown if optimum is None else np.array(optimum, float),
        mean,
        std,
        point,
        run.numbers.copy(),
    )


@inlined
def _take_note(run: Run, notes: Notes, function: Any) -> None:
    v, tally = notes.v, run.tally
    while v.reached < len(notes.milestones) and tally.best_f <= notes.milestones[v.reached]:
        notes.reached_at[v.reached] = tally.evaluations
        v.reached += 1
    if tally.evaluations == v.due or (tally.stop != Stop.RUNNING and v.tracing):
        _write_row(run, notes, function, notes.rows[v.filled])
        v.filled += 1
        if v.due // v.rows_per_gap >= v.gap:
            v.gap *= 2
        v.due += v.gap


@inlined
def _write_row(run: Run, notes: Notes, function: Any, row: Floats) -> None:
    domain = run.domain
    sigma, f_mean = protocol.describe(run.state, domain, notes.mean, notes.std)
    if math.isnan(f_mean) and domain.size > 0 and not math.isnan(notes.mean[0]):
        # Not counted and not told: the method never learns of it.
        copy(notes.mean, notes.point)
        encode(domain, notes.mean, notes.point)
        decode(domain, notes.point, notes.numbers)
        f_mean = evaluate(function, notes.numbers)
    row[0], row[1], row[2], row[3] = run.tally.evaluations, run.tally.best_f, f_mean, sigma
    distance, std = row[_FIRST_DISTANCE:], row[_FIRST_DISTANCE + len(run.numbers) :]
    if domain.plain:
        for j in range(domain.size):
            distance[j] = abs(notes.mean[j] - notes.optimum[j])
        copy(notes.std, std)
        return
    for j in range(len(distance)):
        distance[j] = math.nan
    for j in range(domain.size):
        position, apart = domain.axes[j].position, abs(notes.mean[j] - notes.optimum[j])
        distance[position] = apart if j < domain.normal else np.sign(apart)
        std[position] = notes.std[j]


def _advance(run: Run, notes: Notes, function: Any, evaluations: int) -> None:
    for _ in range(evaluations):
        next_candidate(run)
        take_value(run, evaluate(function, run.numbers))
        _take_note(run, notes, function)
        if run.tally.stop != Stop.RUNNING or notes.v.filled == len(notes.rows):
            break


def compiled_loop(run: Run, notes: Notes, function: Any) -> Callable[[int], None]:
    """A function that makes so many evaluations, or fewer if the run stops or the rows fill up."""
    variant = f"{type(run.state).__name__}-{type(function).__name__}"
    return functools.partial(entry_point(_advance, variant, run, notes, function, 0), run, notes, function)


def _open(run: Run, notes: Notes) -> Any:
    next_candidate(run)
    return Handle((run, notes))


def _step(handle: Any, f: float) -> bool:
    run, notes = handle.contents
    take_value(run, f)
    _take_note(run, notes, InPython(0))
    next_candidate(run)
    return run.tally.stop == Stop.RUNNING and notes.v.filled < len(notes.rows)


def noting_stepper(run: Run, notes: Notes) -> Callable[[float], bool]:
    """For a Python objective: a function that takes the value of `run.numbers` and says whether to go on."""
    variant = type(run.state).__name__
    handle = entry_point(_open, variant, run, notes, owns=True)(run, notes)
    return functools.partial(entry_point(_step, variant, handle, 0.0, owns=True), handle)
