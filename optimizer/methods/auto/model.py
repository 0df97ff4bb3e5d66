"""The model: a Gaussian process around the best point, and the candidates that it expects most of.

It is fitted to the points nearest the best one, in units of their own extent. So it zooms in as they gather,
and its cost is bounded. Each constraint is one more output, and weighs a candidate by the chance that it holds.
A pending point is taken to have the values that the model expects there, which leaves nothing to gain near it.
"""

import math

import numpy as np
from scipy.special import log_ndtr, ndtr

from optimizer.arrays import Floats, Matrix
from optimizer.engine.encoding import rounded
from optimizer.engine.ranking import INFEASIBLE
from optimizer.methods.auto.archive import Sample
from optimizer.methods.auto.gaussian_process import Kernel, Process
from optimizer.methods.auto.tune import T
from optimizer.spaces.domain import Domain, Start

_MOST_SAMPLES = 500
_MOST_PENDING = 64


class Model:
    def __init__(self, domain: Domain, start: Start, sigma0: float, rng: np.random.Generator) -> None:
        self._domain, self._spread, self._rng = domain, start.spread, rng
        self._kernel = Kernel(domain.normal, domain.size)
        self._is_ordered = np.arange(domain.size) < domain.normal
        self._is_lattice = (np.arange(domain.size) >= domain.reals) & self._is_ordered
        self._points, self._standings, self._values = (
            np.empty((0, domain.size)),
            np.empty(0),
            np.empty((0, 1)),
        )
        with np.errstate(invalid="ignore"):
            middle = np.where(domain.bounded, (domain.low + domain.high) / 2, start.mean)
        self._centre = middle if start.numbers is None else start.mean
        self._reach = T.get("reach", 1.75) * sigma0 * start.spread
        self._first = min(domain.size + 1, T.get("init", 5)) + 1
        self._design = list(self._spread_out(self._first - 1))

    def add(self, sample: Sample) -> None:
        if missing := len(sample.values) - self._values.shape[1]:
            self._values = np.pad(self._values, ((0, 0), (0, missing)), constant_values=np.nan)
        kept = np.argsort(self._standings, kind="stable")[: _MOST_SAMPLES - 1]
        self._points = np.vstack([self._points[kept], sample.point])
        self._standings = np.append(self._standings[kept], sample.standing)
        self._values = np.vstack([self._values[kept], sample.values])

    @property
    def is_blind(self) -> bool:
        return len(self._points) < self._first or self._standings.min() == self._standings.max()

    def candidates(self, pending: list[Floats]) -> Matrix:
        """The most promising first."""
        if not self.is_blind and len(self._points) >= 2:
            with np.errstate(all="ignore"):
                return self._climb(pending[-_MOST_PENDING:])
        count = len(self._points) + len(pending)
        first = self._spread_out(self._first)
        if count == 0:
            first[0, : self._domain.normal] = rounded(self._domain, self._centre)[: self._domain.normal]
        elif self._design:
            first[0] = self._design.pop()
        return first

    def step_sizes(self) -> Floats:
        """How far the best points lie apart, in spreads."""
        best = self._points[np.argsort(self._standings, kind="stable")[: T.get("top", 2) * self._domain.size]]
        sizes = np.sqrt(np.mean(((best - best[0]) / self._spread) ** 2, axis=0))
        return np.clip(sizes * T.get("hs", 1.0), max(1e-2 * sizes.max(), 1e-9), 1.0)

    def _spread_out(self, count: int) -> Matrix:
        """A Latin hypercube."""
        domain = self._domain
        cells = 0.5 * ((np.arange(domain.size) >= domain.reals) & ~domain.axes["log"])
        reach = np.where(self._is_ordered & (domain.high - domain.low != 2 * cells), self._reach, np.inf)
        low, high = (
            np.maximum(domain.low - cells, self._centre - reach),
            np.minimum(domain.high + cells, self._centre + reach),
        )
        strata = self._rng.random((count, domain.size)).argsort(axis=0)
        return rounded(domain, low + (high - low) * (strata + self._rng.random(strata.shape)) / count)

    def _climb(self, pending: list[Floats]) -> Matrix:
        domain, order = self._domain, np.argsort(self._standings, kind="stable")
        best = self._points[order[0]]
        apart = np.where(
            self._is_ordered,
            (self._points[order] - best) / (5 * self._spread),
            0.5 * (self._points[order] != best),
        )
        count = min(max(T.get("near", 80), T.get("nearN", 8) * domain.size), 120)
        near = order[np.sort(np.argsort(np.sum(apart**2, axis=1), kind="stable")[:count])]
        points = self._points[near]
        extent = np.ptp(points, axis=0)
        extent = np.where(self._is_ordered, np.where(extent > 0, extent, self._spread), 1.0)

        def scaled(rows: Matrix) -> Matrix:
            return (rows - best) / extent

        process = Process(self._kernel, scaled(points))
        outputs, limits = self._outputs(process, self._values[near])
        variances = process.variances(outputs)
        process.fit(outputs, variances)
        shares = np.append(max(len(limits), 1), np.ones(len(limits)))
        surprise = process.surprise(shares / shares.sum())
        goal = outputs[0, 0] if self._standings[order[0]] < INFEASIBLE else math.nan
        if T.get("plug") and goal == goal:
            goal = process.predict(scaled(points[:5]))[0][:, 0].min()
        if pending:
            believed = process.predict(scaled(np.array(pending)))[0]
            goal = min([goal, *believed[(believed[:, 1:] <= limits).all(axis=1), 0]])
            process = Process(self._kernel, scaled(np.vstack([points, *pending])))
            process.fit(np.vstack([outputs, believed]), variances)

        found, scores, parents = points[:0], np.empty(0), points[: T.get("par", 5)]
        for _ in range(T.get("rounds", 3)):
            new = self._mutated(parents, extent)
            means, deviations = process.predict(scaled(new))
            promise = log_ndtr((limits - means[:, 1:]) / deviations[:, 1:]).sum(axis=1)
            if not math.isnan(goal):
                promise += _log_expected_gain(goal - means[:, 0], T.get("sd", 1.0) * deviations[:, 0])
            found, scores = np.vstack([found, new]), np.append(scores, promise)
            ranking = np.argsort(-scores)
            parents = found[ranking[: T.get("par2", 5)]]
        self._kernel.learn(scaled(points), surprise)
        return found[ranking]

    def _outputs(self, process: Process, values: Matrix) -> tuple[Matrix, Floats]:
        """The values as the process is to see them, and what has become of each constraint's zero."""
        worst = np.nan_to_num(np.fmax.reduce(values, axis=0))
        sizes = np.nan_to_num(np.fmax.reduce(abs(values), axis=0)) + 1e-300
        is_unknown = np.isnan(values)
        constraints = np.where(is_unknown[:, 1:], sizes[1:], values[:, 1:])
        if constraints.size:
            typical = np.median(abs(constraints), axis=0)
            constraints = np.arcsinh(constraints / np.maximum(typical, 1e-6 * sizes[1:]))
        centres = constraints.mean(axis=0)

        gaps = np.where(is_unknown[:, 0], worst[0], values[:, 0]) / sizes[0]
        gaps -= gaps.min()
        gaps += is_unknown[:, 0] * (gaps.max() or 1.0)
        ordered = np.sort(gaps)
        typical = ordered[max(len(gaps) // 2, min(np.sum(gaps == 0), len(gaps) - 1))] or 1.0
        # Values may span many decades, or not. The likeliest of these logarithms is taken.
        shifted = np.minimum(gaps / typical, T.get("capv", 5))[:, np.newaxis] + T.get("cs", [0.03, 0.3, 3.0])
        warped = np.log(shifted)
        centred = warped - np.sort(warped, axis=0)[int(T.get("q", 0.9) * (len(gaps) - 1))]
        likeliest = np.argmin(0.5 * np.log(process.variances(centred)) + warped.mean(axis=0))
        return np.column_stack([centred[:, likeliest], constraints - centres]), -centres

    def _mutated(self, parents: Matrix, extent: Floats) -> Matrix:
        """Some in one variable and some in all, some by a hair and some across the whole extent."""
        domain, rng, count = self._domain, self._rng, T.get("count", 100)
        points = parents[(len(parents) * rng.random(count) ** 2).astype(int)]
        chances = rng.random(points.shape)
        changes = chances <= np.maximum(
            rng.random((count, 1)) ** T.get("sp", 1.5), chances.min(axis=1, keepdims=True)
        )
        steps = rng.standard_normal(points.shape)
        sizes = extent * T.get("big", 0.5) * T.get("small", 0.02) ** rng.random((count, 1))
        # At least to the next level.
        levels = (
            np.where(
                domain.axes["log"],
                np.exp(-points.clip(-50, 50)) * domain.axes["stride"] / domain.axes["divisor"],
                1.0,
            )
            if domain.log_lattice
            else 1.0
        )
        moved = points + steps * sizes + 0.51 * np.sign(steps) * levels * self._is_lattice
        if domain.normal < domain.size:
            counts = domain.high[domain.normal :] + 1
            shifts = 1 + np.floor(rng.random((count, len(counts))) * (counts - 1))
            moved[:, domain.normal :] = (points[:, domain.normal :] + shifts) % counts
        return rounded(domain, np.where(changes, moved, points))


def _log_expected_gain(lead: Floats, deviation: Floats) -> Floats:
    z = lead / deviation
    near = np.maximum(z, -6.0)
    # Further out the two terms cancel, and only the order matters.
    return np.log(deviation * (near * ndtr(near) + np.exp(-0.5 * near**2) / math.sqrt(math.tau))) + 0.5 * (
        near**2 - z**2
    )
