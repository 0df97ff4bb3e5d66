"""The surrogate of `auto`: a Gaussian process around the best point, which ranks candidates by expected improvement.

The process is fitted to the points nearest the best one, in units of their own extent. So it zooms in as they
cluster, and its cost is bounded. Each constraint is one more output, and weights a candidate by the probability
that it holds (Schonlau et al., 1998). A pending point is given the values that the model predicts there, which
leaves nothing to gain near it (the kriging believer; Ginsbourger et al., 2010).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtr

from optimizer.arrays import Floats, Matrix
from optimizer.auto.archive import Observation
from optimizer.auto.stages.sqp.linearization import FARTHEST
from optimizer.auto.stages.surrogate.gaussian_process import GaussianProcess, MaternKernel
from optimizer.engine.encoding import rounded
from optimizer.engine.ranking import INFEASIBLE
from optimizer.spaces.domain import Domain, Start, cell_box

_MAX_OBSERVATIONS = 500
_MAX_PENDING = 64
_DESIGN = 5  # the most points of the initial design, after its centre
_REACH = 1.75  # the half-width of that design, in spreads (initial standard deviations)
_STRIDE = 3.0  # an extrapolation goes this many times the best point's distance from the centre

# The process is fitted to `_FITTED_PER_VARIABLE` points per variable, within these limits.
_FITTED_PER_VARIABLE = 8
_MIN_FITTED = 80
_MAX_FITTED = 120
_FITTED_UNDER_NOISE = 200  # since only many points average the noise out

# The acquisition function is maximized by a small evolution strategy.
_ROUNDS = 3
_PARENTS = 5
_MUTANTS = 100

# Values are modelled as log(gap + offset), where a gap is the distance from the best value over its median.
_WORST_GAP = 5.0
_OFFSETS = np.array([0.03, 0.3, 3.0])
_PRIOR_QUANTILE = 0.9  # the prior mean is this quantile of the data, so unexplored regions look poor


class _Fit(NamedTuple):
    """A Gaussian process, and the data that it was fitted to."""

    process: GaussianProcess
    points: Matrix  # with the best first
    extent: Floats
    outputs: Matrix
    variances: Floats
    limits: Floats  # the output at which each constraint is zero

    def scaled(self, rows: Matrix) -> Matrix:
        return (rows - self.points[0]) / self.extent


class Model:
    """The evaluated points, and the kernel's hyperparameters that are learnt from them."""

    def __init__(
        self, domain: Domain, start: Start, sigma0: float, rng: np.random.Generator, is_noisy: bool
    ) -> None:
        self._domain = domain
        self._spread = start.spread
        self._rng = rng
        self._kernel = MaternKernel(domain.n_ordered, domain.dim, is_noisy)
        self._is_noisy = is_noisy
        self._is_ordered = np.arange(domain.dim) < domain.n_ordered
        self._is_lattice = (np.arange(domain.dim) >= domain.n_continuous) & self._is_ordered
        self._points = np.empty((0, domain.dim))
        self._fitnesses = np.empty(0)
        self._values = np.empty((0, 1))
        with np.errstate(invalid="ignore"):
            middle = np.where(domain.bounded, (domain.low + domain.high) / 2, start.mean)
        self._centre = middle if start.numbers is None else start.mean
        self._reach = _REACH * sigma0 * start.spread
        self._design_size = min(domain.dim + 1, _DESIGN) + 1
        self._design = list(self._latin_hypercube(self._design_size - 1))

    def add(self, observation: Observation) -> None:
        if missing := len(observation.values) - self._values.shape[1]:
            self._values = np.pad(self._values, ((0, 0), (0, missing)), constant_values=np.nan)
        kept = np.argsort(self._fitnesses, kind="stable")[: _MAX_OBSERVATIONS - 1]
        self._points = np.vstack([self._points[kept], observation.point])
        self._fitnesses = np.append(self._fitnesses[kept], observation.fitness)
        self._values = np.vstack([self._values[kept], observation.values])

    @property
    def is_uninformed(self) -> bool:
        """Whether the initial design is incomplete, or all values are equal."""
        return len(self._points) < self._design_size or self._fitnesses.min() == self._fitnesses.max()

    def candidates(self, pending: list[Floats]) -> Matrix:
        """Return points to evaluate next, with the most promising first."""
        if not self.is_uninformed:
            with np.errstate(all="ignore"):
                return np.vstack([self._extrapolated(), self._ranked_by_acquisition(pending[-_MAX_PENDING:])])
        if len(self._points) >= self._design_size:  # on a plateau, random search looks further
            return self._points[:0]
        count = len(self._points) + len(pending)
        first = self._latin_hypercube(self._design_size)
        if count == 0:
            first[0, : self._domain.n_ordered] = rounded(self._domain, self._centre)[: self._domain.n_ordered]
        elif self._design:
            first[0] = self._design.pop()
        return first

    def step_sizes(self) -> Floats:
        """Return how far the best points lie apart along each coordinate, in spreads."""
        best = self._points[np.argsort(self._fitnesses, kind="stable")[: 2 * self._domain.dim]]
        sizes = np.sqrt(np.mean(((best - best[0]) / self._spread) ** 2, axis=0))
        return np.clip(sizes, max(1e-2 * sizes.max(), 1e-9), np.where(self._domain.bounded, 1.0, np.inf))

    def _latin_hypercube(self, count: int) -> Matrix:
        domain = self._domain
        low, high = cell_box(domain, domain.low, domain.high)
        reach = np.where(
            np.append(~domain.is_bit, np.zeros(domain.dim - domain.n_ordered, bool)), self._reach, np.inf
        )
        low = np.maximum(low, self._centre - reach)
        high = np.minimum(high, self._centre + reach)
        strata = self._rng.random((count, domain.dim)).argsort(axis=0)
        return rounded(domain, low + (high - low) * (strata + self._rng.random(strata.shape)) / count)

    def _extrapolated(self) -> Matrix:
        """Return a point further out if the best point is the outermost along an unbounded coordinate.

        A Gaussian process does not extrapolate, so it would approach a distant optimum slowly.
        """
        offsets = self._points - self._centre
        best = np.argmin(self._fitnesses)
        is_outermost = abs(offsets[best]) >= np.maximum(abs(offsets).max(axis=0), self._reach)
        if not (is_outermost & ~self._domain.bounded).any() or abs(offsets[best]).max() > FARTHEST:
            return self._points[:0]
        return rounded(self._domain, self._points[[best]] + _STRIDE * offsets[best] * ~self._domain.bounded)

    def best_by_posterior_mean(self) -> Floats | None:
        """Return the likely feasible point with the least posterior mean, among those near the evaluated ones."""
        if self.is_uninformed:
            return None
        with np.errstate(all="ignore"):
            fit = self._fit()
            found = parents = fit.points
            for _ in range(_ROUNDS):
                found = np.vstack([parents, self._mutated(parents[:_PARENTS], fit.extent)])
                means, deviations = fit.process.predict(fit.scaled(found))
                # One standard deviation of caution keeps it among the data.
                cautious = means + deviations
                excess = (cautious[:, 1:] - fit.limits).clip(0).sum(axis=1)
                parents = found[np.lexsort((cautious[:, 0], excess))[:_PARENTS]]
        return parents[0]

    def _fit(self) -> _Fit:
        order = np.argsort(self._fitnesses, kind="stable")
        best = self._points[order[0]]
        apart = np.where(
            self._is_ordered,
            (self._points[order] - best) / (5 * self._spread),
            0.5 * (self._points[order] != best),
        )
        count = min(max(_MIN_FITTED, _FITTED_PER_VARIABLE * self._domain.dim), _MAX_FITTED)
        count = _FITTED_UNDER_NOISE if self._is_noisy else count
        near = order[np.sort(np.argsort(np.sum(apart**2, axis=1), kind="stable")[:count])]
        points = self._points[near]
        extent = np.ptp(points, axis=0)
        extent = np.where(self._is_ordered, np.where(extent > 0, extent, self._spread), 1.0)
        process = GaussianProcess(self._kernel, (points - best) / extent)
        outputs, limits = self._outputs(process, self._values[near])
        variances = process.variances(outputs)
        process.fit(outputs, variances)
        return _Fit(process, points, extent, outputs, variances, limits)

    def _ranked_by_acquisition(self, pending: list[Floats]) -> Matrix:
        fit = self._fit()
        process, points, extent, outputs, variances, limits = fit
        scaled = fit.scaled
        shares = np.append(max(len(limits), 1), np.ones(len(limits)))
        sensitivity = process.sensitivity(shares / shares.sum())
        goal = outputs[0, 0] if self._fitnesses.min() < INFEASIBLE else math.nan
        parents = points[:_PARENTS]
        if self._is_noisy and not math.isnan(goal):
            # The best value is a lucky one, so the improvement is over the least that the model expects.
            means = process.predict(scaled(points))[0]
            order = np.lexsort((means[:, 0], (means[:, 1:] > limits).any(axis=1)))
            goal = means[order[0], 0]
            parents = points[order[:_PARENTS]]
        if pending:
            believed = process.predict(scaled(np.array(pending)))[0]
            goal = min([goal, *believed[(believed[:, 1:] <= limits).all(axis=1), 0]])
            process = GaussianProcess(self._kernel, scaled(np.vstack([points, *pending])))
            process.fit(np.vstack([outputs, believed]), variances)

        found = points[:0]
        scores = np.empty(0)
        for _ in range(_ROUNDS):
            new = self._mutated(parents, extent)
            means, deviations = process.predict(scaled(new))
            acquisition = log_ndtr((limits - means[:, 1:]) / deviations[:, 1:]).sum(axis=1)
            if not math.isnan(goal):
                acquisition += _log_expected_improvement(goal - means[:, 0], deviations[:, 0])
            found = np.vstack([found, new])
            scores = np.append(scores, acquisition)
            ranking = np.argsort(-scores)
            parents = found[ranking[:_PARENTS]]
        self._kernel.learn(scaled(points), sensitivity)
        return found[ranking]

    def _outputs(self, process: GaussianProcess, values: Matrix) -> tuple[Matrix, Floats]:
        """Return the transformed values that the process is fitted to, and each constraint's transformed zero."""
        constraints = _compressed(values[:, 1:])
        centres = constraints.mean(axis=0)
        return np.column_stack([_warped(process, values[:, 0]), constraints - centres]), -centres

    def _mutated(self, parents: Matrix, extent: Floats) -> Matrix:
        """Mutate the parents: some in one variable and some in all, some slightly and some across the extent."""
        domain = self._domain
        rng = self._rng
        count = _MUTANTS
        points = parents[(len(parents) * rng.random(count) ** 2).astype(int)]
        draws = rng.random(points.shape)
        changes = draws <= np.maximum(rng.random((count, 1)) ** 1.5, draws.min(axis=1, keepdims=True))
        steps = rng.standard_normal(points.shape)
        sizes = extent * 0.5 * 0.02 ** rng.random((count, 1))
        # An integer that is mutated moves at least to the next level.
        levels: Floats | float = 1.0
        if domain.log_lattice:
            log_widths = np.exp(-points.clip(-50, 50)) * domain.axes["stride"] / domain.axes["divisor"]
            levels = np.where(domain.axes["log"], log_widths, 1.0)
        moved = points + steps * sizes + 0.51 * np.sign(steps) * levels * self._is_lattice
        if domain.n_ordered < domain.dim:
            counts = domain.high[domain.n_ordered :] + 1
            shifts = 1 + np.floor(rng.random((count, len(counts))) * (counts - 1))
            moved[:, domain.n_ordered :] = (points[:, domain.n_ordered :] + shifts) % counts
        return rounded(domain, np.where(changes, moved, points))


