"""`auto` as a compiled method: the current stage's compiled steps, behind a cache of fitness values.

`propose`, `learn`, `inject` and `describe` are the steps that `engine.protocol` asks of every method. When a
stage is done, compiled code calls back into Python, where the `Relay` asks the policy for the next stage. A
candidate whose fitness is in the cache goes straight back to its stage, and costs no evaluation.
"""

import math
from collections.abc import Callable

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.auto import cache, policy
from optimizer.auto.stages.base import Kernel, Stage
from optimizer.compiler import structs
from optimizer.compiler.jit import Bound, InPython, compiled, entry_point
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import copy
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop

MAX_REPEATS = 100  # cache hits in a row, after which a stage is ended


@struct
class Mailbox:
    """Arrays that compiled code shares with the relay, since a callback into Python can take only numbers."""

    rng: Rng
    point: Floats


@struct
class Overlay:
    """The distribution of a running stage in Python, which traces show in place of the compiled stage's."""

    is_shown: bool = False
    distribution: Distribution


class Relay:
    """Owns the compiled stages, and switches between them by copying the next one's steps into `current`."""

    def __init__(self, setting: Setting) -> None:
        self.mailbox = Mailbox(rng=np.zeros(4, np.uint64), point=np.zeros(setting.domain.dim))
        self._setting = setting
        unknown = np.full(setting.domain.dim, math.nan)
        rules = policy.compiled_rules(setting)
        self.stages = {kind: kind(setting) for kind in dict.fromkeys(rule.stage for rule in rules)}
        for stage in self.stages.values():
            for function in stage.calls:
                entry_point(function)  # compile now, and not while a trial is timed
        self.stage: Stage = self.stages[rules[-1].stage]
        self.overlay = Overlay(distribution=Distribution(mean=unknown, std=unknown.copy()))
        assert self.stage.kernel
        self.current = structs.copy_of(self.stage.kernel)

    def __call__(self, is_stuck: bool) -> None:
        """Start the next stage. With `is_stuck`, restart from the mailbox's point, since only cached ones
        were drawn.
        """
        rules = policy.compiled_rules(self._setting)
        if is_stuck:
            kind = rules[-1].stage
            handover = self.stage.handover.at(self.mailbox.point)
        else:
            state = policy.AfterStage(
                type(self.stage), self.stage.finish(self.stage.handover), self._setting, self.mailbox.rng
            )
            rule = next(rule for rule in rules if rule.when(state))
            kind = rule.stage
            handover = rule.given(state) if rule.given else state.handover
        self.stage = self.stages[kind]
        self.stage.start(handover)
        structs.overwrite(self.current, self.stage.kernel)


@struct
class Core:
    """The part of the state that `_attempt` is bound to."""

    stage: Kernel
    cache: cache.Cache
    mailbox: Mailbox
    relay: Callable[[bool], None]


@struct
class Auto:
    """The state of a run of `auto`."""

    core: Core
    # An indirect call, because compiled code may keep a stage's addresses until it returns, and the relay
    # changes them.
    attempt: Callable[[Domain, Rng, Floats, int], bool]
    spread: Floats
    overlay: Overlay


def begin(setting: Setting) -> Auto:
    relay = Relay(setting)
    values = cache.begin(setting.domain, setting.options["skip_repeats"])
    core = Core(stage=relay.current, cache=values, mailbox=relay.mailbox, relay=InPython(relay))
    return Auto(core=core, attempt=Bound(_attempt, core), spread=setting.start.spread, overlay=relay.overlay)


def relay_of(s: Auto) -> Relay:
    return s.core.relay.function  # type: ignore[attr-defined]


@compiled
def propose(s: Auto, domain: Domain, rng: Rng, point: Floats) -> None:
    for repeats in range(1, 2 * MAX_REPEATS):
        if s.attempt(domain, rng, point, repeats):
            return
    # Two stages in a row drew only cached points, so most of the space has been evaluated.
    cache.draw_new(s.core.cache, domain, rng, s.spread, point)
    copy(point, s.core.mailbox.point)
    s.core.relay(True)


@compiled
def _attempt(s: Core, domain: Domain, rng: Rng, point: Floats, repeats: int) -> bool:
    """Have the stage propose a point, and return whether that needs an evaluation."""
    s.stage.propose(domain, rng, point)
    fitness = cache.look_up(s.cache, domain, point)
    if math.isnan(fitness) or cache.is_exhausted(s.cache):
        return True
    if s.stage.learn(domain, point, fitness, True) or repeats == MAX_REPEATS:
        advance(s, rng)
    return False


@compiled
def learn(s: Auto, domain: Domain, rng: Rng, point: Floats, fitness: float) -> Stop:
    cache.store(s.core.cache, fitness)
    if cache.is_exhausted(s.core.cache):
        return Stop.EXHAUSTED
    if s.core.stage.learn(domain, point, fitness, False):
        advance(s.core, rng)
    return Stop.RUNNING


@compiled
def inject(s: Auto, domain: Domain, point: Floats, fitness: float) -> None:
    cache.look_up(s.core.cache, domain, point)
    cache.store(s.core.cache, fitness)
    if s.core.stage.inject(domain, point, fitness):
        s.core.relay(False)  # the stage that follows a better point draws no random number to start


@compiled
def advance(s: Core, rng: Rng) -> None:
    """Start the next stage, which may draw from the run's generator."""
    for k in range(len(rng)):
        s.mailbox.rng[k] = rng[k]
    s.relay(False)
    for k in range(len(rng)):
        rng[k] = s.mailbox.rng[k]


@compiled
def describe(s: Auto, domain: Domain, out: Distribution) -> None:
    if s.overlay.is_shown:
        copy(s.overlay.distribution.mean, out.mean)
        copy(s.overlay.distribution.std, out.std)
        out.sigma = s.overlay.distribution.sigma
        out.f_mean = s.overlay.distribution.f_mean
    else:
        s.core.stage.describe(domain, out)


def root_of_covariance(s: Auto, domain: Domain) -> Matrix | None:
    return None if s.overlay.is_shown else relay_of(s).stage.root_of_covariance()
