"""Sobol' indices: each factor's share of the variance between settings.

Within a block, every seed r gives a response y_r over the settings, and every part of the variance
is the squared length of a linear image P·y_r. Squaring the mean over seeds would count their noise.
The mean of ⟨P·y_r, P·y_s⟩ over pairs of *different* seeds does not, even though all settings share
their seeds. The design decides P:

    a full grid        the ANOVA decomposition, which is exact
    a sampled design   a sparse polynomial expansion, fitted by least squares (Sudret, 2008)

Blocks are pooled after each has been scaled to unit variance.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.sensitivity.design import Design
from orchestrator.analysis.sensitivity.expansion import candidate_terms, select_terms

RESAMPLES = 200
SAMPLES_PER_FACTOR = 8
MAX_FITTED = 8192  # settings of a sampled design; the fit's time and memory grow with them
_MAX_REPLICATES = 200  # beyond it, seeds are averaged in groups

# Returns a block's first-order variances, total variances, signal and unexplained variance: of the data
# themselves, or with a generator of a bootstrap resample.
Parts = Callable[[np.random.Generator | None], Floats]


@dataclass(frozen=True)
class Shares:
    """The factors' Sobol' indices. Each array has the estimate and the ends of its 95% interval on its last axis."""

    method: str
    first_order: Floats
    total: Floats
    noise: float | None  # the share of all variance that lies between seeds
    unexplained: float  # the share between settings that the expansion misses


def variance_shares(design: Design, notes: list[str], resamples: int = RESAMPLES) -> Shares | None:
    """Return the factors' shares, or None with a note on why not. Without `resamples`, each interval is a point."""
    count = len(design.factors)
    replicates = design.response.shape[2]
    if not design.is_factorial and not design.is_sampled:
        notes.append("The settings are neither a full grid nor a sample, so the variance cannot be split.")
        return None
    if not design.is_factorial and design.in_design.sum() < SAMPLES_PER_FACTOR * count:
        notes.append(
            f"Splitting the variance among {count} factors needs {SAMPLES_PER_FACTOR * count} samples or more."
        )
        return None
    if count == 1:
        notes.append("With one factor its shares are 1 by definition; its curve says how much it matters.")
    if replicates == 1:
        notes.append(
            "With one trial in a cell, noise counts as effect, and no winner can be scored on other seeds."
        )

    used = np.flatnonzero(design.in_design)
    if not design.is_factorial and len(used) > MAX_FITTED:
        notes.append(
            f"The shares come from the first {MAX_FITTED:,} settings, and all else from all {len(used):,}."
        )
        # The start of a Sobol sequence is itself evenly spread. Within one point, settings are drawn at random.
        used = np.sort(
            used[np.lexsort((np.random.default_rng(0).random(len(used)), design.sample[used]))[:MAX_FITTED]]
        )
    responses = [block / block.std() for block in design.response[:, used] if np.ptp(block) > 0]
    total_variance = len(responses)
    if replicates > _MAX_REPLICATES:
        responses = [
            np.column_stack([g.mean(1) for g in np.array_split(y, _MAX_REPLICATES, 1)]) for y in responses
        ]
    decompose = _anova if design.is_factorial else _expansion
    blocks = decompose([factor.level_of[used] for factor in design.factors], responses)
    estimate = np.sum([parts(None) for parts in blocks], axis=0) if blocks else np.zeros(2)
    if estimate[-2] <= 1e-12:
        notes.append("The settings differ by no more than the noise between seeds.")
        return None

    rng = np.random.default_rng(0)
    resampled = np.array(
        [np.sum([parts(rng) for parts in blocks], axis=0) for _ in range(resamples)] or [estimate]
    )
    if np.quantile(resampled[:, -2], 0.025) <= 0:
        notes.append("The differences between settings are hardly above the noise; run more trials.")
    ends = np.quantile(resampled / np.maximum(resampled[:, -2:-1], 1e-12), [0.025, 0.975], axis=0)
    point = estimate / estimate[-2]
    shares = np.clip(np.column_stack([point, np.minimum(ends[0], point), np.maximum(ends[1], point)]), 0, 1)
    if shares[-1, 0] > 0.2:
        notes.append(
            f"The expansion misses {shares[-1, 0]:.0%} of the variance, so the totals are lower bounds."
        )
    return Shares(
        "ANOVA of a full grid" if design.is_factorial else "sparse polynomial expansion of a Sobol sample",
        shares[:count],
        shares[count : 2 * count],
        float(np.clip(1 - estimate[-2] / total_variance, 0, 1)) if replicates > 1 else None,
        float(shares[-1, 0]),
    )


def _pair_weights(replicates: int, rng: np.random.Generator | None) -> Floats:
    """Return the weight of each pair of different seeds, in the data themselves or in a bootstrap resample."""
    if replicates == 1:
        return np.ones((1, 1))
    counts = np.ones(replicates, int)
    while rng is not None:
        counts = rng.multinomial(replicates, [1 / replicates] * replicates)
        if counts.max() < replicates:
            break
    pairs = np.outer(counts, counts) * (1 - np.eye(replicates))
    return pairs / pairs.sum()


def _anova(levels: list[Integers], responses: list[Floats]) -> list[Parts]:
    order = np.lexsort(levels[::-1])
    shape = [level_of.max() + 1 for level_of in levels]
    axes = range(len(shape))

    def parts_of(response: Floats) -> Parts:
        y = (response[order] - response.mean(axis=0)).reshape(*shape, -1)
        mains = [y.mean(axis=tuple(other for other in axes if other != axis)) for axis in axes]
        totals = (y - y.mean(axis=axis, keepdims=True) for axis in axes)
        images = (
            image.reshape(-1, y.shape[-1]) for image in itertools.chain(mains, totals, [y, 0 * mains[0]])
        )
        products = np.array([image.T @ image / len(image) for image in images])
        return lambda rng: (products * _pair_weights(y.shape[-1], rng)).sum(axis=(1, 2))

    return [parts_of(response) for response in responses]


def _expansion(levels: list[Integers], responses: list[Floats]) -> list[Parts]:
    columns, involves = candidate_terms(levels)

    def parts_of(y: Floats) -> Parts:
        chosen = select_terms(columns, y.mean(axis=1))
        basis = np.column_stack([np.ones(len(y)), columns[:, chosen]])
        terms = involves[chosen]
        alone = terms & (terms.sum(axis=1, keepdims=True) == 1)

        def parts(rng: np.random.Generator | None) -> Floats:
            # Settings are resampled too, by smooth weights, which keep the fit well posed.
            weights = np.ones(len(y)) if rng is None else rng.exponential(size=len(y))
            pairs = _pair_weights(y.shape[1], rng)
            weighted = basis.T * weights
            coefficients = np.linalg.solve(weighted @ basis, weighted @ y)
            variances = ((coefficients @ pairs) * coefficients).sum(axis=1)[1:]
            residuals = y - basis @ coefficients
            missed = np.average(((residuals @ pairs) * residuals).sum(axis=1), weights=weights)
            missed = max(missed * len(y) / (len(y) - basis.shape[1]), 0)
            return np.array([*variances @ alone, *variances @ terms, variances.sum() + missed, missed])

        return parts

    return [parts_of(response) for response in responses]
