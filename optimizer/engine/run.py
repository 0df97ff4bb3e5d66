"""One run of any method: it counts evaluations, keeps the best point and decides when to stop."""

import importlib
import math
from typing import Any, NamedTuple

import numpy as np

from optimizer.domain import Domain, Floats, Record, Start, record
from optimizer.engine import protocol
from optimizer.engine.encoding import copy, decode
from optimizer.engine.jit import inlined
from optimizer.engine.order import better
from optimizer.engine.random import Rng, seeded
from optimizer.options import Method, Options
from optimizer.stops import Stop

UNLIMITED = 2**62


class Run(NamedTuple):
    state: Any
    domain: Domain
    rng: Rng
    tally: Record
    point: Floats  # the candidate that awaits its value, in coordinates
    numbers: Floats  # the same, in the user's numbers
    best_numbers: Floats


def start_run(
    method: Method,
    options: Options,
    domain: Domain,
    start: Start,
    seed: int,
    budget: int = UNLIMITED,
    target: float | None = None,
) -> Run:
    """A run whose first candidate is yet to be made, by `next_candidate`."""
    tally = record(
        evaluations=0,
        budget=budget,
        target=math.nan if target is None else float(target),
        best_f=math.inf,
        stop=int(Stop.RUNNING),
        at_start=start.numbers is not None,
    )
    state = importlib.import_module(method.module).begin(domain, start, options)
    point = np.array(start.mean, float)
    numbers = np.array(domain.template if start.numbers is None else start.numbers)
    return Run(state, domain, seeded(seed), tally, point, numbers, domain.template.copy())


@inlined
def next_candidate(run: Run) -> None:
    if not run.tally.at_start:
        protocol.propose(run.state, run.domain, run.rng, run.point)
        decode(run.domain, run.point, run.numbers)


@inlined
def take_value(run: Run, f: float) -> None:
    tally = run.tally
    tally.evaluations += 1
    reached = f <= tally.target
    if math.isnan(f):
        f = math.inf
    if tally.evaluations == 1 or better(run.domain, f, run.numbers, tally.best_f, run.best_numbers):
        tally.best_f = f
        copy(run.numbers, run.best_numbers)

    if tally.at_start:
        tally.at_start = False
        protocol.adopt(run.state, run.domain, run.point, f)
    elif tally.stop == Stop.RUNNING:
        tally.stop = protocol.learn(run.state, run.domain, run.rng, run.point, f).value

    if reached:
        tally.stop = Stop.TARGET.value
    elif run.domain.size == 0:
        tally.stop = Stop.EXHAUSTED.value
    elif tally.evaluations >= tally.budget:
        tally.stop = Stop.BUDGET.value
