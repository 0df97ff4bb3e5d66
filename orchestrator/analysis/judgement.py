"""Decides for a report which configurations are best, on each problem and over all of them.

A *configuration* is an optimizer with a setting of its options. Each is compared with a reference: the
baseline, or else the best one. All the tests are corrected together by Holm's method. The best is picked by
the very data that test it, so then the correction also counts every pair that was not tested.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from enum import StrEnum

import numpy as np
import scipy  # which imports its slow module `stats` only on first use

from orchestrator.analysis.comparison import LEVEL, Effect, Pair, holm
from orchestrator.analysis.ranking import places_of
from orchestrator.analysis.samples import Sample, by_problem_and_dim, percentile_interval
from orchestrator.grouping import codes_of


class Verdict(StrEnum):
    """How a configuration compares with its reference."""

    BETTER = "better"
    WORSE = "worse"
    UNCLEAR = "no clear difference"
    RELIABLE = "more reliable, but slower"
    QUICK = "faster, but less reliable"
    OFTEN_AHEAD = "mostly ahead, but worse on average"
    OFTEN_BEHIND = "mostly behind, but better on average"


@dataclass(frozen=True)
class Comparison:
    """The verdict on one configuration on one problem and dimension."""

    pair: Pair  # its second is the reference
    verdict: Verdict
    p: float  # corrected; the lesser of its tests'


@dataclass(frozen=True)
class Standing:
    """A configuration over all its problems and dimensions."""

    configuration: str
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
        """The geometric mean of the ERT ratios, over the problems on which both have a success."""
        if not (pairs := self.solved_by_both):
            return Effect()
        value = float(scipy.stats.gmean([pair.first.ert / pair.second.ert for pair in pairs]))
        if any(math.isnan(pair.ert_ratio.low) for pair in pairs):
            return Effect(value)
        with np.errstate(divide="ignore", invalid="ignore"):
            return Effect(
                value, *np.exp(percentile_interval(np.log([pair.resampled_ratio for pair in pairs]).mean(0)))
            )

    @property
    def wins(self) -> float:
        """The mean probability that a trial beats one of the reference's."""
        return float(np.mean([pair.ranked[0] for pair in self.pairs])) if self.pairs else math.nan


@dataclass(frozen=True)
class RankedField:
    """All the configurations that were ranked, of which perhaps only some are tested."""

    places: dict[str, float]  # the mean places of those, with the best first
    size: int
    possible_tests: int


@dataclass(frozen=True)
class Judgement:
    """All the rankings and verdicts of a report."""

    groups: dict[tuple[str, int], list[Sample]]  # by problem and dimension, the best first
    comparisons: list[Comparison]
    standings: list[Standing]  # the best first
    reference: str  # the name of what the standings are compared with
    references: set[str]  # the configurations that this stands for
    field_size: int  # the number of configurations that were ranked


def judge(
    samples: list[Sample],
    baseline: str | None = None,
    field: RankedField | None = None,
    matches: Mapping[str, str] | None = None,
) -> Judgement:
    """Compare the samples' configurations. They may be a shortlist from a larger `field`.

    With `matches`, each configuration is compared with the one that it maps to, and `baseline` names those together.
    """
    groups = {key: sorted(group, key=_merit) for key, group in by_problem_and_dim(samples).items()}
    field = field or _field_of(list(groups.values()))
    by_configuration = defaultdict(list)
    for sample in samples:
        by_configuration[sample.configuration].append(sample)
    configurations = [configuration for configuration in field.places if configuration in by_configuration]
    reference = baseline or configurations[0]
    references = matches or dict.fromkeys(configurations, reference)
    pairs = [
        pair
        for group in groups.values()
        for pair in _pairs(
            group, references if baseline else dict.fromkeys(configurations, group[0].configuration)
        )
    ]
    overall = _pairs_by_configuration(list(groups.values()), references, pairs)
    p = _corrected_p_values(groups, pairs, overall, 0 if baseline else field.possible_tests)

    comparisons = [
        _compared(pair, p.get((id(pair), "rank"), 1), p.get((id(pair), "rate"), 1)) for pair in pairs
    ]
    on_the_only_problem = {c.pair.first.configuration: (c.verdict, c.p) for c in comparisons}
    standings = []
    for configuration in configurations:
        own = overall.get(configuration, [])
        verdict: Verdict | None = None
        corrected = math.nan
        if own and len(groups) == 1:
            verdict, corrected = on_the_only_problem[configuration]
        elif own:
            corrected = p[configuration]
            verdict = _overall_verdict(own, corrected)
        standings.append(
            Standing(
                configuration,
                by_configuration[configuration],
                field.places[configuration],
                own,
                verdict,
                corrected,
            )
        )
    return Judgement(groups, comparisons, standings, reference, set(references.values()), field.size)


def leaders(group: list[Sample]) -> list[str]:
    """Return the configurations that share the first place on one problem, whose samples have the best first."""
    return [sample.configuration for sample in group if _merit(sample) == _merit(group[0])]


def has_enough_trials(group: list[Sample]) -> bool:
    """Return whether any outcome could make a test on this problem significant. If not, it would only weaken
    the others.
    """
    return _can_be_significant([len(sample.success) for sample in group])


