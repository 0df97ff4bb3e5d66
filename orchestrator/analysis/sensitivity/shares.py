"""Estimates the Sobol' indices for `marginlab sensitivity`: each factor's share of the variance between settings.

A factor is an option that varies, and a setting is one combination of the factors' levels. A block is one
problem and dimension. `Design.response` has the shape (blocks, settings, seeds).

Within a block, each seed r gives a vector y_r of responses over the settings, and each variance component is
‖P·y‖² for a linear map P. With the mean over the seeds for y, noise would bias that upwards. The mean of
⟨P·y_r, P·y_s⟩ over pairs of different seeds is unbiased, even though all settings share their seeds. For a
full grid, P comes from the ANOVA decomposition, which is exact. For a sampled design it comes from a sparse
polynomial expansion, fitted by least squares (Sudret, 2008).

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
MIN_SAMPLES_PER_FACTOR = 8
MAX_FITTED_SETTINGS = 8192  # of a sampled design; the fit's time and memory grow with them
_MAX_SEEDS = 200  # beyond it, seeds are averaged in groups

_MIN_SEEDS_FOR_INTERVALS = 3  # with two, the only resample that has a pair of different seeds is the data
_NO_VARIANCE = 1e-12
_NOTABLE_UNEXPLAINED = 0.2
_INTERVAL = (0.025, 0.975)

# Returns a block's variance components: of the data if it is given None, and of one bootstrap resample if it
# is given a generator. The array has each factor's first-order variance, then each factor's total variance,
# and at these two positions the variance between settings and the part of it that is unexplained.
_BETWEEN_SETTINGS = -2
_UNEXPLAINED = -1
Components = Callable[[np.random.Generator | None], Floats]


@dataclass(frozen=True)
class Shares:
    """The factors' Sobol' indices. Each array has the estimate and the ends of its 95% interval on its last axis."""

    method: str
    first_order: Floats
    total: Floats
    noise: float | None  # the share of all variance that lies between seeds
    unexplained: float  # the share between settings that the expansion misses


def variance_shares(design: Design, notes: list[str], resamples: int = RESAMPLES) -> Shares | None:
    """Return the factors' shares, or None if they cannot be estimated. Reasons and caveats are added to `notes`.

    With `resamples=0`, no bootstrap is made and the intervals mean nothing.
    """
    count = len(design.factors)
    seeds = design.response.shape[2]
    if not design.is_factorial and not design.is_sampled:
        notes.append("The settings are neither a full grid nor a sample, so the variance cannot be split.")
        return None
    if not design.is_factorial and design.in_design.sum() < MIN_SAMPLES_PER_FACTOR * count:
        notes.append(
            f"Splitting the variance among {count} factors needs {MIN_SAMPLES_PER_FACTOR * count} samples or more."
        )
        return None
    if count == 1:
        notes.append("With one factor its shares are 1 by definition; its curve says how much it matters.")
    if seeds == 1:
        notes.append(
            "With one trial in a cell, noise counts as effect, and no other seeds can check the best setting."
        )

    used = np.flatnonzero(design.in_design)
    if not design.is_factorial and len(used) > MAX_FITTED_SETTINGS:
        notes.append(
            f"The shares come from the first {MAX_FITTED_SETTINGS:,} settings; the curves use all {len(used):,}."
        )
        # The start of a Sobol sequence is itself evenly spread, so keep its earliest points. A point may be
        # crossed with a grid's lists, and ties between those settings are broken at random.
        tie_breaks = np.random.default_rng(0).random(len(used))
        earliest_first = np.lexsort((tie_breaks, design.sample[used]))
        used = np.sort(used[earliest_first[:MAX_FITTED_SETTINGS]])
    # A constant block says nothing about the factors. Each of the others now has a variance of 1.
    responses = [block / block.std() for block in design.response[:, used] if np.ptp(block) > 0]
    total_variance = len(responses)
    if seeds > _MAX_SEEDS:
        responses = [
            np.column_stack([g.mean(1) for g in np.array_split(y, _MAX_SEEDS, 1)]) for y in responses
        ]
    decompose = _anova if design.is_factorial else _expansion
    blocks = decompose([factor.level_of[used] for factor in design.factors], responses)
    estimate = np.sum([components(None) for components in blocks], axis=0) if blocks else np.zeros(2)
    if estimate[_BETWEEN_SETTINGS] <= _NO_VARIANCE:
        notes.append("The settings differ by no more than the noise between seeds.")
        return None

    rng = np.random.default_rng(0)
    resampled = np.array(
        [np.sum([components(rng) for components in blocks], axis=0) for _ in range(resamples)] or [estimate]
    )
    between_settings = resampled[:, _BETWEEN_SETTINGS, np.newaxis]
    if np.quantile(between_settings, _INTERVAL[0]) <= 0:
        notes.append("The differences between settings are hardly above the noise; run more trials.")
    low, high = np.quantile(resampled / np.maximum(between_settings, _NO_VARIANCE), _INTERVAL, axis=0)
    if design.is_factorial and count > 1 and seeds < _MIN_SEEDS_FOR_INTERVALS:
        notes.append("A full grid needs three trials in a cell for intervals, so these span 0 to 1.")
        low[:] = 0.0
        high[:] = 1.0
    share = estimate / estimate[_BETWEEN_SETTINGS]
    shares = np.clip(np.column_stack([share, np.minimum(low, share), np.maximum(high, share)]), 0, 1)
    unexplained = float(shares[_UNEXPLAINED, 0])
    if unexplained > _NOTABLE_UNEXPLAINED:
        notes.append(
            f"The expansion misses {unexplained:.0%} of the variance, so the totals are lower bounds."
        )
    return Shares(
        "ANOVA of a full grid" if design.is_factorial else "sparse polynomial expansion of a Sobol sample",
        shares[:count],
        shares[count : 2 * count],
        float(np.clip(1 - estimate[_BETWEEN_SETTINGS] / total_variance, 0, 1)) if seeds > 1 else None,
        unexplained,
    )


def _pair_weights(seeds: int, rng: np.random.Generator | None) -> Floats:
    """Return the weight of each pair of different seeds, in the data themselves or in a bootstrap resample."""
    if seeds == 1:
        return np.ones((1, 1))
    counts = np.ones(seeds, int)
    if rng is not None:
        # Draw again until the resample has two different seeds.
        while (counts := rng.multinomial(seeds, [1 / seeds] * seeds)).max() == seeds:
            pass
    pairs = np.outer(counts, counts) * (1 - np.eye(seeds))
    return pairs / pairs.sum()


def _anova(levels: list[Integers], responses: list[Floats]) -> list[Components]:
    order = np.lexsort(levels[::-1])
    shape = [level_of.max() + 1 for level_of in levels]
    axes = range(len(shape))

    def components_of(response: Floats) -> Components:
        y = (response[order] - response.mean(axis=0)).reshape(*shape, -1)
        mains = [y.mean(axis=tuple(other for other in axes if other != axis)) for axis in axes]
        totals = (y - y.mean(axis=axis, keepdims=True) for axis in axes)
        unexplained = np.zeros_like(mains[0])  # the ANOVA decomposition is exact
        images = (
            image.reshape(-1, y.shape[-1]) for image in itertools.chain(mains, totals, [y, unexplained])
        )
        products = np.array([image.T @ image / len(image) for image in images])
        return lambda rng: (products * _pair_weights(y.shape[-1], rng)).sum(axis=(1, 2))

    return [components_of(response) for response in responses]


def _expansion(levels: list[Integers], responses: list[Floats]) -> list[Components]:
    columns, involves = candidate_terms(levels)

    def components_of(y: Floats) -> Components:
        chosen = select_terms(columns, y.mean(axis=1))
        basis = np.column_stack([np.ones(len(y)), columns[:, chosen]])
        terms = involves[chosen]
        is_main_effect = terms & (terms.sum(axis=1, keepdims=True) == 1)

        def components(rng: np.random.Generator | None) -> Floats:
            # Settings are resampled too, by the Bayesian bootstrap, whose positive weights keep the fit well
            # posed.
            weights = np.ones(len(y)) if rng is None else rng.exponential(size=len(y))
            pairs = _pair_weights(y.shape[1], rng)
            weighted = basis.T * weights
            coefficients = np.linalg.solve(weighted @ basis, weighted @ y)
            variances = ((coefficients @ pairs) * coefficients).sum(axis=1)[1:]
            residuals = y - basis @ coefficients
            missed = np.average(((residuals @ pairs) * residuals).sum(axis=1), weights=weights)
            # Correct for the degrees of freedom that the fit has used.
            missed = max(missed * len(y) / (len(y) - basis.shape[1]), 0)
            return np.array(
                [*variances @ is_main_effect, *variances @ terms, variances.sum() + missed, missed]
            )

        return components

    return [components_of(response) for response in responses]
