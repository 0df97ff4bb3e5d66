"""The policy of `auto`: lists of rules that say which stage runs when.

In each list, the first rule whose condition holds is followed. A run begins with the stage of the last rule
of its compiled list. If the budget is small, the surrogate runs on top of that stage.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

from optimizer.auto.stages.base import Handover, Host, Stage
from optimizer.auto.stages.coordinate_mutation import CoordinateMutation
from optimizer.auto.stages.ipop import Ipop, at_a_random_point
from optimizer.auto.stages.noisy_population import NoisyPopulation
from optimizer.auto.stages.one_plus_one import OnePlusOne
from optimizer.auto.stages.quasi_newton import QuasiNewton
from optimizer.auto.stages.resampling import Resampling
from optimizer.auto.stages.sqp import LocalSearch, NoiseLevel, Sqp
from optimizer.auto.stages.sqp.linearization import MAX_COORDINATES
from optimizer.auto.stages.surrogate import Surrogate
from optimizer.engine.protocol import Setting
from optimizer.engine.random import Rng

# Under constraints, the surrogate gets so many evaluations per variable before the first local search.
BEFORE_LOCAL_SEARCH = 3


class AfterStage(NamedTuple):
    """What the rules of `COMPILED` see when a compiled stage has ended."""

    stage: type[Stage]
    handover: Handover
    setting: Setting
    rng: Rng


class AfterResult(NamedTuple):
    """What the rules of `IN_PYTHON` see after each result, unless one of their own stages is running."""

    current: Stage  # the surrogate, or else the compiled stage
    stages: Mapping[type[Stage], Any]  # the stages in Python
    handover: Handover  # with the best point
    host: Host


class Rule(NamedTuple):
    """A stage, and the condition on which it starts."""

    stage: type[Stage]
    when: Callable[[Any], Any]
    # Makes the stage's handover, if the current one will not do.
    given: Callable[[Any], Handover] | None = None
    idea: str = ""  # the value of the option `without` that leaves this rule out
    ends_surrogate: bool = False


COMPILED = [
    # A (1+1) pauses once its discrete variables have settled, for gradient steps on the continuous ones.
    Rule(QuasiNewton, lambda s: s.stage is OnePlusOne and not s.handover.is_polished, idea="descent"),
    Rule(OnePlusOne, lambda s: s.stage is QuasiNewton),
    # A better point, from a mutation or from another stage, gets a local search.
    Rule(OnePlusOne, lambda s: s.stage is not OnePlusOne and s.handover.has_improved),
    # After each restart's local search, look for a better valley along single variables.
    Rule(CoordinateMutation, lambda s: s.stage is OnePlusOne and _has_restarted(s), idea="jumps"),
    # A local search finishes faster than a population.
    Rule(OnePlusOne, lambda s: s.stage is Ipop, idea="polish"),
    Rule(Ipop, lambda s: True, lambda s: _restart(s, near_the_last=True), idea="populations"),
    Rule(OnePlusOne, lambda s: True, lambda s: _restart(s, near_the_last=False)),
]
IN_PYTHON = [
    Rule(NoiseLevel, lambda s: s.handover.difference is None and (_is_sqp_due(s) or _is_local_search_due(s))),
    Rule(Sqp, lambda s: _is_sqp_due(s), lambda s: s.current.hand_over(s.handover)),
    Rule(LocalSearch, lambda s: _is_local_search_due(s), ends_surrogate=True),
]

COMPILED_UNDER_NOISE = [Rule(NoisyPopulation, lambda s: True)]
IN_PYTHON_UNDER_NOISE = [
    Rule(Resampling, lambda s: s.stages[Resampling].is_due(s.host), lambda s: _recommended(s))
]


def compiled_rules(setting: Setting) -> list[Rule]:
    rules = COMPILED_UNDER_NOISE if setting.options.get("noisy") else COMPILED
    return [rule for rule in rules if rule.idea != setting.options["without"]]


def python_rules(setting: Setting) -> list[Rule]:
    if setting.options.get("noisy"):
        return IN_PYTHON_UNDER_NOISE
    is_wanted = setting.options["without"] != "descent" and setting.domain.n_ordered <= MAX_COORDINATES
    return IN_PYTHON if is_wanted else []


def _has_restarted(s: AfterStage) -> bool:
    return s.handover.restarts > 0 and s.handover.optimum is not None


def _restart(s: AfterStage, near_the_last: bool) -> Handover:
    """Return the handover for a restart, at a random point or, the first time, at the last local optimum."""
    anywhere = at_a_random_point(s.setting, s.rng)
    point = s.handover.point if near_the_last and not s.handover.restarts else anywhere
    return replace(s.handover.at(point), restarts=s.handover.restarts + 1)


def _is_sqp_due(s: AfterResult) -> bool:
    """Return whether the SQP should polish the continuous variables of an unconstrained problem.

    It does so for the surrogate, and for a (1+1) with pending evaluations.
    """
    if s.host.archive.is_constrained or not (s.current.awaits_polish and _has_gradients(s)):
        return False
    return s.handover.fitness < s.stages[Sqp].final_fitness


def _is_local_search_due(s: AfterResult) -> bool:
    """Return whether a local search under constraints should start.

    Local searches take over from the surrogate, and then take turns with the compiled stages.
    """
    archive = s.host.archive
    if not (archive.is_constrained and archive.is_graded and _has_gradients(s)):
        return False
    if isinstance(s.current, Surrogate):
        return s.current.evaluations > BEFORE_LOCAL_SEARCH * s.current.domain.dim
    return archive.count >= s.stages[LocalSearch].next_turn


def _has_gradients(s: AfterResult) -> bool:
    """Return False only if finite differences have been tried and found useless."""
    return s.handover.difference is None or not math.isnan(s.handover.difference)


def _recommended(s: AfterResult) -> Handover:
    point = s.current.recommendation()
    return s.handover if point is None else s.handover.at(point)
