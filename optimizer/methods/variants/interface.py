"""The public base classes `Variant` and `PopulationVariant`, whose subclasses replace a published method's rules.

Their methods are compiled together with the user's. They call each other only through the class, and never
through `self`, since a subclass may use their names for something else.
"""

import math
from typing import Any

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.engine.encoding import copy, thresholds
from optimizer.engine.random import normal, uniform
from optimizer.methods import cmawm
from optimizer.methods.variants import one_plus_one, population

LARGEST_POPULATION = 100_000


class Base:
    """What the rules of both kinds of variant can use.

    Arrays have an element for each variable that is neither fixed nor categorical, the reals first.
    They are in the optimizer's coordinates: a discrete variable counts its levels, and a log scale is the logarithm.
    """

    compiled = True
    traces: Any = ()  # the names of numbers on `self`, or of methods without arguments

    n: int  # the arrays' length
    reals: int  # how many of those are continuous
    low: Floats  # each variable's bounds
    high: Floats
    evaluations: int
    budget: int
    candidate: Floats  # the last that was evaluated, rounded and within the bounds
    f: float  # its value
    sigma: float  # σ
    alpha: float  # the margin
    mean: Floats  # m
    z: Floats  # what `sample` fills
    path: Floats  # p_c
    scaling: Floats  # A's diagonal
    c_c: float
    c_1: float

    _context: Any
    _controls: Any
    _shared: dict[str, Any]

    def __getattr__(self, name: str) -> Any:
        """Look up the method's state while `start` runs. What `start` assigns is kept apart from that state."""
        try:
            return vars(self)["_shared"][name]
        except KeyError:
            raise AttributeError(f"{type(self).__name__} has no attribute {name!r}") from None

    def start(self) -> None:
        """Set up the variant's own state, once and as plain Python: numbers, text and arrays on `self`."""

    def restarts(self, ending: bool) -> None:
        """Call `restart` or `stop`, if either is due. `ending` says that the run would end here by itself."""

    def restart(self, mean: Floats) -> None:
        """Begin again at `mean` once the rules have run, with σ, C, A, the paths and the options as at first."""
        _check_vector(mean, self.n)
        copy(mean, self._controls.next_mean)
        self._controls.wants_restart = True

    def stop(self) -> None:
        """End the run as `gave_up`, once the rules have run."""
        self._controls.wants_stop = True

    def set_mean(self, mean: Floats) -> None:
        """Move the mean. The (1+1) then spends its next evaluation on it, so that `f_mean` is true."""
        _check_vector(mean, self.n)
        copy(mean, self.mean)
        self._controls.has_new_mean = True

    def at_edge(self, j: int) -> bool:
        """Return whether the mean of the discrete variable j rounds to its least or greatest value."""
        if not self.reals <= j < self.n:
            raise ValueError("at_edge takes j in range(reals, n)")
        lower, upper = thresholds(self._controls.domain.axes[j], self.mean[j])
        return upper - lower == math.inf

    def uniform(self) -> float:
        """Draw a uniform number in [0, 1) that follows the run's seed."""
        return uniform(self._controls.rng)

    def normal(self) -> float:
        """Draw a standard normal number that follows the run's seed."""
        return normal(self._controls.rng)


