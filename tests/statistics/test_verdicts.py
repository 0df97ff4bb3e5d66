import itertools
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from support import invented, planned, samples_in

from orchestrator.analysis.comparison import Pair, rank_test
from orchestrator.analysis.judgement import Verdict, judge
from orchestrator.report.answer import sentences


def cells_of(trials, variants=2, dims=(10,), **flags):
    options = {"alpha": [k / 100 for k in range(1, variants + 1)]}
    return planned(problem=["onemax"], dim=list(dims), trials=trials, **(flags or {"options": options})).cells


def beside_the_first(*results):
    samples = samples_in(list(results))
    (comparison,) = judge(samples, samples[0].configuration).comparisons
    return comparison


def sometimes(cell, successes, evaluations):
    success = np.arange(cell.trials) < successes
    return invented(cell, np.where(success, evaluations + np.arange(cell.trials), cell.budget), success)


def test_twenty_of_twenty_beats_six_of_twenty_also_among_many_comparisons():
    cells = cells_of(20, 10, (10, 20, 30, 40))
    results = [sometimes(cell, 20, 1000) for cell in cells]
    results[3] = sometimes(cells[3], 6, 995)
    clear = [c for c in judge(samples_in(results)).comparisons if c.verdict != Verdict.UNCLEAR]
    assert [(c.pair.first.cells[0].cell, c.verdict) for c in clear] == [(cells[3], Verdict.WORSE)]


def test_a_trade_between_speed_and_reliability_is_named():
    steady, flaky = cells_of(100)
    assert beside_the_first(sometimes(steady, 100, 900), sometimes(flaky, 80, 100)).verdict == Verdict.QUICK
    assert (
        beside_the_first(sometimes(flaky, 80, 100), sometimes(steady, 100, 900)).verdict == Verdict.RELIABLE
    )


def test_a_lead_in_most_trials_does_not_hide_a_costly_miss():
    steady, flaky = cells_of(30)
    assert (
        beside_the_first(sometimes(steady, 30, 900), sometimes(flaky, 29, 100)).verdict == Verdict.OFTEN_AHEAD
    )


def test_with_two_budgets_misses_rank_by_the_targets_within_the_smaller():
    def missing(cell, *reached_at):
        return replace(invented(cell, success=False), read_milestones=lambda: np.tile(reached_at, (30, 1)))

    short, long = cells_of(30, budget=[100, 1000])
    assert Pair(*samples_in([missing(short, 5, 0, 0), missing(long, 9, 500, 900)])).ranked[0] == 0.5
    assert Pair(*samples_in([missing(short, 5, 0, 0), missing(long, 9, 90, 900)])).ranked[0] == 0


def test_without_a_feasible_point_the_smaller_violation_is_better():
    far, near = (
        replace(invented(cell, best_f=np.inf), violation=least + np.arange(10) / 100)
        for cell, least in zip(cells_of(10), (2, 1), strict=True)
    )
    assert beside_the_first(far, near).verdict == Verdict.BETTER


def test_a_greater_budget_is_no_merit():
    short, long = cells_of(30, budget=[100, 1000])
    comparison = beside_the_first(invented(short, 100, False), invented(long, 500))
    assert (comparison.verdict, comparison.p) == (Verdict.UNCLEAR, 1)


def test_without_successes_the_best_values_decide():
    first, second = cells_of(20)
    comparison = beside_the_first(invented(first, best_f=50), invented(second, best_f=np.arange(20)))
    value, low, high = comparison.pair.gap_difference
    assert comparison.verdict == Verdict.BETTER and low < value == 9.5 - 50 < high < 0


def test_small_leads_on_many_problems_add_up():
    cells = cells_of(2, 3, range(10, 40))
    rng = np.random.default_rng(0)
    factors = dict(zip((0.01, 0.02, 0.03), (2, 1, 1), strict=True))
    results = [
        invented(c, 100 * c.dim * factors[c.options["alpha"]] * rng.lognormal(0, 0.3, 2)) for c in cells
    ]
    judgement = judge(samples_in(results))
    _, second, last = judgement.standings
    assert {comparison.verdict for comparison in judgement.comparisons} == {Verdict.UNCLEAR}
    assert (second.verdict, last.verdict, last.configuration) == (
        Verdict.UNCLEAR,
        Verdict.WORSE,
        "alpha=0.01",
    )
    assert 1.6 < last.ert_ratio.low < last.ert_ratio.value < last.ert_ratio.high < 2.4


@pytest.mark.parametrize(
    ("variants", "dims", "trials", "rate", "baseline"),
    [
        (2, [10], 20, 1, None),
        (2, [10], 20, 0.6, None),
        (4, [10, 20], 10, 0.7, None),
        (3, [10, 20], 8, 0, "alpha=0.01"),
    ],
)
def test_without_a_difference_at_most_one_page_in_twenty_has_a_verdict(
    variants, dims, trials, rate, baseline
):
    cells, rng, pages = cells_of(trials, variants, dims), np.random.default_rng(0), 150

    def drawn(cell):
        success = rng.random(trials) < rate
        evaluations = np.where(success, rng.lognormal(7, 0.5, trials), cell.budget)
        return invented(cell, evaluations, success, ~success * rng.random(trials))

    judgements = (judge(samples_in(list(map(drawn, cells))), baseline) for _ in range(pages))
    false = sum(
        any(found.verdict not in (None, Verdict.UNCLEAR) for found in (*j.comparisons, *j.standings))
        for j in judgements
    )
    assert stats.binomtest(false, pages, 0.05, "greater").pvalue > 0.05


def test_the_intervals_of_effects_cover_the_truth():
    cells, rng, covered = (
        cells_of(40, budget=[3000], options={"alpha": [0.1, 0.2]}),
        np.random.default_rng(0),
        [],
    )
    for _ in range(200):
        pair = Pair(
            *samples_in(
                [sometimes(c, rng.binomial(40, rate), 980) for c, rate in zip(cells, (0.5, 0.8), strict=True)]
            )
        )
        truths = ((1000 + 3000) / (1000 + 3000 / 4), pair.ert_ratio), (-0.3, pair.rate_difference)
        covered.append([effect.low <= truth <= effect.high for truth, effect in truths])
    assert all(0.9 <= share <= 0.99 for share in np.mean(covered, axis=0))


def test_a_rank_test_counts_rankings_only_where_they_are_few():
    few, many = np.array([0.5, 1.5, 4.5]), np.arange(10_000.0)
    sums = [sum(ranks) for ranks in itertools.combinations(range(8), 3)]
    assert rank_test(few, many[:5], "less")[1] == pytest.approx(np.mean(np.array(sums) <= 1 + 3 + 7))
    assert (
        rank_test(few, many, "less")[1]
        == stats.mannwhitneyu(few, many, alternative="less", method="asymptotic").pvalue
    )


def test_an_interval_that_excludes_one_is_explained_if_the_tests_do_not_confirm_it():
    steady, erratic = cells_of(20)
    usual = 1000 + np.arange(20)
    rarely_slow = np.where(np.arange(20) % 4 == 0, 5000, usual - 2)
    judgement = judge(samples_in([invented(steady, usual), invented(erratic, rarely_slow)]))
    assert "More trials may settle it" in " ".join(sentences(judgement, None))
    judgement = judge(samples_in([invented(steady, usual), invented(erratic, usual[::-1])]))
    assert "More trials" not in " ".join(sentences(judgement, None))
