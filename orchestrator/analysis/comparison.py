"""Which of two variants is better, with misses counted.

Dropping the misses would reward a variant for failing on the hard seeds. So trials are ranked: a
success by its evaluations, and behind every success the misses, by their best value.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from optimizer.arrays import Floats
from orchestrator.analysis.samples import Sample, by_problem_and_dim

LEVEL = 0.05
MOST_IN_PAIRS = 8  # of more variants, each is compared with the first only


@dataclass(frozen=True)
class Comparison:
    first: Sample
    second: Sample
    wins: float  # the chance that a trial of the first beats one of the second; a tie counts half
    p: float  # two-sided, and corrected together with the other comparisons


def holm(p_values: Sequence[float]) -> list[float]:
    """Holm's correction, which bounds the chance of any false finding."""
    order = np.argsort(p_values)
    corrected = np.empty(len(order))
    corrected[order] = np.maximum.accumulate(np.sort(p_values) * np.arange(len(order), 0, -1))
    return np.minimum(corrected, 1).tolist()


def rank_test(first: Floats, second: Floats, alternative: str) -> tuple[float, float]:
    """Mann–Whitney: the chance that a value of the first is the lower one, and the p-value."""
    if np.all(np.concatenate([first, second]) == first[0]):
        return 0.5, 1.0 if alternative == "two-sided" else 0.5
    test = stats.mannwhitneyu(first, second, alternative=alternative)
    return 1 - float(test.statistic) / (len(first) * len(second)), float(test.pvalue)


def scores(first: Sample, second: Sample, allowance: float = 1.0) -> tuple[Floats, Floats]:
    """Each trial's place, lower being better. The second's evaluations count `allowance` times."""
    success = np.concatenate([first.success, second.success])
    evaluations = np.concatenate([first.evaluations, second.evaluations])
    behind = stats.rankdata(np.concatenate([first.gap, second.gap]))
    if first.budget != second.budget and first.has_target:
        # Only what both could do within the smaller budget is comparable.
        success &= evaluations <= min(first.budget, second.budget)
        behind[:] = 1
    cost = evaluations * np.repeat([1.0, allowance], [len(first.success), len(second.success)])
    places = np.where(success, cost, cost.max() + behind)
    return places[: len(first.success)], places[len(first.success) :]


def compare_all(samples: list[Sample]) -> list[Comparison]:
    pairs: list[tuple[Sample, Sample]] = []
    for group in by_problem_and_dim(samples).values():
        against_first = [(group[0], other) for other in group[1:]]
        pairs += itertools.combinations(group, 2) if len(group) <= MOST_IN_PAIRS else against_first
    tests = [rank_test(*scores(first, second), "two-sided") for first, second in pairs]
    corrected = holm([p for _, p in tests])
    return [Comparison(*pair, wins, p) for pair, (wins, _), p in zip(pairs, tests, corrected, strict=True)]


def standings(samples: list[Sample]) -> list[str]:
    """The variants, best first, by their mean rank in ERT and then in the median best value."""
    places = defaultdict(list)
    for group in by_problem_and_dim(samples).values():
        for place, sample in enumerate(sorted(group, key=lambda s: (s.ert, np.median(s.gap)))):
            places[sample.variant].append((place + 0.5) / len(group))
    return sorted(places, key=lambda variant: np.mean(places[variant]))