def possible_tests(groups: Sequence[tuple[Collection[int], bool]], configurations: int) -> int:
    """Count the tests of all pairs of configurations, given each problem's sample sizes and whether it has a target."""
    count = math.comb(configurations, 2) if len(groups) > 1 else 0
    for sizes, has_target in groups:
        if _can_be_significant(sizes):
            count += math.comb(len(sizes), 2) * (2 if has_target else 1)
    return count


def _can_be_significant(sizes: Collection[int]) -> bool:
    *_, fewer, most = sorted([0, *sizes])
    fewer = min(fewer, 9)  # so many are always enough
    return 2 / math.comb(fewer + most, fewer) < LEVEL


def _field_of(groups: list[list[Sample]]) -> RankedField:
    samples = [sample for group in groups for sample in group]
    configurations = list(dict.fromkeys(sample.configuration for sample in samples))
    places = places_of(
        np.repeat(np.arange(len(groups)), list(map(len, groups))),
        codes_of(sample.configuration for sample in samples),
        np.array(list(map(_merit, samples)), float),
    )
    sizes = [([len(s.success) for s in group], any(s.has_target for s in group)) for group in groups]
    mean_places = {configurations[code]: float(places.mean[code]) for code in places.order}
    return RankedField(mean_places, len(configurations), possible_tests(sizes, len(configurations)))


def _pairs_by_configuration(
    groups: list[list[Sample]], references: Mapping[str, str], known: list[Pair]
) -> dict[str, list[Pair]]:
    """Return each configuration's pairs with its reference. The `known` ones are reused, since they cache
    their tests.
    """
    by_samples = {(id(pair.first), id(pair.second)): pair for pair in known}
    found = defaultdict(list)
    for pair in (pair for group in groups for pair in _pairs(group, references)):
        found[pair.first.configuration].append(by_samples.get((id(pair.first), id(pair.second)), pair))
    return found


def _corrected_p_values(
    groups: dict[tuple[str, int], list[Sample]],
    pairs: list[Pair],
    overall: dict[str, list[Pair]],
    family: int,
) -> dict[object, float]:
    """Return Holm's p-values: by a pair's id and "rank" or "rate", and over all problems by the configuration."""
    is_testable = {key: has_enough_trials(group) for key, group in groups.items()}
    testable = [pair for pair in pairs if is_testable[pair.first.problem, pair.first.dim]]
    tests: dict[object, float] = {(id(pair), "rank"): pair.ranked[1] for pair in testable}
    tests |= {(id(pair), "rate"): pair.rated[1] for pair in testable if pair.first.has_target}
    if len(groups) > 1:
        tests |= {configuration: _stratified_p(own) for configuration, own in overall.items()}
    return dict(zip(tests, holm(list(tests.values()), family), strict=True))


def _overall_verdict(pairs: list[Pair], p: float) -> Verdict:
    wins = np.mean([pair.ranked[0] for pair in pairs]) - 0.5
    return _verdict(np.sign(wins) if p < LEVEL else 0, 0, np.sign(sum(map(_lead, pairs))))


def _merit(sample: Sample) -> tuple[float, float, float]:
    """Return a sort key, where lower is better: the ERT, and without a success the median best value and
    violation.
    """
    return (
        (sample.ert, 0, 0)
        if sample.success.any()
        else (sample.ert, sample.median_gap, sample.median_violation)
    )


def _lead(pair: Pair) -> int:
    """Return 1 if the first sample has the better merit, -1 if the second has, and 0 in a tie."""
    return (_merit(pair.first) < _merit(pair.second)) - (_merit(pair.first) > _merit(pair.second))


def _pairs(group: list[Sample], references: Mapping[str, str]) -> list[Pair]:
    by_configuration = {sample.configuration: sample for sample in group}
    seconds = (by_configuration.get(references.get(sample.configuration, "")) for sample in group)
    return [Pair(a, b) for a, b in zip(group, seconds, strict=True) if b is not None and a is not b]


def _stratified_p(pairs: list[Pair]) -> float:
    """Return the p-value of van Elteren's test, which sums Mann–Whitney's over the problems, with a
    continuity correction.
    """
    variance = sum(pair.rank_variance for pair in pairs)
    step = max(1 / (len(pair.first.success) * len(pair.second.success)) for pair in pairs)
    excess = abs(sum(pair.ranked[0] - 0.5 for pair in pairs)) - step / 2
    return (
        float(2 * scipy.stats.norm.sf(excess / math.sqrt(variance))) if excess > 0 and variance > 0 else 1.0
    )


def _compared(pair: Pair, rank_p: float, rate_p: float) -> Comparison:
    by_rank = np.sign(pair.ranked[0] - 0.5) if rank_p < LEVEL else 0
    by_rate = np.sign(pair.rated[0]) if rate_p < LEVEL else 0
    return Comparison(pair, _verdict(by_rank, by_rate, _lead(pair)), min(rank_p, rate_p))


def _verdict(by_rank: int, by_rate: int, on_average: int) -> Verdict:
    """Combine three signs, each 1 for the configuration and -1 against it. The first two are 0 unless
    significant.
    """
    if by_rate and -by_rate in (by_rank, on_average):
        return Verdict.RELIABLE if by_rate > 0 else Verdict.QUICK
    if by_rank and on_average == -by_rank:
        return Verdict.OFTEN_AHEAD if by_rank > 0 else Verdict.OFTEN_BEHIND
    return {1: Verdict.BETTER, -1: Verdict.WORSE, 0: Verdict.UNCLEAR}[by_rank or by_rate]
