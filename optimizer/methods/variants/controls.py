"""The state through which a variant's rules steer their method, and helpers for both kinds of variant.

A *rule* is a method of the user's class that replaces one update of the published algorithm. It can request a
stop or a restart here, and the compiled steps in `one_plus_one` and `population` carry that out afterwards.
"""

import math
from collections.abc import Callable

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import compiled
from optimizer.compiler.primitives import normal_quantile
from optimizer.compiler.structs import struct
from optimizer.engine import linalg
from optimizer.engine.protocol import Clock, Setting
from optimizer.engine.random import Rng, seeded
from optimizer.spaces.domain import Domain
from optimizer.stops import Stop


@struct
class Controls:
    domain: Domain
    clock: Clock
    rng: Rng  # the rules' own, so that their draws do not shift the candidates'
    candidate: Floats
    f: float = math.nan
    next_mean: Floats  # this and the next are for a restart
    next_population: int = 0
    wants_restart: bool = False
    wants_stop: bool = False
    has_new_mean: bool = False  # since `set_mean`
    reshaped: bool = False  # C has changed, and the quantities derived from it are out of date
    broken: bool = False  # C has no Cholesky factor any more
    may_write_arrays: bool  # some rule mentions the mean or the scaling


def begin(setting: Setting, mentioned: set[str]) -> Controls:
    n = setting.domain.n_ordered
    return Controls(
        domain=setting.domain,
        clock=Clock(),
        rng=seeded(-1 - setting.seed),
        candidate=np.zeros(setting.domain.dim),
        next_mean=np.zeros(n),
        may_write_arrays=not mentioned.isdisjoint(("mean", "scaling", "set_mean")),
    )


@compiled
def swap_rngs(first: Rng, second: Rng) -> None:
    """Exchange two generators' states, so that the rule `sample` can draw from the run's own stream."""
    for k in range(len(first)):
        word = first[k]
        first[k] = second[k]
        second[k] = word


@compiled
def apply_requests(controls: Controls, reinitialize: Callable[[], None], stop: Stop) -> Stop:
    """Carry out a rule's request to stop or restart, and return the resulting `Stop`, or `stop` if there is none.

    `reinitialize` replaces the method's arrays, so the caller must return at once.
    """
    if controls.wants_stop:
        return Stop.GAVE_UP
    if controls.wants_restart:
        reinitialize()
        return Stop.RUNNING
    return stop


@compiled
def is_valid(controls: Controls, sigma: float, alpha: float, scaling: Floats, mean: Floats) -> bool:
    """Return whether the rules have left a state from which a candidate can be drawn."""
    sound = 0.0 < sigma < math.inf and 0.0 <= alpha < 0.5
    for j in range(len(scaling) if controls.may_write_arrays else 0):
        sound &= (scaling[j] > 0.0) & (scaling[j] + abs(mean[j]) < math.inf)
    return sound


@compiled
def is_finite(vector: Floats) -> bool:
    finite = True
    for j in range(len(vector)):
        finite &= abs(vector[j]) < math.inf
    return finite


@compiled
def tail_quantile(probability: float) -> float:
    return -normal_quantile(probability)


@compiled
def factorize(controls: Controls, covariance: Matrix, factor: Matrix) -> None:
    """Compute the Cholesky factor of C, and set `broken` if there is none."""
    controls.broken |= not linalg.cholesky(covariance, controls.domain.n_ordered, factor)
