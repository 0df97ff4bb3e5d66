"""The compiled state and step of one run of any method: it counts evaluations, keeps the best point and stops.

`minimize`, ask/tell and a sweep's trials all evaluate `run.numbers` and call `step` with the value. With
constraints or pending points, `driver.search` calls the parts of `step` separately.
"""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine import plateau
from optimizer.engine.encoding import copy, decode
from optimizer.engine.order import better
from optimizer.engine.protocol import Distribution, Method, Setting, Steps
from optimizer.engine.random import Rng, seeded
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop

UNLIMITED = 2**62


@struct
class Run:
    """A method, its current candidate, and the best point so far."""

    method: Steps
    domain: Domain
    rng: Rng
    plateau: plateau.Plateau
    point: Floats  # the candidate that awaits its value, in coordinates
    numbers: Floats  # the same, in the user's numbers
    is_injected: bool  # the method did not propose it: it is the user's start, say, or a draw on a plateau
    best_numbers: Floats  # the best feasible point, or else the least violating one
    distribution: Distribution  # as of the last `describe`
    budget: int
    target: float
    evaluations: int = 0
    best_f: float = math.inf  # of the feasible points
    best_value: float = math.inf  # this and the next are those of `best_numbers`
    violation: float = math.nan
    stop: int = Stop.RUNNING

    @property
    def state(self) -> Any:
        """The state struct of a compiled method, or for a variant that of the published method behind it."""
        state = self.method.learn.state  # type: ignore[attr-defined]
        return state.context.es if hasattr(state, "context") else state


def start_run(method: Method, setting: Setting, target: float | None) -> Run:
    """Make a run. Its first candidate is the user's start if there is one; otherwise call `next_candidate`."""
    domain = setting.domain
    start = setting.start
    numbers = np.array(domain.template if start.numbers is None else start.numbers)
    mean, std = np.full((2, domain.dim), np.nan)
    distribution = Distribution(mean=mean, std=std)
    steps = method.begin(setting, numbers, distribution)
    return Run(
        method=steps,
        domain=domain,
        rng=seeded(setting.seed),
        plateau=plateau.begin(domain, start, method.needs_plateau_search),
        point=np.array(start.mean, float),
        numbers=numbers,
        is_injected=start.numbers is not None and not steps.in_python,
        best_numbers=domain.template.copy(),
        distribution=distribution,
        budget=setting.budget,
        target=math.nan if target is None else float(target),
    )


@compiled
def step(run: Run, value: float) -> int:
    """Take the value of `run.numbers`, write the next candidate there, and return the `Stop`."""
    run.evaluations += 1
    tell_method(run, value)
    update_best(run, value, 0.0)
    next_candidate(run)
    return run.stop


@compiled
def next_candidate(run: Run) -> None:
    run.is_injected = run.stop == Stop.RUNNING and plateau.is_due(run.plateau)
    if run.is_injected:
        plateau.draw(run.plateau, run.domain, run.rng, run.point)
    elif not run.method.in_python or run.stop == Stop.RUNNING:
        run.method.propose(run.domain, run.rng, run.point)
    if not run.method.in_python:
        decode(run.domain, run.point, run.numbers)


@compiled
def tell_method(run: Run, value: float) -> None:
    """Have the method learn from `run.point`. An injected point reaches it only if it is the best so far."""
    f = math.inf if math.isnan(value) else value
    run.method.clock.evaluations = run.evaluations
    if run.stop == Stop.RUNNING and not run.is_injected:
        run.stop = run.method.learn(
            run.domain, run.rng, run.point, value if run.method.in_python else f
        ).value
    elif run.stop == Stop.RUNNING and not f >= run.plateau.least:
        run.method.inject(run.domain, run.point, f)
    plateau.update(run.plateau, f)


@compiled
def update_best(run: Run, value: float, violation: float) -> None:
    """Keep `run.numbers` if they are the best so far, and set `run.stop` if the run is over."""
    f = math.inf if math.isnan(value) else value
    is_feasible = violation == 0
    if not violation >= run.violation or (
        is_feasible and better(run.domain, f, run.numbers, run.best_f, run.best_numbers)
    ):
        run.best_value = f
        run.violation = violation
        run.best_f = f if is_feasible else math.inf
        copy(run.numbers, run.best_numbers)

    if (is_feasible and value <= run.target) or run.stop == Stop.TARGET:
        run.stop = Stop.TARGET.value
    elif run.domain.dim == 0:
        run.stop = Stop.EXHAUSTED.value
    elif run.evaluations >= run.budget:
        run.stop = Stop.BUDGET.value


@compiled
def describe(run: Run) -> None:
    """Update `run.distribution` from the method."""
    run.distribution.sigma = run.distribution.f_mean = run.distribution.p_succ = math.nan
    run.method.describe(run.domain, run.distribution)
