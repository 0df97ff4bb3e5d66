"""One run of any method: it counts evaluations, keeps the best point and decides when to stop."""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import copy, decode
from optimizer.engine.order import better
from optimizer.engine.protocol import Distribution, Method, Setting, Steps
from optimizer.engine.random import Rng, seeded
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop

UNLIMITED = 2**62


@struct
class Run:
    method: Steps
    domain: Domain
    rng: Rng
    point: Floats  # the candidate that awaits its value, in coordinates
    numbers: Floats  # the same, in the user's numbers
    best_numbers: Floats
    distribution: Distribution  # as of the last `describe`
    budget: int
    target: float
    at_start: bool  # the candidate is the user's own start
    evaluations: int = 0
    best_f: float = math.inf
    stop: int = Stop.RUNNING

    @property
    def state(self) -> Any:
        """A compiled method's own."""
        return self.method.learn.state  # type: ignore[attr-defined]


def start_run(method: Method, setting: Setting, target: float | None) -> Run:
    """A run that awaits its `first_candidate`."""
    domain, start = setting.domain, setting.start
    numbers = np.array(domain.template if start.numbers is None else start.numbers)
    mean, std = np.full((2, domain.size), np.nan)
    distribution = Distribution(mean=mean, std=std)
    steps = method.begin(setting, numbers, distribution)
    return Run(
        method=steps,
        domain=domain,
        rng=seeded(setting.seed),
        point=np.array(start.mean, float),
        numbers=numbers,
        best_numbers=domain.template.copy(),
        distribution=distribution,
        budget=setting.budget,
        target=math.nan if target is None else float(target),
        at_start=start.numbers is not None and not steps.in_python,
    )


@compiled
def first_candidate(run: Run) -> None:
    if not run.at_start:
        _next_candidate(run)


@compiled
def step(run: Run, f: float) -> int:
    """Take the value of `run.numbers`, write the next ones and return the `Stop`."""
    _take_value(run, f)
    _next_candidate(run)
    return run.stop


@compiled
def _next_candidate(run: Run) -> None:
    if not run.method.in_python:
        run.method.propose(run.domain, run.rng, run.point)
        decode(run.domain, run.point, run.numbers)
    elif run.stop == Stop.RUNNING:
        run.method.propose(run.domain, run.rng, run.point)


@compiled
def _take_value(run: Run, value: float) -> None:
    run.evaluations += 1
    f = math.inf if math.isnan(value) else value
    if run.evaluations == 1 or better(run.domain, f, run.numbers, run.best_f, run.best_numbers):
        run.best_f = f
        copy(run.numbers, run.best_numbers)

    if run.at_start:
        run.at_start = False
        run.method.adopt(run.domain, run.point, f)
    elif run.stop == Stop.RUNNING:
        run.stop = run.method.learn(
            run.domain, run.rng, run.point, value if run.method.in_python else f
        ).value

    if value <= run.target:
        run.stop = Stop.TARGET.value
    elif run.domain.size == 0:
        run.stop = Stop.EXHAUSTED.value
    elif run.evaluations >= run.budget:
        run.stop = Stop.BUDGET.value


@compiled
def describe(run: Run) -> None:
    run.distribution.sigma = run.distribution.f_mean = math.nan
    run.method.describe(run.domain, run.distribution)
