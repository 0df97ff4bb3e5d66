"""Which variants are best: on each problem, and over all of them.

Each variant is compared with a reference: the baseline, or else the best. All the tests are corrected
together by Holm's method. The best is picked by the very data that test it, so then the correction also
counts every pair that was not tested.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
from scipy import stats

from orchestrator.analysis.comparison import LEVEL, Effect, Pair, holm
from orchestrator.analysis.samples import Sample, by_problem_and_dim, middle_95


class Verdict(StrEnum):
    """On a variant, beside its reference."""

    BETTER = "better"
    WORSE = "worse"
    UNCLEAR = "no clear difference"
    RELIABLE = "more reliable, but slower"
    QUICK = "faster, but less reliable"
    OFTEN_AHEAD = "mostly ahead, but worse on average"
    OFTEN_BEHIND = "mostly behind, but better on average"


@dataclass(frozen=True)
class Comparison:
    pair: Pair  # its second is the reference
    verdict: Verdict
    p: float  # corrected; the lesser of its tests'


@dataclass(frozen=True)
class Standing:
    """A variant over all its problems and dimensions."""

    variant: str
    samples: list[Sample]
    mean_place: float
    pairs: list[Pair]  # with the reference; none for the reference itself
    verdict: Verdict | None
    p: float

    @property
    def solved_by_both(self) -> list[Pair]:
        return [pair for pair in self.pairs if pair.first.success.any() and pair.second.success.any()]

    @property
    def ert_ratio(self) -> Effect:
        """The geometric mean, where both have a success."""
        if not (pairs := self.solved_by_both):
            return Effect()
        value = float(stats.gmean([pair.first.ert / pair.second.ert for pair in pairs]))
        if any(math.isnan(pair.ert_ratio.low) for pair in pairs):
            return Effect(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            return Effect(value, *np.exp(middle_95(np.log([pair.resampled_ratio for pair in pairs]).mean(0))))

    @property
    def wins(self) -> float:
        return float(np.mean([pair.ranked[0] for pair in self.pairs])) if self.pairs else math.nan


@dataclass(frozen=True)
class Judgement:
    groups: dict[tuple[str, int], list[Sample]]  # by problem and dimension, the best first
    comparisons: list[Comparison]
    standings: list[Standing]  # the best first
    reference: str  # of the standings


def judge(samples: list[Sample], baseline: str | None = None) -> Judgement:
    groups = {key: sorted(group, key=_merit) for key, group in by_problem_and_dim(samples).items()}
    places = _mean_places(list(groups.values()))
    reference = baseline or next(iter(places))
    pairs = [pair for group in groups.values() for pair in _pairs(group, baseline or group[0].variant)]
    overall: dict[str, list[Pair]] = {variant: [] for variant in places}
    known = {(id(pair.first), id(pair.second)): pair for pair in pairs}
    for pair in (pair for group in groups.values() for pair in _pairs(group, reference)):
        overall[pair.first.variant].append(known.get((id(pair.first), id(pair.second)), pair))

    testable = [pair for pair in pairs if has_enough_trials(groups[pair.first.problem, pair.first.dim])]
    tests: dict[object, float] = {(id(pair), "rank"): pair.ranked[1] for pair in testable}
    tests |= {(id(pair), "rate"): pair.rated[1] for pair in testable if pair.first.has_target}
    tests |= {variant: _stratified_p(own) for variant, own in overall.items() if own and len(groups) > 1}
    possible = sum(
        math.comb(len(group), 2) * (1 + any(sample.has_target for sample in group))
        for group in filter(has_enough_trials, groups.values())
    )
    possible += math.comb(len(places), 2) * (len(groups) > 1)
    p = dict(zip(tests, holm(list(tests.values()), 0 if baseline else possible), strict=True))

    comparisons = [
        _compared(pair, p.get((id(pair), "rank"), 1), p.get((id(pair), "rate"), 1)) for pair in pairs
    ]
    alone = {c.pair.first.variant: (c.verdict, c.p) for c in comparisons}
    standings = []
    for variant, own in overall.items():
        verdict, corrected = None, math.nan
        if own and len(groups) == 1:
            verdict, corrected = alone[variant]
        elif own:
            wins = np.mean([pair.ranked[0] for pair in own]) - 0.5
            lead = sum(_lead(pair) for pair in own)
            verdict, corrected = _verdict(np.sign(wins) * (p[variant] < LEVEL), 0, np.sign(lead)), p[variant]
        own_samples = [sample for sample in samples if sample.variant == variant]
        standings.append(Standing(variant, own_samples, places[variant], own, verdict, corrected))
    return Judgement(groups, comparisons, standings, reference)


def has_enough_trials(group: list[Sample]) -> bool:
    """A test that no outcome could make significant would only weaken the others."""
    *_, fewer, most = sorted([0, *(len(sample.success) for sample in group)])
    return 2 / math.comb(min(fewer, 9) + most, min(fewer, 9)) < LEVEL


def _merit(sample: Sample) -> tuple[float, float, float]:
    """Lower is better: the ERT, and where there is no success the median best value and violation."""
    return (
        (sample.ert, 0, 0)
        if sample.success.any()
        else (sample.ert, sample.median_gap, sample.median_violation)
    )


def _lead(pair: Pair) -> int:
    return (_merit(pair.first) < _merit(pair.second)) - (_merit(pair.first) > _merit(pair.second))


def _mean_places(groups: list[list[Sample]]) -> dict[str, float]:
    """The best first. Where only some variants ran, their places are spread over the same range."""
    shares, count = defaultdict(list), len({sample.variant for group in groups for sample in group})
    log_costs: dict[str, float] = defaultdict(float)  # they settle ties
    for group in groups:
        levels = np.unique(list(map(_merit, group)), axis=0, return_inverse=True)[1].ravel()
        for sample, place in zip(group, stats.rankdata(levels), strict=True):
            shares[sample.variant].append((place - 0.5) / len(group))
            log_costs[sample.variant] += math.log(sample.ert / group[0].ert) if group[0].success.any() else 0
    places = {variant: 0.5 + count * float(np.mean(own)) for variant, own in shares.items()}
    return dict(sorted(places.items(), key=lambda item: (round(item[1], 9), log_costs[item[0]])))


def _pairs(group: list[Sample], reference: str) -> list[Pair]:
    return [Pair(a, b) for b in group if b.variant == reference for a in group if a is not b]


def _stratified_p(pairs: list[Pair]) -> float:
    """Van Elteren's test: Mann–Whitney's within each problem, summed. It is corrected for continuity."""
    variance = sum(pair.rank_variance for pair in pairs)
    step = max(1 / (len(pair.first.success) * len(pair.second.success)) for pair in pairs)
    excess = abs(sum(pair.ranked[0] - 0.5 for pair in pairs)) - step / 2
    return float(2 * stats.norm.sf(excess / math.sqrt(variance))) if excess > 0 and variance > 0 else 1.0


def _compared(pair: Pair, rank_p: float, rate_p: float) -> Comparison:
    by_rank = np.sign(pair.ranked[0] - 0.5) if rank_p < LEVEL else 0
    by_rate = np.sign(pair.rated[0]) if rate_p < LEVEL else 0
    return Comparison(pair, _verdict(by_rank, by_rate, _lead(pair)), min(rank_p, rate_p))


def _verdict(by_rank: int, by_rate: int, on_average: int) -> Verdict:
    """Each is 1 if it speaks for the variant and -1 if against. The first two are 0 unless they are significant."""
    if by_rate and -by_rate in (by_rank, on_average):
        return Verdict.RELIABLE if by_rate > 0 else Verdict.QUICK
    if by_rank and on_average == -by_rank:
        return Verdict.OFTEN_AHEAD if by_rank > 0 else Verdict.OFTEN_BEHIND
    return {1: Verdict.BETTER, -1: Verdict.WORSE, 0: Verdict.UNCLEAR}[by_rank or by_rate]
