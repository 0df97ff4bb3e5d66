"""Compares two configurations on one problem, with tests and effect sizes that count the misses.

A *miss* is a trial that did not reach its target. Dropping those would reward a configuration for failing on
the hard seeds. So trials are ranked: a success by its evaluations, and behind every success the misses, by
their violation and then their best value. Ranks do not see what a miss costs, so the success rates get a test
of their own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy  # which imports its slow module `stats` only on first use

from optimizer.arrays import Flags, Floats, Integers
from orchestrator.analysis.samples import Sample, percentile_interval

LEVEL = 0.05
_MAX_FOR_EXACT = 100  # trials; beyond, counting the rankings takes seconds


class Effect(NamedTuple):
    """An effect size with its 95% interval. What cannot be estimated is NaN."""

    value: float = math.nan
    low: float = math.nan
    high: float = math.nan


@dataclass(frozen=True)
class Pair:
    """Two samples on one problem. A ratio is the first's over the second's, and a difference the first's
    minus it.
    """

    first: Sample
    second: Sample

    @cached_property
    def ranked(self) -> tuple[float, float]:
        """The probability that a trial of the first beats one of the second, and Mann–Whitney's two-sided
        p-value.
        """
        return rank_test(*self._scores, "two-sided")

    @cached_property
    def rank_variance(self) -> float:
        """The variance of that probability's estimate, under the null hypothesis of no difference."""
        first, second = self._scores
        ties = scipy.stats.tiecorrect(scipy.stats.rankdata(np.concatenate([first, second])))
        return float(ties * (len(first) + len(second) + 1) / (12 * len(first) * len(second)))

    @cached_property
    def rated(self) -> tuple[float, float]:
        """The difference of the success rates, and Fisher's two-sided p-value."""
        successes = _successes(self.first, self.second)
        table = [[own.sum(), (~own).sum()] for own in successes]
        return float(successes[0].mean() - successes[1].mean()), float(scipy.stats.fisher_exact(table).pvalue)

    @property
    def ert_ratio(self) -> Effect:
        if not (self.first.success.any() or self.second.success.any()):
            return Effect()
        if not (self.first.success.any() and self.second.success.any()) or self._is_single:
            return Effect(self.first.ert / self.second.ert)
        low, high = percentile_interval(self.resampled_ratio)
        return Effect(self.first.ert / self.second.ert, max(low, 0), high)

    @property
    def resampled_ratio(self) -> Floats:
        with np.errstate(invalid="ignore"):
            return self.first.resampled_ert / self.second.resampled_ert

    @property
    def rate_difference(self) -> Effect:
        """The difference of the success rates, with Newcombe's interval, which combines two Wilson intervals."""
        if not (self.first.has_target and self.second.has_target):
            return Effect()
        (a, a_low, a_high), (b, b_low, b_high) = map(success_rate, (self.first, self.second))
        return Effect(
            a - b, a - b - math.hypot(a - a_low, b_high - b), a - b + math.hypot(a_high - a, b - b_low)
        )

    @property
    def gap_difference(self) -> Effect:
        """The difference of the median best values, with its bootstrap interval."""
        difference = self.first.median_gap - self.second.median_gap
        if self._is_single:
            return Effect(difference)
        with np.errstate(invalid="ignore"):
            return Effect(
                difference, *percentile_interval(self.first.resampled_gap - self.second.resampled_gap)
            )

    @cached_property
    def _scores(self) -> tuple[Floats, Floats]:
        return scores(self.first, self.second)

    @property
    def _is_single(self) -> bool:
        return min(len(self.first.success), len(self.second.success)) < 2


def success_rate(sample: Sample) -> Effect:
    """Return a sample's success rate with its Wilson interval."""
    rate = sample.success_rate
    z_squared_over_n = 1.96**2 / len(sample.success)
    half_width = math.sqrt(z_squared_over_n * rate * (1 - rate) + z_squared_over_n**2 / 4)
    return Effect(
        rate,
        (rate + z_squared_over_n / 2 - half_width) / (1 + z_squared_over_n),
        (rate + z_squared_over_n / 2 + half_width) / (1 + z_squared_over_n),
    )


def holm(p_values: Sequence[float], family: int = 0) -> list[float]:
    """Return Holm's corrected p-values, which bound the chance of any false finding. The `family` may have
    untested members.
    """
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(
        np.sort(p_values) * (max(family, len(order)) - np.arange(len(order)))
    )
    return np.minimum(corrected, 1).tolist()


def rank_test(first: Floats, second: Floats, alternative: str) -> tuple[float, float]:
    """Return the probability that a value of the first is the lower one, and the p-value of Mann–Whitney's test."""
    if np.all(np.concatenate([first, second]) == first[0]):
        return 0.5, 1.0 if alternative == "two-sided" else 0.5
    method = "auto" if max(len(first), len(second)) <= _MAX_FOR_EXACT else "asymptotic"
    test = scipy.stats.mannwhitneyu(first, second, alternative=alternative, method=method)
    return 1 - float(test.statistic) / (len(first) * len(second)), float(test.pvalue)


def scores(first: Sample, second: Sample, allowance: float = 1.0) -> tuple[Floats, Floats]:
    """Return a score for each trial of both samples, where lower is better. The second's evaluations count
    `allowance` times.
    """
    success = np.concatenate(_successes(first, second))
    evaluations = np.concatenate([first.evaluations, second.evaluations])
    behind = 1 + _shortfalls(first, second)
    cost = evaluations * np.repeat([1.0, allowance], [len(first.success), len(second.success)])
    places = np.where(success, cost, cost.max() + behind)
    return places[: len(first.success)], places[len(first.success) :]


def _shortfalls(first: Sample, second: Sample) -> Integers:
    """Return the order of the misses. Where budgets differ, the targets tell how far each got within the
    smaller one.
    """
    if first.budget != second.budget and first.has_target:
        reached_at = np.concatenate([first.read_milestones(), second.read_milestones()])
        return np.sum((reached_at == 0) | (reached_at > min(first.budget, second.budget)), axis=1)
    outcomes = np.concatenate([np.column_stack([s.violation, s.gap]) for s in (first, second)])
    return np.unique(outcomes, axis=0, return_inverse=True)[1].ravel()


def _successes(first: Sample, second: Sample) -> list[Flags]:
    """Return each sample's successes within the smaller of the two budgets, since only those are comparable."""
    return [s.success & (s.evaluations <= min(first.budget, second.budget)) for s in (first, second)]