class Variant(Base):
    """The (1+1)-CMA-ES with margin, with the rules that a subclass replaces.

    `sample` draws each candidate. After its evaluation, `success`, `step_size`, `covariance`, `margin` and
    `restarts` run in that order. They are compiled with Numba, unless the class sets `compiled = False`.
    A number or text in the class's body is an option, and one that is named like an option of
    `elitist-cmawm` sets that one's default. Numbers in brackets are the paper's equations.

    Examples
    --------
    >>> from optimizer import Integer, Variant, minimize
    >>> class Decaying(Variant):
    ...     def margin(self):
    ...         self.alpha = (1 - self.evaluations / self.budget) / (self.n + 2)
    ...         Variant.margin(self)
    >>> minimize(lambda x: x @ x, [Integer(-3, 9)] * 3, optimizer=Decaying, seed=0).f
    0.0
    """

    p_succ: float  # the smoothed success rate (28)
    f_mean: float  # f(m)
    y: Floats  # the candidate's step C^½ z; the candidate is m + σAy, rounded
    damping: float  # this and the next three are options of `elitist-cmawm`
    p_target: float
    c_p: float
    p_thresh: float

    def sample(self) -> None:
        """Fill `z` for the next candidate. On entry, `z` is still that of the last one."""
        one_plus_one.published_sample(self._context)

    def success(self, f: float) -> bool:
        """Return whether the candidate, whose value is `f`, is to become the mean."""
        return one_plus_one.published_success(self._context, f)

    def step_size(self, success: bool) -> None:
        """Change `sigma` (29)."""
        one_plus_one.published_step_size(self._context)

    def covariance(self, success: bool) -> None:
        """Change `path` (30) and C (31). The mean has yet to move."""
        one_plus_one.published_covariance(self._context, success)

    def margin(self) -> None:
        """Change `scaling`, (18) to (25) and (33). The mean has moved."""
        one_plus_one.published_margin(self._context)

    def std(self, j: int) -> float:
        """Return the standard deviation σ·A_j·√C_jj of variable j, before rounding."""
        return self.sigma * self.scaling[j] * self._context.es.root_diagonal[j]

    def needed_scaling(self, j: int, alpha: float) -> float:
        """Return the `scaling[j]` at which the discrete variable j changes with probability `alpha`."""
        if not (self.reals <= j < self.n and 0 <= alpha < 0.5):
            raise ValueError("needed_scaling takes j in range(reals, n) and alpha in [0, 0.5)")
        return one_plus_one.needed_scaling(self._context, j, float(alpha))

    def covariance_matrix(self) -> Matrix:
        """Return a copy of the covariance matrix C."""
        matrix = np.empty((self.n, self.n))
        one_plus_one.read_covariance(self._context, matrix)
        return matrix

    def set_covariance(self, matrix: Matrix) -> None:
        """Replace C. If it is not positive definite, the run ends as `ill_conditioned`."""
        one_plus_one.set_covariance(self._context, _padded(matrix, self.n, len(self._context.es.factor)))

    def update_covariance(self, decay: float, rate: float, vector: Floats) -> None:
        """Set C = decay·C + rate·vvᵀ. If a negative rate leaves C indefinite, the run ends as `ill_conditioned`."""
        _check_update(decay, rate, vector, self.n)
        one_plus_one.update_covariance(self._context, float(decay), float(rate), vector)


