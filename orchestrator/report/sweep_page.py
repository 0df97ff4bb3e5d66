"""Builds the page of `marginlab report` for any sweep. It opens with the answer, and the details follow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis import sensitivity
from orchestrator.analysis.curves import curve_steps, curves_of_improvements, sampled_curves
from orchestrator.analysis.ecdf import targets_reached
from orchestrator.analysis.judgement import Judgement, judge
from orchestrator.analysis.results import SweepResults, read_results
from orchestrator.analysis.samples import Sample, by_problem_and_dim, samples_of
from orchestrator.analysis.shortlist import MAX_CONFIGURATIONS, shortlist
from orchestrator.grouping import first_rows
from orchestrator.plan.baseline import find_baseline
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import Labels, listed
from orchestrator.plan.narrowing import narrowed
from orchestrator.plan.sweep import Sweep
from orchestrator.report import answer, plots, progress_figures
from orchestrator.report.answer_figure import MAX_ROWS, answer_figure
from orchestrator.report.page import Page, PageItem, Picture, Section
from orchestrator.report.palette import Styles, styles_of
from orchestrator.report.progress_figures import Traced, shown_length
from orchestrator.report.sensitivity_section import sensitivity_section
from orchestrator.report.text import Table, cell_table, counted, group_name, interval, number, share
from orchestrator.store.reader import Store

MAX_PANELS = 24
_BEST_DRAWN = 8
MAX_TRACED = 2  # problems and dimensions with a figure of the traces
BUDGETS_PER_DIMENSION = (10, 30, 100, 300, 1_000, 3_000, 10_000)


def sweep_page(
    store: Store,
    sweep: Sweep,
    baseline: str | None = None,
    only: Mapping[str, Any] | None = None,
    with_sensitivity: bool = True,
) -> Page:
    """Analyse a sweep, or the cells that `only` picks, and return its page."""
    labels = sweep.labels
    rows = narrowed(sweep.cells, only or {})
    found = None if baseline is None else find_baseline(sweep, rows, baseline)
    results = read_results(store, sweep.cells.take(rows) if only else sweep.cells)
    codes = labels.configuration_codes[rows]
    kept = shortlist(results, labels, codes, found)
    shown = results.take(kept.rows)
    samples = samples_of(shown, labels)
    warnings = incompleteness(results) + kept.notes
    baseline = found.name if found else None
    matches = _by_label(found.matches, shown.cells, codes[kept.rows], labels) if found else {}
    if baseline and {baseline, *matches.values()}.isdisjoint(sample.configuration for sample in samples):
        warnings.append(f"The baseline, {baseline}, has no finished trial yet.")
        baseline = None
        matches = {}
    sections = [Section("What was run", [answer.what_was_run(store, results.cells)])]
    if samples:
        judgement = judge(samples, baseline, kept.field, matches)
        drawn, styles = _samples_to_draw(sweep, samples, judgement, warnings)
        sections += [
            Section("The answer", [*answer.sentences(judgement, baseline), answer_figure(judgement)]),
            _verdicts(judgement),
            _convergence(store, drawn, styles),
            _run_times(drawn, styles),
            _scaling(drawn, styles),
        ]
        findings = sensitivity.analyse(results) if with_sensitivity else sensitivity.Sensitivity([])
        if findings.design and [factor.name for factor in findings.design.factors] != ["optimizer"]:
            sections.append(sensitivity_section(findings))
        sections.append(_expected_running_times(samples))
    note = "Evaluations count only the successful trials. ERT is all evaluations spent, divided by the successes."
    sections.append(Section("Cells", [note, cell_table(shown, labels)]))
    narrowing = f" of the sweep's {len(sweep.cells):,}" if len(results) < len(sweep.cells) else ""
    trials = counted(int(results.cells.trials.sum()), "trial")
    lead = f"{counted(len(results), 'cell')}{narrowing}, with {len(results.trial):,} of {trials} done."
    return Page(f"Sweep {sweep.title}", lead, [section for section in sections if section.blocks], warnings)


def _by_label(matches: dict[int, int], cells: Cells, codes: Integers, labels: Labels) -> dict[str, str]:
    """Return those pairs of configurations of which these cells have both, with labels in place of codes."""
    firsts = first_rows(codes)
    named = zip(codes[firsts].tolist(), cells.take(firsts), strict=True)
    names = {code: labels.configuration(cell).label for code, cell in named}
    return {name: names[matches[code]] for code, name in names.items() if matches.get(code) in names}


def incompleteness(results: SweepResults) -> list[str]:
    """Return warnings of missing, failed and infeasible trials."""
    warnings = []
    if missing := int(results.missing.sum()):
        warnings.append(f"{counted(missing, 'trial')} missing, so what is here may not be typical.")
    if failed := int(results.failed.sum()):
        warnings.append(
            f"{counted(failed, 'trial')} failed with an error. These count as neither successes nor misses."
        )
    if infeasible := int(np.sum(results.violation > 0)):
        warnings.append(f"{counted(infeasible, 'trial')} found no feasible point, and have no best value.")
    return warnings


def _samples_to_draw(
    sweep: Sweep, samples: list[Sample], judgement: Judgement, warnings: list[str]
) -> tuple[list[Sample], Styles]:
    """Return the samples that get curves, and their styles."""
    shown = [standing.configuration for standing in judgement.standings]
    if judgement.field_size > MAX_ROWS:
        warnings.append(
            f"Of {judgement.field_size:,} configurations, curves are drawn for the {_BEST_DRAWN} that rank best. "
            "--only picks others."
        )
        shown = [*shown[:_BEST_DRAWN], judgement.reference]
    drawn = [sample for sample in samples if sample.configuration in shown]
    # Colours are those of MLflow, unless there are so many that the few drawn could not be told apart.
    firsts = first_rows(sweep.labels.configuration_codes)
    among = (
        sweep.cells.take(firsts) if len(firsts) <= MAX_CONFIGURATIONS else [s.cells[0].cell for s in drawn]
    )
    return drawn, {
        label: series_style
        for label, series_style in styles_of(among, sweep.labels).items()
        if label in shown
    }


def _for_panels(samples: list[Sample]) -> tuple[list[Sample], str]:
    """Return as many samples as can have a panel, the greatest dimensions first, and a remark if that is not all."""
    groups = list(by_problem_and_dim(samples))
    dims = sorted({dim for _, dim in groups}, reverse=True)
    while len(dims) > 1 and sum(dim in dims for _, dim in groups) > MAX_PANELS:
        dims.pop()
    kept = [group for group in groups if group[1] in dims][:MAX_PANELS]
    remark = (
        f" Shown are {len(kept)} of {len(groups)} problems and dimensions; --only picks others."
        if len(kept) < len(groups)
        else ""
    )
    return [sample for sample in samples if (sample.problem, sample.dim) in kept], remark


def _verdicts(judgement: Judgement) -> Section:
    blocks: list[PageItem] = []
    if judgement.comparisons and len(judgement.groups) > 1:
        beside = judgement.reference
        if judgement.references != {beside}:
            beside += " at equal settings"
        overall = (
            f"Over all problems and dimensions, compared with {beside}. Places are by ERT, or by the median best "
            "value where there is no success. P(ahead) is the probability that a trial beats one of the reference's, "
            "and is tested within the problems by van Elteren's test."
        )
        blocks += [overall, answer.ranking(judgement)]
    if judgement.comparisons:
        blocks += [f"On each problem and dimension. {answer.METHOD}", answer.comparisons(judgement)]
    return Section("Verdicts", blocks)


def _scaling(samples: list[Sample], styles: Styles) -> Section:
    problems = [problem for problem, _ in by_problem_and_dim(samples)]
    scaled = list(dict.fromkeys(problem for problem in problems if problems.count(problem) > 1))[:MAX_PANELS]
    solved = {sample.problem for sample in samples if sample.success.any()}
    has_bands = len(styles) <= plots.MAX_WITH_BANDS and any(len(sample.success) > 1 for sample in samples)
    blocks: list[PageItem] = []
    if shown := [sample for sample in samples if sample.problem in scaled and sample.problem in solved]:
        caption = "ERT, with its 95% interval." if has_bands else "ERT."
        if any(0 < sample.success_rate < 1 for sample in shown):
            caption += " A marker is open where some trials missed"
            caption += ", and has the success rate beside it." if len(styles) <= plots.MAX_WITH_RATES else "."
        if not all(sample.success.any() for sample in shown):
            caption += " Without a success there is no point."
        blocks.append(Picture("scaling", plots.scaling(shown, plots.ERT, styles), caption))
    if shown := [sample for sample in samples if sample.problem in scaled and sample.problem not in solved]:
        drawn = "the median and quartiles" if has_bands else "the median"
        caption = f"The best value, minus any known optimum: {drawn}."
        blocks.append(Picture("scaling-best", plots.scaling(shown, plots.BEST_VALUE, styles), caption))
    return Section("Scaling with N", blocks)


def _convergence(store: Store, samples: list[Sample], styles: Styles) -> Section:
    shown, remark = _for_panels(samples)
    firsts = [sample.cells[0] for sample in shown]
    steps = [curve_steps(results.evaluations, None) for results in firsts]
    curves = sampled_curves(store, Cells.of(results.cell for results in firsts), steps)
    traced = {
        results.cell.id: own
        for results, own_steps, of_traces in zip(firsts, steps, curves, strict=True)
        if (own := of_traces or curves_of_improvements(store, results, own_steps))
    }
    shown = [sample for sample in shown if sample.cells[0].cell.id in traced]
    blocks: list[PageItem] = []
    for name, is_known in (("convergence", True), ("convergence-values", False)):
        if alike := [s for s in shown if (s.cells[0].cell.f_optimum is not None) == is_known]:
            what = "The best value so far."
            if not all(np.isnan(sample.cells[0].violation).all() for sample in alike):
                what = "The best feasible value so far. A line begins once most of its trials have one."
            caption = f"{what} {_curves_caption(alike, traced)}{remark}"
            name = name if blocks else "convergence"
            blocks.append(Picture(name, progress_figures.convergence(alike, traced, styles), caption))
    # Where trials end infeasible, only the traces show how near they came.
    groups = sorted(
        by_problem_and_dim(shown).items(),
        key=lambda item: (not any(s.median_violation for s in item[1]), -item[0][1]),
    )
    for position, (key, group) in enumerate(groups[:MAX_TRACED], 1):
        if figure := progress_figures.state_traces(group, traced, styles):
            caption = (
                f"The traces on {group_name(key)}. Distances and standard deviations are root mean squares over the "
                f"variables of a kind; zero is off the scale. {_curves_caption(group, traced)}"
            )
            blocks.append(Picture(f"traces-{position}", figure, caption))
    if groups[MAX_TRACED:]:
        blocks.append("For the traces on another problem or dimension, narrow the page with --only.")
    return Section("Convergence", blocks)


def _curves_caption(samples: list[Sample], traced: Traced) -> str:
    groups = by_problem_and_dim(samples).values()
    has_bands = any(len(group) <= plots.MAX_WITH_BANDS for group in groups)
    drawn = "Lines are medians, and bands quartiles" if has_bands else "Lines are medians"
    caption = f"{drawn}; a trial that has ended keeps its last value."
    if any(shown_length(group, traced)[1] for group in groups):
        caption += " Slow or stalled configurations run on past the right edge."
    if any(len(sample.cells) > 1 for sample in samples):
        caption += " Only the first instance is shown."
    return caption


def _run_times(samples: list[Sample], styles: Styles) -> Section:
    blocks: list[PageItem] = []
    if scored := [sample for sample in samples if not np.isnan(sample.cells[0].targets_reached)]:
        caption = f"The share of each problem's targets that is reached, over {_coverage(scored, samples)}"
        own = {
            configuration: series_style
            for configuration, series_style in styles.items()
            if any(s.configuration == configuration for s in scored)
        }
        blocks.append(Picture("ecdf-targets", progress_figures.targets_against_budget(scored, own), caption))
        blocks.append(_shares_at_budgets(scored))
    shown, remark = _for_panels([sample for sample in samples if sample.has_target])
    if any(sample.success.any() for sample in shown):
        caption = "The share of trials that has reached the final target."
        blocks.append(Picture("ecdf-solved", progress_figures.trials_solved(shown, styles), caption + remark))
    return Section("Run-time distributions", blocks)


def _coverage(scored: list[Sample], samples: list[Sample]) -> str:
    covered, every = (list(dict.fromkeys(sample.problem for sample in some)) for some in (scored, samples))
    text = f"the trials and instances of {listed(covered, 4)}."
    if len(covered) < len(every):
        text += f" That is {len(covered)} of {len(every)} problems; the others' optima are not known."
    groups = by_problem_and_dim(scored).items()
    if len({(dim, frozenset(s.configuration for s in group)) for (_, dim), group in groups}) > len(
        {s.dim for s in scored}
    ):
        text += " Each line covers only the problems that its configuration ran on, and those differ."
    return text


def _shares_at_budgets(samples: list[Sample]) -> Table:
    multiples = np.array(
        [k for k in BUDGETS_PER_DIMENSION if any(k * s.dim <= s.budget for s in samples)], float
    )
    rows = []
    for dim, configuration in sorted(
        dict.fromkeys((s.dim, s.configuration) for s in samples), key=lambda key: key[0]
    ):
        line = [sample for sample in samples if (sample.dim, sample.configuration) == (dim, configuration)]
        shares = targets_reached(line, np.append(multiples * dim, np.inf))
        within = np.append(multiples * dim <= min(sample.budget for sample in line), True)
        rows.append([configuration, str(dim), *map(share, np.where(within, np.asarray(shares), np.nan))])
    return Table(
        ["targets reached within", "dim", *(f"{k:,.0f}·N" for k in multiples), "the budget"],
        rows,
        name="targets",
    )


def _expected_running_times(samples: list[Sample]) -> Section:
    rows = [
        [
            s.problem,
            s.configuration,
            str(s.dim),
            share(s.success_rate),
            number(s.ert),
            interval(*s.ert_interval),
        ]
        for s in samples
        if s.has_target
    ]
    table = Table(
        ["problem", "variant", "dim", "success rate", "ERT", "95% bootstrap interval"], rows, 2, "ert"
    )
    return Section("Expected running time", [table] if rows else [])