def _warped(process: GaussianProcess, values: Floats) -> Floats:
    """Return log(gap + offset) with the offset of greatest likelihood, since values may span decades. NaN is
    worst.
    """
    is_unknown = np.isnan(values)
    size = np.nan_to_num(np.fmax.reduce(abs(values))) + 1e-300
    gaps = np.where(is_unknown, np.nan_to_num(np.fmax.reduce(values)), values) / size
    gaps -= gaps.min()
    gaps += is_unknown * (gaps.max() or 1.0)
    typical = np.sort(gaps)[max(len(gaps) // 2, min(np.sum(gaps == 0), len(gaps) - 1))] or 1.0
    warped = np.log(np.minimum(gaps / typical, _WORST_GAP)[:, np.newaxis] + _OFFSETS)
    centred = warped - np.sort(warped, axis=0)[int(_PRIOR_QUANTILE * (len(gaps) - 1))]
    return centred[:, np.argmin(0.5 * np.log(process.variances(centred)) + warped.mean(axis=0))]


def _compressed(constraints: Matrix) -> Matrix:
    """Scale each column of constraint values and compress it by arcsinh, which keeps its sign."""
    if not constraints.size:
        return constraints
    sizes = np.nan_to_num(np.fmax.reduce(abs(constraints), axis=0)) + 1e-300
    shares = np.where(np.isnan(constraints), 1.0, constraints / sizes)
    # Yes-or-no answers, and those that are cut off at zero, would put every feasible point on the edge.
    shares = np.where((shares == 0) & (shares.min(axis=0) == 0), -shares.mean(axis=0) - 1e-6, shares)
    return np.arcsinh(shares / np.maximum(np.median(abs(shares), axis=0), 1e-6))


def _log_expected_improvement(improvement: Floats, deviation: Floats) -> Floats:
    z = improvement / deviation
    near = np.maximum(z, -6.0)
    expected = deviation * (near * ndtr(near) + np.exp(-0.5 * near**2) / math.sqrt(math.tau))
    # Below z = −6 the two terms cancel. Only the order matters there, so the Gaussian tail stands in.
    return np.log(expected) + 0.5 * (near**2 - z**2)