class PopulationVariant(Base):
    """The CMA-ES with margin (`cmawm`), with the rules that a subclass replaces.

    `sample` draws each candidate. Once a generation is ranked, `weights` runs, and the mean and both paths
    move. Then `step_size`, `covariance`, `margin` and `restarts` run in that order. All else is as in `Variant`.

    Examples
    --------
    >>> from optimizer import Integer, PopulationVariant, minimize
    >>> class Truncated(PopulationVariant):
    ...     def weights(self):
    ...         parents = self.population // 2
    ...         self.w[:parents] = 1 / parents
    ...         self.w[parents:] = 0
    >>> minimize(lambda x: x @ x, [Integer(-3, 9)] * 3, optimizer=Truncated, seed=0).f
    0.0
    """

    population: int  # λ
    generation: int  # how many have been ranked since the last restart
    index: int  # of the candidate that `sample` is to draw, within its generation
    w: Floats  # the λ weights, by rank
    sigma_path: Floats  # p_σ
    unit: Floats  # a candidate is m + σ·unit·Ay, folded into the bounds and rounded
    mu_eff: float  # it follows `w`
    c_mu: float
    c_sigma: float
    damping: float
    expected_norm: float  # E‖N(0, I)‖
    stalled: bool  # h_σ is zero (8), so p_c took no step in this generation

    def sample(self) -> None:
        """Fill `z` for the next candidate. On entry, `z` is still that of the last one."""
        population.published_sample(self._context)

    def weights(self) -> None:
        """Change the weights `w`, or the ranked steps. The mean has yet to move."""

    def step_size(self) -> None:
        """Change `sigma` (10)."""
        population.published_step_size(self._context)

    def covariance(self) -> None:
        """Change C (9)."""
        population.published_covariance(self._context)

    def margin(self) -> None:
        """Change `mean` and `scaling`, (13) to (25)."""
        population.published_margin(self._context)

    def restart(self, mean: Floats, population: int = 0) -> None:
        """Begin again at `mean` once the rules have run, with another `population` if one is given."""
        if population:
            if not 2 <= population <= LARGEST_POPULATION:
                raise ValueError("restart takes a population from 2 to 100,000")
            self._controls.next_population = int(population)
        Base.restart(self, mean)

    def ranked_value(self, rank: int) -> float:
        """Return the value of the generation's candidate of this rank, where rank 0 is the best."""
        es = self._context.es
        return es.values[es.ranking[rank]]

    def ranked_candidate(self, rank: int) -> Floats:
        """Return the candidate of this rank, as it was evaluated. Do not write to it."""
        es = self._context.es
        return es.points[es.ranking[rank]][: self.n]

    def ranked_step(self, rank: int) -> Floats:
        """Return the step y = C^½ z of the candidate of this rank. Change it only with `set_ranked_step`."""
        es = self._context.es
        return es.y[es.ranking[rank]][: self.n]

    def set_ranked_step(self, rank: int, step: Floats) -> None:
        """Replace the step that the update takes from the candidate of this rank. Call it in `weights`."""
        _check_vector(step, self.n)
        population.set_step(self._context, self._context.es.ranking[rank], step)

    def std(self, j: int) -> float:
        """Return the standard deviation σ·unit_j·A_j·√C_jj of variable j, before rounding."""
        if not 0 <= j < self.n:
            raise ValueError("std takes j in range(n)")
        return cmawm.std(self._context.es, j)

    def covariance_matrix(self) -> Matrix:
        """Return a copy of the covariance matrix C."""
        matrix = np.empty((self.n, self.n))
        population.read_covariance(self._context, matrix)
        return matrix

    def set_covariance(self, matrix: Matrix) -> None:
        """Replace C. If it is not positive definite, the run ends as `ill_conditioned`."""
        population.set_covariance(self._context, _padded(matrix, self.n, len(self._context.es.factor)))

    def update_covariance(self, decay: float, rate: float, vector: Floats) -> None:
        """Set C = decay·C + rate·vvᵀ. If C is indefinite when the rule returns, the run ends as `ill_conditioned`."""
        _check_update(decay, rate, vector, self.n)
        population.update_covariance(self._context, float(decay), float(rate), vector)


def _check_vector(vector: Floats, n: int) -> None:
    if len(vector) != n or not math.isfinite(np.sum(vector)):
        raise ValueError("it takes an array of n finite numbers")


def _check_update(decay: float, rate: float, vector: Floats, n: int) -> None:
    if len(vector) != n or not (decay > 0 and math.isfinite(decay + rate + np.sum(vector))):
        raise ValueError("update_covariance takes a positive decay, a finite rate and n finite numbers")


def _padded(matrix: Matrix, n: int, width: int) -> Matrix:
    """Return the symmetric part of a user's matrix, padded to the width of the method's own."""
    if matrix.shape != (n, n) or not math.isfinite(np.sum(matrix)):
        raise ValueError("set_covariance takes an n × n matrix of finite numbers")
    padded = np.zeros((width, width))
    for i in range(n):
        for j in range(n):
            padded[i, j] = 0.5 * (matrix[i, j] + matrix[j, i])
    return padded
