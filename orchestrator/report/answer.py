"""The sentences and tables that a report opens with: what was run, and which configurations are best and where.

They put an `analysis.judgement.Judgement` into words. `sweep_page` arranges them.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from orchestrator.analysis.comparison import LEVEL
from orchestrator.analysis.judgement import Judgement, Standing, Verdict, has_enough_trials, leaders
from orchestrator.analysis.samples import Sample
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.column import Column, decode, show
from orchestrator.plan.labels import listed, value_order
from orchestrator.report.text import (
    Table,
    counted,
    group_name,
    interval,
    number,
    p_value,
    share,
    with_interval,
)
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store
from orchestrator.store.tables import conformed

_MAX_VALUES = 10
_MAX_LEADERS = 4

METHOD = (
    "Two things are tested: the success rates, by Fisher's exact test, and the ranks of the trials, by "
    "Mann–Whitney's, with misses behind every success in the order of their violations and best values. "
    "A verdict needs one of them to be significant, and is mixed if the other or the ERT points the other way. "
    "Holm's correction is over all the page's verdicts, at 5%. Intervals are 95% ones, uncorrected."
)


def what_was_run(store: Store, cells: Cells) -> Table:
    templates = cells.templates
    dim = templates[0].dim

    def values(of: Iterable[object]) -> str:
        return listed(sorted(map(show, of), key=lambda text: value_order(text, dim)), _MAX_VALUES)

    def values_in(column: Column) -> str:
        factors, powers = column.numbers
        if len(factors) <= _MAX_VALUES or np.isnan(factors).any():
            return values(column.values()[:-1])
        sizes = factors * float(dim) ** powers
        least, greatest = map(show, decode(column.levels.take([sizes.argmin(), sizes.argmax()])))
        return f"{len(factors):,} values from {least} to {greatest}"

    rows = [
        ["problems", listed((cell.problem for cell in templates), 8)],
        ["dimensions", values(cell.dim for cell in templates)],
        ["instances", values(cell.instance for cell in templates if cell.instance is not None)],
        ["optimizers", listed((cell.optimizer for cell in templates), 12)],
        *([name, values_in(cells.setting(name))] for name in cells.names("settings")),
        ["budget", values(cell.written_budget or cell.budget for cell in templates) + " evaluations"],
        ["target", listed(map(_target, templates))],
        [
            "trials",
            f"{values(cell.trials for cell in templates)} in a cell, from the sweep's seed {templates[0].seed}",
        ],
        ["versions", _versions(store, cells)],
    ]
    return Table([], [row for row in rows if row[1]], 2)


def _target(cell: Cell) -> str:
    if cell.target is None:
        return "none"
    return show(cell.written_target or cell.target) + ("" if cell.f_optimum is None else " above the optimum")


def _versions(store: Store, cells: Cells) -> str:
    found: dict[str, list[str]] = defaultdict(list)
    for _, piece in store.read(Dataset.TRIALS, Ranges.of_cells(cells), ["trial", "version", "made_by"]):
        table = conformed(piece, ["version", "made_by"])
        found["marginlab"] += table["version"].unique().to_pylist()
        for made_by in filter(None, table["made_by"].unique().to_pylist()):
            for name, version in json.loads(made_by).items():
                if name != "marginlab":
                    found[name].append(version)
    return "; ".join(f"{name} {listed(versions)}" for name, versions in found.items() if versions)


def sentences(judgement: Judgement, baseline: str | None) -> list[str]:
    """Return the paragraphs that name the best configuration, and say how the others compare with the reference."""
    (first, *others) = judgement.standings
    count = len(judgement.groups)
    if not others:
        only = f"There is one configuration, “{first.configuration}”, and so nothing to compare."
        return [f"{only} {_results_sentence(first.samples)}"]
    where = (
        f"On {group_name(next(iter(judgement.groups)))}"
        if count == 1
        else f"Over the {count} problems and dimensions"
    )
    place = (
        "" if count == 1 else f", with a mean place of {first.mean_place:,.1f} among {judgement.field_size:,}"
    )
    ties = sum(math.isclose(standing.mean_place, first.mean_place) for standing in others)
    ranks = f"ties with {counted(ties, 'other')} for the first place" if ties else "ranks first"
    paragraphs = [
        f"{where}, “{first.configuration}” {ranks}{place}. {_results_sentence(first.samples)}".strip()
    ]
    if compared := [standing for standing in judgement.standings if standing.verdict]:
        beside = f"the baseline, “{baseline}”" if baseline else "it"
        if judgement.references != {judgement.reference}:
            beside += " at equal settings"
        paragraphs.append(f"Compared with {beside}, {_difference_clause(compared[0], count)}")
        paragraphs += [
            _with_verdict(verdict, alike, len(compared))
            for verdict in Verdict
            if (alike := [standing for standing in compared if standing.verdict == verdict])
        ]
        if _is_only_suggestive(compared[0]):
            paragraphs.append(
                f"That interval excludes 1, but verdicts rest on stricter tests (p = {compared[0].p:.2f}). "
                "More trials may settle it."
            )
    if count > 1:
        paragraphs.append(_leaders_sentence(judgement, baseline))
    elif not any(map(has_enough_trials, judgement.groups.values())):
        paragraphs.append("There are too few trials for a verdict.")
    return paragraphs


def _is_only_suggestive(standing: Standing) -> bool:
    """Return whether the interval of the ERT ratio suggests a difference that the tests do not confirm."""
    ratio = standing.ert_ratio
    return standing.verdict == Verdict.UNCLEAR and standing.p > LEVEL and (ratio.low > 1 or ratio.high < 1)


def _with_verdict(verdict: Verdict, standings: list[Standing], among: int) -> str:
    ratios = sorted(standing.ert_ratio.value for standing in standings if standing.solved_by_both)
    costs = ""
    if ratios and verdict != Verdict.UNCLEAR:
        span = " to ".join(dict.fromkeys(number(ratio, 3) for ratio in (ratios[0], ratios[-1])))
        costs = f", at {span} times the evaluations"
        if any(len(standing.solved_by_both) < len(standing.pairs) for standing in standings):
            costs += " where both succeed"
    names = listed((f"“{standing.configuration}”" for standing in standings), 4)
    return f"{verdict.capitalize()} ({len(standings)} of {among}{costs}): {names}."


def _solved(samples: list[Sample]) -> tuple[int, int]:
    """Return the number of successes, and of trials that had a target."""
    outcomes = [sample.success for sample in samples if sample.has_target]
    return sum(int(success.sum()) for success in outcomes), sum(map(len, outcomes))


def _results_sentence(samples: list[Sample]) -> str:
    solved, trials = _solved(samples)
    facts = [f"solved {solved:,} of {counted(trials, 'trial')}"] if trials else []
    if len(samples) == 1:
        (sample,) = samples
        value = "value" if sample.cells[0].cell.f_optimum is None else "gap"
        if solved:
            facts.append(f"has an ERT of {number(sample.ert)} evaluations")
        elif sample.median_violation:
            facts.append(f"has a median violation of {number(sample.median_violation, 6)}")
        else:
            facts.append(f"has a median best {value} of {number(sample.median_gap, 6)}")
    return f"It {' and '.join(facts)}." if facts else ""


def _difference_clause(standing: Standing, groups: int) -> str:
    ratio = standing.ert_ratio
    both = len(standing.solved_by_both)
    if both:
        notes = [] if math.isnan(ratio.low) else [f"95%: {interval(ratio.low, ratio.high, 3)}"]
        if groups > 1:
            notes.append(f"a geometric mean over {counted(both, 'problem')}")
        return f"“{standing.configuration}” needs {number(ratio.value, 3)} times the evaluations" + (
            f" ({'; '.join(notes)})." if notes else "."
        )
    pair = standing.pairs[0]
    if groups == 1 and math.isnan(pair.ert_ratio.value) and math.isfinite(pair.gap_difference.value):
        difference = with_interval(*pair.gap_difference)
        return f"the median best value of “{standing.configuration}” differs by {difference}."
    return f"a trial of “{standing.configuration}” is the better one {standing.wins:.0%} of the time."


def _leaders_sentence(judgement: Judgement, baseline: str | None) -> str:
    leading = defaultdict(list)
    for key, group in judgement.groups.items():
        leading[frozenset(leaders(group))].append(group_name(key))
    order = [standing.configuration for standing in judgement.standings]
    ranked = sorted(leading.items(), key=lambda item: -len(item[1]))
    claims = []
    for configurations, names in ranked[:_MAX_LEADERS]:
        who = listed((f"“{configuration}”" for configuration in order if configuration in configurations), 4)
        where = listed(names, separator="; ") if len(names) <= 2 else f"{len(names)} of them"
        claims.append(
            f"{who} {'tie' if len(configurations) > 1 else 'leads'} on {where if ranked[1:] else 'every one'}."
        )
    if others := sum(len(names) for _, names in ranked[_MAX_LEADERS:]):
        claims.append(f"Others lead on {others}.")
    text = " ".join(claims)
    if not any(map(has_enough_trials, judgement.groups.values())):
        return f"{text} There are too few trials for a verdict on a single problem."
    clear = sum(comparison.verdict != Verdict.UNCLEAR for comparison in judgement.comparisons)
    return (
        f"{text} Of the {counted(len(judgement.comparisons), 'comparison')} with the "
        f"{'baseline' if baseline else 'leader'} on a single problem, {clear:,} show a clear difference."
    )


def ranking(judgement: Judgement) -> Table:
    rows = []
    for s in judgement.standings:
        solved, trials = _solved(s.samples)
        rows.append(
            {
                "variant": s.configuration,
                "verdict": s.verdict
                or ("reference" if s.configuration in judgement.references else "not run beside it"),
                "mean place": f"{s.mean_place:.2f}",
                "solved": f"{solved}/{trials}" if trials else "–",
                "ERT ratio": with_interval(*s.ert_ratio),
                "both solve": f"{len(s.solved_by_both)} of {len(s.pairs)}" if s.solved_by_both else "–",
                "P(ahead)": share(s.wins),
                "corrected p": p_value(s.p) if s.verdict else "–",
            }
        )
    return _table(rows, 2, "ranking")


def comparisons(judgement: Judgement) -> Table:
    rows = []
    for comparison in judgement.comparisons:
        pair = comparison.pair
        has_costs = not math.isnan(pair.ert_ratio.value)
        rows.append(
            {
                "problem": pair.first.problem,
                "variant": pair.first.configuration,
                "beside": pair.second.configuration,
                "verdict": comparison.verdict,
                "dim": str(pair.first.dim),
                "ERT ratio": with_interval(*pair.ert_ratio),
                "success rate difference": with_interval(*(round(x, 2) + 0.0 for x in pair.rate_difference)),
                "median best difference": "–"
                if has_costs or math.isnan(pair.gap_difference.value)
                else with_interval(*pair.gap_difference),
                "P(ahead)": share(pair.ranked[0]),
                "corrected p": p_value(comparison.p),
            }
        )
    return _table(rows, 4, "comparisons")


def _table(rows: list[dict[str, str]], text_columns: int, name: str) -> Table:
    """Return rows as a table, without the columns that are empty."""
    header = [key for key in rows[0] if any(row[key] != "–" for row in rows)]
    return Table(header, [[str(row[key]) for key in header] for row in rows], text_columns, name)
