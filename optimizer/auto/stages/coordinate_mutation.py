"""The stage of `auto` that mutates the best local optimum by large steps, in one variable at a time.

The steps of a converged (1+1)-CMA-ES are too short to reach the next valley, and a population moves all
variables at once. On a separable function, a long step along a single variable is all that it takes.
"""

from dataclasses import replace

import numpy as np

from optimizer.arrays import Floats
from optimizer.auto.stages.base import Handover, Host, Stage, kernel_of
from optimizer.compiler.jit import compiled
from optimizer.compiler.structs import struct
from optimizer.engine.encoding import copy, level_width, nearest
from optimizer.engine.protocol import Distribution, Setting
from optimizer.engine.random import Rng, below, uniform
from optimizer.spaces.domain import Domain

# A step's length is log-uniform between these multiples of the variable's spread (its initial standard
# deviation).
SHORTEST = 0.125
LONGEST = 2.5
# This share of the mutations is reserved for continuous variables, which have more values to try.
REAL_SHARE = 0.4
# The stage ends after `PATIENCE` mutations per variable without a gain, plus `MORE_PATIENCE` for each
# doubling of the last population.
PATIENCE = 15
MORE_PATIENCE = 5
NEXT_STEP_SIZE = 0.03  # of the local search that follows a gain, in spreads


@struct
class State:
    best: Floats
    spread: Floats
    best_f: float = 0.0
    patience: int = 0
    left: int = 0  # mutations until the stage ends


class CoordinateMutation(Stage):
    def __init__(self, setting: Setting) -> None:
        super().__init__(setting)
        self._state = State(best=np.zeros(self.domain.dim), spread=setting.start.spread)
        self.kernel = kernel_of(self._state)

    def start(self, handover: Handover, host: Host | None = None) -> None:
        super().start(handover)
        assert handover.optimum is not None
        s = self._state
        s.best = handover.optimum
        s.best_f = handover.optimum_fitness
        s.left = s.patience = self.domain.dim * (PATIENCE + MORE_PATIENCE * handover.doublings)

    def finish(self, handover: Handover, host: Host | None = None) -> Handover:
        s = self._state
        if not s.best_f < handover.optimum_fitness:
            return replace(handover, has_improved=False)
        factor = NEXT_STEP_SIZE * np.eye(self.domain.n_ordered)
        return replace(handover.ending_at(s.best, s.best_f), factor=factor, has_improved=True)


@compiled
def propose(s: State, domain: Domain, rng: Rng, point: Floats) -> None:
    copy(s.best, point)
    is_reserved = domain.n_continuous > 0 and uniform(rng) < REAL_SHARE
    j = int(below(rng, domain.n_continuous if is_reserved else domain.dim))
    if j >= domain.n_ordered:
        point[j] = below(rng, domain.high[j] + 1)
        return
    half_level = 0.5 * level_width(domain.axes[j], point[j]) if j >= domain.n_continuous else 0.0
    step = half_level + s.spread[j] * LONGEST * (SHORTEST / LONGEST) ** uniform(rng)
    step = step if uniform(rng) < 0.5 else -step
    is_inside = domain.low[j] - half_level < point[j] + step < domain.high[j] + half_level
    point[j] = nearest(domain, j, point[j] + step if is_inside else point[j] - step)


@compiled
def learn(s: State, domain: Domain, point: Floats, f: float, is_repeat: bool) -> bool:
    s.left -= 1
    if f < s.best_f:
        s.best_f = f
        s.left = s.patience
        copy(point, s.best)
    return s.left == 0


@compiled
def inject(s: State, domain: Domain, point: Floats, f: float) -> bool:
    learn(s, domain, point, f, False)
    return False


@compiled
def describe(s: State, domain: Domain, out: Distribution) -> None:
    """Report the best point as the mean, and the median length of a mutation as the step size."""
    copy(s.best, out.mean)
    out.f_mean = s.best_f
    out.sigma = (SHORTEST * LONGEST) ** 0.5
    for j in range(domain.n_ordered):
        out.std[j] = out.sigma * s.spread[j]
