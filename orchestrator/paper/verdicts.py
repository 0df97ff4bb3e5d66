"""A statistical test for each kind of claim that the paper makes. `claims` applies them.

A claim about a function is tested on all its dimensions together, and no single dimension may
clearly contradict it. The tests of one claim are corrected together, by Holm's method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import stats

from optimizer.errors import first_few
from orchestrator.analysis.comparison import LEVEL, holm, rank_test, scores
from orchestrator.analysis.samples import Sample
from orchestrator.report.text import p_value

SamplePair = tuple[Sample, Sample]


@dataclass(frozen=True)
class ClaimResult:
    holds: bool
    evidence: str


NO_RESULTS = ClaimResult(False, "There are no results to decide it.")


def paired(first: list[Sample], second: list[Sample]) -> dict[str, list[SamplePair]]:
    """Return by problem the two samples at each dimension that both have."""
    others = {(sample.problem, sample.dim): sample for sample in second}
    pairs: dict[str, list[SamplePair]] = {}
    for sample in first:
        if other := others.get((sample.problem, sample.dim)):
            pairs.setdefault(sample.problem, []).append((sample, other))
    return pairs


def _combined(p_values: list[float]) -> float:
    """Combine the p-values of one-sided tests by Stouffer's method."""
    return float(stats.combine_pvalues(np.clip(p_values, 1e-15, 1 - 1e-15), "stouffer").pvalue)


def _p(p: float) -> str:
    return f"p {p_value(p)}" if p < 0.001 else f"p = {p_value(p)}"


def _ratio(pairs: list[SamplePair], cost: Callable[[Sample], float] = lambda sample: sample.ert) -> float:
    """Return the geometric mean of the first's cost over the second's, over the dimensions."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return float(np.exp(np.mean([np.log(cost(first)) - np.log(cost(second)) for first, second in pairs])))


def needs_less(first: list[Sample], *rivals: list[Sample], allowance: float = 1.0) -> ClaimResult:
    """Test that on every function the first needs fewer evaluations than `allowance` times those of each rival."""
    groups = [(problem, pairs) for rival in rivals for problem, pairs in paired(first, rival).items()]
    if not groups:
        return NO_RESULTS
    pairs = [pair for _, group in groups for pair in group]
    supports = [
        _combined([rank_test(*scores(*pair, allowance), "less")[1] for pair in group]) for _, group in groups
    ]
    corrected = holm(supports + [rank_test(*scores(*pair, allowance), "greater")[1] for pair in pairs])
    supports = corrected[: len(groups)]
    objections = corrected[len(groups) :]

    def against(sample: Sample) -> str:
        return f" against {sample.configuration}" if len(rivals) > 1 else ""

    ratios = ", ".join(f"{problem}{against(group[0][1])} {_ratio(group):.2f}" for problem, group in groups)
    unsupported = [
        problem + against(group[0][1])
        for (problem, group), p in zip(groups, supports, strict=True)
        if p >= LEVEL
    ]
    reversals = [
        f"{b.problem} at N = {b.dim}{against(b)}"
        for (_, b), p in zip(pairs, objections, strict=True)
        if p < LEVEL
    ]
    evidence = f"Ratio of ERT: {ratios}. Weakest support: {_p(max(supports))}."
    if unsupported:
        evidence += f" Not shown on {', '.join(unsupported)}."
    if reversals:
        evidence += f" Contradicted on {', '.join(reversals)}."
    return ClaimResult(not unsupported and not reversals, evidence)


def among_the_best(first: list[Sample], *rivals: list[Sample], places: int) -> ClaimResult:
    """Test that on every function fewer than `places` rivals are clearly better than the first."""
    groups = [(problem, pairs) for rival in rivals for problem, pairs in paired(first, rival).items()]
    if not groups:
        return NO_RESULTS
    behind = holm(
        [_combined([rank_test(*scores(*pair), "greater")[1] for pair in group]) for _, group in groups]
    )
    texts = []
    holds = True
    for problem in dict(groups):
        here = [(group, p) for (name, group), p in zip(groups, behind, strict=True) if name == problem]
        better = [group[0][1].configuration for group, p in here if p < LEVEL]
        strongest, p = max(here, key=lambda test: _ratio(test[0]))
        against = f"ratio of ERT to {strongest[0][1].configuration} {_ratio(strongest):.2f}, {_p(p)}"
        texts.append(f"on {problem}, {' and '.join(better) or 'none'} ({against})")
        holds &= len(better) < places
    return ClaimResult(holds, f"Clearly better rivals: {'; '.join(texts)}.")


def wider_gap(first: list[Sample], second: list[Sample], on: str, than: str) -> ClaimResult:
    """Test that the second's cost over the first's, from the same seed, is greater on one function than on
    another.
    """
    pairs = paired(first, second)
    matched = [(a, b) for a in pairs.get(on, []) for b in pairs.get(than, []) if a[0].dim == b[0].dim]
    if not matched:
        return NO_RESULTS

    def gaps(pair: SamplePair) -> np.ndarray:
        costs = [np.where(sample.success, sample.evaluations, sample.budget) for sample in pair]
        count = min(map(len, costs))
        return costs[1][:count] / costs[0][:count]

    support = _combined([rank_test(gaps(a), gaps(b), "greater")[1] for a, b in matched])
    support, *objections = holm([support, *(rank_test(gaps(a), gaps(b), "less")[1] for a, b in matched)])
    evidence = (
        f"The gap in ERT is {1 / _ratio(pairs[on]):.2f}× on {on} and {1 / _ratio(pairs[than]):.2f}× on {than}"
    )
    return ClaimResult(support < LEVEL <= min(objections), f"{evidence}; {_p(support)}.")


def similar_cost(*contrasts: tuple[list[Sample], list[Sample]], within: float) -> ClaimResult:
    """Test that on every function the successful trials of each side need less than `within` times the other's."""
    groups = [
        solved
        for first, second in contrasts
        for pairs in paired(first, second).values()
        if (solved := [pair for pair in pairs if all(sample.success.any() for sample in pair)])
    ]
    if not groups:
        return NO_RESULTS

    def below(a: Sample, b: Sample) -> float:
        costs = [sample.evaluations[sample.success].astype(float) for sample in (a, b)]
        return rank_test(costs[0], costs[1] * within, "less")[1]

    both_ways = [
        max(_combined([below(a, b) for a, b in g]), _combined([below(b, a) for a, b in g])) for g in groups
    ]
    weakest = max(holm(both_ways))
    ratios = [_ratio(group, lambda sample: sample.cost_quartiles[1]) for group in groups]
    evidence = (
        f"Ratios of medians, by function and method, lie between {min(ratios):.2f} and {max(ratios):.2f}."
    )
    return ClaimResult(weakest < LEVEL, f"{evidence} Weakest support for equivalence: {_p(weakest)}.")


