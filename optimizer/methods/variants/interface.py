"""`Variant`: all that is public of the (1+1)'s inside."""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.random import uniform
from optimizer.methods import elitist
from optimizer.methods.variants import steps

RULES = ("success", "step_size", "covariance", "margin")
NUMBERS = ("sigma", "p_succ", "f_mean", "alpha", "damping", "p_target", "c_p", "c_c", "c_1", "p_thresh")
ARRAYS = ("mean", "y", "path", "scaling")


class Variant:
    """The (1+1)-CMA-ES with margin, with the rules that a subclass replaces.

    After each evaluation the four rules run in the order below. They are compiled with Numba, unless
    the class sets `compiled = False`. A number in the class's body is an option, and one that is named
    like an option of `elitist-cmawm` sets that one's default.

    Arrays have an element for each variable that is neither fixed nor categorical, the reals first.
    """

    compiled = True

    n: int  # the arrays' length
    reals: int  # how many of those are continuous
    sigma: float  # σ
    p_succ: float  # the smoothed success rate (28)
    f_mean: float  # f(m)
    mean: Floats  # m
    y: Floats  # the candidate's step, drawn from N(0, C)
    path: Floats  # p_c
    scaling: Floats  # A's diagonal
    alpha: float  # this and the next six are the options of `elitist-cmawm`
    damping: float
    p_target: float
    c_p: float
    c_c: float
    c_1: float
    p_thresh: float

    _workings: Any

    def start(self) -> None:
        """Runs once, as plain Python. The numbers and arrays that it puts on `self` stay there."""

    def success(self, f: float) -> bool:
        """Whether the candidate, whose value is `f`, is to become the mean."""
        return steps.published_success(self._workings, f)

    def step_size(self, success: bool) -> None:
        """Change `sigma` (29)."""
        steps.published_step_size(self._workings, success)

    def covariance(self, success: bool) -> None:
        """Change `path` (30) and C (31). The mean has yet to move."""
        steps.published_covariance(self._workings, success)

    def margin(self) -> None:
        """Change `scaling`, (18) to (25) and (33). The mean has moved."""
        steps.published_margin(self._workings)

    def update_covariance(self, decay: float, rate: float, vector: Floats) -> None:
        """C = decay·C + rate·vvᵀ. If a negative rate leaves C indefinite, the run ends as `ill_conditioned`."""
        if len(vector) != self.n or not (decay > 0 and math.isfinite(decay + rate + np.sum(vector))):
            raise ValueError("update_covariance takes a positive decay, a finite rate and n finite numbers")
        steps.update_covariance(self._workings, float(decay), float(rate), vector)

    def needed_scaling(self, j: int, alpha: float) -> float:
        """The `scaling[j]` at which the discrete variable j changes with probability `alpha`."""
        if not (self.reals <= j < self.n and 0 <= alpha < 0.5):
            raise ValueError("needed_scaling takes j in range(reals, n) and alpha in [0, 0.5)")
        return steps.needed_scaling(self._workings, j, float(alpha))

    def at_edge(self, j: int) -> bool:
        """Whether the discrete variable j is at its least or greatest value."""
        if not self.reals <= j < self.n:
            raise ValueError("at_edge takes j in range(reals, n)")
        return elitist.distance_to_threshold(self._workings.es, self._workings.domain, j)[1]

    def uniform(self) -> float:
        """A random number in [0, 1) that follows the run's seed."""
        return uniform(self._workings.rng)
