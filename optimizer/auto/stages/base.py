"""The interface of a stage of `auto` (`Stage`), and the services that a stage may use (`Host`).

A *compiled* stage has a `Kernel`, and exactly one such stage is current at any time. A stage in Python runs
on top of it. It is asked first, and while it waits for results, the stages below it keep the workers busy.

Step sizes are in *spreads*: multiples of each variable's standard deviation at the start of the run.
"""

import logging
import math
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto.archive import Archive, Observation
from optimizer.compiler.jit import Bound
from optimizer.compiler.structs import struct
from optimizer.engine.proposer import Candidate, Known
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng
from optimizer.engine.ranking import Evaluation
from optimizer.spaces.domain import Domain

log = logging.getLogger(__name__)


@struct
class Kernel:
    """A stage's compiled steps, for one candidate at a time. `learn` and `inject` return whether it is done."""

    # Write the next candidate.
    propose: Callable[[Domain, Rng, Floats], None]
    # Take that candidate, its fitness, and whether that came from the cache.
    learn: Callable[[Domain, Floats, float, bool], bool]
    # Take a point from elsewhere that is better than any so far, and its fitness.
    inject: Callable[[Domain, Floats, float], bool]
    describe: Callable[[Domain, Distribution], None]


def kernel_of(state: Any) -> Kernel:
    """Bind a stage's state to the four step functions of the module that declares the state's class."""
    module = sys.modules[type(state).__module__]
    return Kernel(**{name: Bound(getattr(module, name), state) for name in Kernel.FIELDS})  # type: ignore[attr-defined]


def warn_of_noise() -> None:
    log.warning(
        "the objective seems to have noise: points that are all but equal gave different values. "
        "The best value is then only a lucky one; noisy=True allows for that"
    )


@dataclass(frozen=True)
class Handover:
    """What one stage passes to the next. A stage replaces the fields that it knows better, and keeps the rest."""

    point: Floats  # where to go on from
    fitness: float = math.nan  # of that point, if it has been evaluated
    factor: Matrix | None = None  # an upper triangular root of the covariance there, in units of the spread
    step_sizes: Floats | None = None  # or else each coordinate's standard deviation, in spreads
    has_improved: bool = False  # the stage found a better point than it was given
    is_polished: bool = False  # gradient steps have been tried at this point, or are of no use

    optimum: Floats | None = None  # the best point at which a local search has ended
    optimum_fitness: float = math.inf
    restarts: int = 0
    doublings: int = 0  # of the last population
    delay: float = 0.0  # how many results come in while a candidate is evaluated
    is_nonsmooth: bool = False  # a local search has stagnated, as at a kink or along a constraint
    has_met_constraints: bool = False
    is_rough: bool = False  # finite differences have proved useless
    is_noisy: bool = False
    # The relative step for finite differences: None until it is measured, and NaN if no step gives a gradient.
    difference: float | None = None

    def at(self, point: Floats, fitness: float = math.nan) -> "Handover":
        """Return a copy for another point, without the covariance and step sizes of this one."""
        return replace(
            self, point=point.copy(), fitness=fitness, factor=None, step_sizes=None, is_polished=False
        )

    def ending_at(self, point: Floats, fitness: float) -> "Handover":
        """Return the handover of a local search that has ended at this point."""
        ended = replace(self.at(point, fitness), has_improved=fitness < self.fitness)
        if fitness < self.optimum_fitness:
            return replace(ended, optimum=ended.point, optimum_fitness=fitness)
        return ended


class Host(Protocol):
    """What the scheduler offers a stage."""

    archive: Archive
    rng: np.random.Generator
    known: Known | None  # the known constraints, if their values are to be used
    pending: list[Candidate]

    @property
    def evaluations(self) -> int:
        """How much of the budget is spent."""

    def candidate(self, point: Floats, stage: "Stage", detail: Any = None) -> Candidate:
        """Make a point a candidate, whose result goes to `stage.tell` with this detail."""

    def is_new(self, point: Floats) -> bool:
        """Return whether a point is neither evaluated nor pending."""

    def repaired(self, point: Floats) -> Floats:
        """Return a nearby point that meets the known constraints, or `point` itself if there is none."""

    def draw(self) -> Candidate:
        """Return the next candidate of the current kernel."""

    def feed(self, candidate: Candidate, evaluation: Evaluation) -> None:
        """Give the current kernel the result of one of its candidates."""

    def advance(self) -> None:
        """End the current compiled stage now."""


class Stage:
    """One search strategy of `auto`. It is made once for a run, and may be started many times."""

    kernel: Kernel | None = None
    calls: tuple[Any, ...] = ()  # the compiled functions that it calls from Python

    def __init__(self, setting: Setting) -> None:
        self.setting = setting
        self.domain = setting.domain
        self.handover = Handover(setting.start.mean)  # of its latest start
        self.starts = 0

    def start(self, handover: Handover, host: Host | None = None) -> None:
        """Start a new search from a handover. Only a stage in Python gets the host, here and in `finish`."""
        self.handover = handover
        self.starts += 1

    def ask(self, host: Host) -> Candidate | None:
        """Return one more candidate, or None while the stage waits for results."""
        return host.draw()

    def detail(self) -> Any:
        """Return what a compiled stage needs in `tell` to learn from the candidate that its kernel has just
        drawn.
        """
        return None

    def tell(self, host: Host, candidate: Candidate, detail: Any, evaluation: Evaluation) -> None:
        """Learn from the result of a candidate that this stage has proposed since its last start."""
        host.feed(candidate, evaluation)

    def observe(self, host: Host, observation: Observation, is_own: bool, is_probe: bool) -> None:
        """Receive every result, whoever proposed it, while this stage in Python runs.

        A probe is a point that was evaluated for a finite difference.
        """

    @property
    def is_done(self) -> bool:
        """Whether a stage in Python has ended. A compiled stage reports that through its kernel."""
        return False

    @property
    def takes_injections(self) -> bool:
        """Whether a compiled stage is given the better points that other stages find."""
        return True

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        """Add what the stage has found to a handover.

        A compiled stage gets the handover that it started with, and a stage in Python gets one at the best
        point so far.
        """
        return handover

    def resume(self, handover: Handover) -> None:
        """Learn from the handover of a stage that ran on top of this one and has ended."""

    @property
    def awaits_polish(self) -> bool:
        """Whether the discrete variables have settled, so that the SQP should now optimize the continuous ones."""
        return False

    def hand_over(self, handover: Handover) -> Handover:
        """Add this stage's step sizes to the SQP's handover, and clear `awaits_polish` until it settles again."""
        return replace(handover, step_sizes=self.step_sizes())

    def step_sizes(self) -> Floats | None:
        """Return the step size along each coordinate, in spreads, if the stage has any."""
        return None

    def recommendation(self) -> Floats | None:
        """Return the stage's estimate of the optimum under noise, or None to use the point with the best value."""
        return None

    def root_of_covariance(self) -> Matrix | None:
        """Return a matrix U such that UᵀU has the correlations of the stage's distribution, if there are any."""
        return None