def _misses(samples: list[Sample]) -> tuple[int, int]:
    return sum(int((~s.success).sum()) for s in samples), sum(len(s.success) for s in samples)


def _miss_tests(first: list[Sample], second: list[Sample]) -> dict[str, tuple[str, float]]:
    """Return by function the counts of misses as text, and Fisher's p-value that the first misses more often."""
    texts = {}
    p_values = []
    for problem, pairs in paired(first, second).items():
        (a, of_a), (b, of_b) = (_misses(list(side)) for side in zip(*pairs, strict=True))
        texts[problem] = f"{problem} {a}/{of_a} against {b}/{of_b}"
        p_values.append(float(stats.fisher_exact([[a, of_a - a], [b, of_b - b]], "greater").pvalue))
    return {problem: (texts[problem], p) for problem, p in zip(texts, holm(p_values), strict=True)}


def _counts(tests: dict[str, tuple[str, float]]) -> str:
    return "Misses: " + "; ".join(f"{text} ({_p(p)})" for text, p in tests.values()) + "."


def misses_more(first: list[Sample], second: list[Sample], on: tuple[str, ...]) -> ClaimResult:
    """Test that the first misses its target more often than the second, on each of these functions."""
    tests = _miss_tests([sample for sample in first if sample.problem in on], second)
    return ClaimResult(all(p < LEVEL for _, p in tests.values()), _counts(tests)) if tests else NO_RESULTS


def misses_no_more(first: list[Sample], second: list[Sample]) -> ClaimResult:
    """Check that on no function the first misses significantly more often than the second."""
    tests = _miss_tests(first, second)
    worse = {problem: test for problem, test in tests.items() if test[1] < LEVEL}
    return ClaimResult(not worse, _counts(worse or tests)) if tests else NO_RESULTS


def sometimes_misses(samples: list[Sample], on: tuple[str, ...]) -> ClaimResult:
    """Check that each of these functions has a miss. One proves it, so there is no test; the intervals hold
    jointly.
    """
    counts = {problem: _misses([s for s in samples if s.problem == problem]) for problem in on}
    if not all(trials for _, trials in counts.values()):
        return NO_RESULTS
    texts = [f"{problem} {_rate(*count, LEVEL / len(on))}" for problem, count in counts.items()]
    return ClaimResult(all(missed for missed, _ in counts.values()), f"Misses: {'; '.join(texts)}.")


def never_misses(*methods: list[Sample]) -> ClaimResult:
    """Check that no trial has missed. One miss refutes that, so there is no test."""
    samples = [sample for method in methods for sample in method]
    if not samples:
        return NO_RESULTS
    missed = [
        f"{s.configuration} on {s.problem} at N = {s.dim} ({_misses([s])[0]})"
        for s in samples
        if not s.success.all()
    ]
    where = f" They are of {first_few(missed, 6)}." if missed else ""
    return ClaimResult(not missed, f"Misses: {_rate(*_misses(samples), LEVEL)}.{where}")


def _rate(count: int, trials: int, level: float) -> str:
    low, high = stats.binomtest(count, trials).proportion_ci(1 - level)
    return f"{count}/{trials} (a rate of {low:.2%} to {high:.2%})"
