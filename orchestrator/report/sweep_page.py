"""The report on any sweep."""

import numpy as np

from orchestrator.analysis import sensitivity
from orchestrator.analysis.comparison import LEVEL, MOST_IN_PAIRS, compare_all, standings
from orchestrator.analysis.ecdf import targets_reached
from orchestrator.analysis.results import CellResults, read_sweep
from orchestrator.analysis.samples import Sample, by_problem_and_dim, samples_of
from orchestrator.analysis.summary import summarize
from orchestrator.plan.sweep import Sweep
from orchestrator.report import plots
from orchestrator.report.page import Block, Page, Picture, Section
from orchestrator.report.palette import Looks, looks_of
from orchestrator.report.sensitivity_section import sensitivity_section
from orchestrator.report.text import Table, cell_table, counted, interval, number, p_value, share
from orchestrator.store.folder import Dataset, Folder

MOST_LINES = 16
MOST_PANELS = 24
BUDGETS_A_DIMENSION = (10, 30, 100, 300, 1_000, 10_000)


def sweep_page(folder: Folder, sweep: Sweep) -> Page:
    cells = read_sweep(folder, sweep)
    samples = samples_of(cells)
    warnings = incompleteness(cells)
    summaries = [summarize(results) | {"target": results.cell.target} for results in cells]
    note = "Evaluations are over the successful trials. ERT is all evaluations spent, over the successes."
    sections = [Section("Cells", [note, cell_table(sweep, summaries)])]
    if samples:
        drawn = _few_enough(samples, warnings)
        shown = {sample.variant for sample in drawn}
        looks = {label: look for label, look in looks_of(sweep.cells).items() if label in shown}
        sections += [
            _convergence(folder, drawn, looks),
            _run_times(folder, drawn, looks),
            _scaling(drawn, looks),
        ]
        sections += [_expected_running_times(samples), _comparisons(samples)]
        findings = sensitivity.analyse(cells)
        if findings.design and [factor.name for factor in findings.design.factors] != ["optimizer"]:
            sections.append(sensitivity_section(findings))
    done = sum(map(len, cells))
    lead = f"{counted(len(cells), 'cell')}, with {done:,} of {counted(sweep.trials, 'trial')} done."
    return Page(f"Sweep {sweep.name}", lead, [section for section in sections if section.blocks], warnings)


def incompleteness(cells: list[CellResults]) -> list[str]:
    warnings = []
    if missing := sum(results.missing for results in cells):
        warnings.append(
            f"{counted(missing, 'trial')} missing. Quick trials finish first, so what is here may flatter."
        )
    if failed := sum(len(results.failures) for results in cells):
        warnings.append(
            f"{counted(failed, 'trial')} failed with an error. These count as neither successes nor misses."
        )
    return warnings


def _few_enough(samples: list[Sample], warnings: list[str]) -> list[Sample]:
    variants = standings(samples)
    if len(variants) > MOST_LINES:
        warnings.append(
            f"Of {len(variants):,} variants, the figures that compare them show the 8 that rank best."
        )
        samples = [sample for sample in samples if sample.variant in variants[:8]]
    return samples


def _for_panels(samples: list[Sample]) -> tuple[list[Sample], str]:
    """As many as can have a panel, the greatest dimensions first, and a remark if that is not all."""
    groups = list(by_problem_and_dim(samples))
    dims = sorted({dim for _, dim in groups}, reverse=True)
    while len(dims) > 1 and sum(dim in dims for _, dim in groups) > MOST_PANELS:
        dims.pop()
    kept = [group for group in groups if group[1] in dims][:MOST_PANELS]
    remark = (
        f" Shown are {len(kept)} of {len(groups)} problems and dimensions." if len(kept) < len(groups) else ""
    )
    return [sample for sample in samples if (sample.problem, sample.dim) in kept], remark


def _scaling(samples: list[Sample], looks: Looks) -> Section:
    groups = by_problem_and_dim(samples)
    problems = [problem for problem, _ in groups]
    scaled = list(dict.fromkeys(problem for problem in problems if problems.count(problem) > 1))[:MOST_PANELS]
    solved = {sample.problem for sample in samples if sample.success.any()}
    blocks: list[Block] = []
    for name, measure, wanted, caption in (
        ("scaling", plots.ERT, solved, "ERT with its 95% interval. Any numbers are success rates below one."),
        (
            "scaling-best",
            plots.BEST_VALUE,
            set(problems) - solved,
            "The best value, less any known optimum: quartiles.",
        ),
    ):
        if shown := [sample for sample in samples if sample.problem in scaled and sample.problem in wanted]:
            blocks.append(Picture(name, plots.scaling(shown, measure, looks), caption))
    return Section("Scaling with N", blocks)


def _convergence(folder: Folder, samples: list[Sample], looks: Looks) -> Section:
    shown, remark = _for_panels(
        [sample for sample in samples if folder.parts(Dataset.TRACES, sample.cells[0].cell)]
    )
    if not shown:
        return Section("Convergence", [])
    if any(len(sample.cells) > 1 for sample in shown):
        remark += " Curves are of the first instance."
    figure = plots.convergence(folder, shown, looks)
    caption = "The best value so far: median and quartiles. A trial that has ended keeps its last value."
    return Section(
        "Convergence", [Picture("convergence", figure, caption + remark), *_traces(folder, shown, looks)]
    )


def _traces(folder: Folder, samples: list[Sample], looks: Looks) -> list[Picture]:
    return [
        Picture(
            f"traces-{number}",
            plots.four_traces(folder, group, looks),
            f"The four traces on {problem}, N = {dim}.",
        )
        for number, ((problem, dim), group) in enumerate(list(by_problem_and_dim(samples).items())[:4], 1)
    ]


def _run_times(folder: Folder, samples: list[Sample], looks: Looks) -> Section:
    blocks: list[Block] = []
    if scored := [sample for sample in samples if not np.isnan(sample.cells[0].targets_reached)]:
        caption = (
            "The share of each problem's 51 targets that is reached, over all problems, instances and trials."
        )
        blocks.append(Picture("ecdf-targets", plots.targets_against_budget(folder, scored, looks), caption))
        blocks.append(_shares_at_budgets(folder, scored))
    shown, remark = _for_panels([sample for sample in samples if sample.has_target])
    if any(sample.success.any() for sample in shown):
        caption = "The share of trials that has reached the final target."
        blocks.append(Picture("ecdf-solved", plots.trials_solved(shown, looks), caption + remark))
    return Section("Run-time distributions", blocks)


def _shares_at_budgets(folder: Folder, samples: list[Sample]) -> Table:
    multiples = np.array(
        [k for k in BUDGETS_A_DIMENSION if any(k * s.dim <= s.budget for s in samples)], float
    )
    rows = []
    for dim, variant in sorted(dict.fromkeys((s.dim, s.variant) for s in samples), key=lambda key: key[0]):
        line = [sample for sample in samples if (sample.dim, sample.variant) == (dim, variant)]
        shares = targets_reached(folder, line, multiples * dim)
        within = multiples * dim <= min(sample.budget for sample in line)
        rows.append([variant, str(dim), *map(share, np.where(within, np.asarray(shares), np.nan))])
    return Table(["targets reached within", "dim", *(f"{k:,.0f}·N" for k in multiples)], rows)


def _expected_running_times(samples: list[Sample]) -> Section:
    rows = [
        [s.problem, s.variant, str(s.dim), share(s.success_rate), number(s.ert), interval(*s.ert_interval)]
        for s in samples
        if s.has_target
    ]
    table = Table(["problem", "variant", "dim", "success rate", "ERT", "95% bootstrap interval"], rows, 2)
    return Section("Expected running time", [table] if rows else [])


def _comparisons(samples: list[Sample]) -> Section:
    rows = []
    for c in compare_all(samples):
        verdict = "no clear difference" if c.p >= LEVEL else "A is better" if c.wins > 0.5 else "B is better"
        ratio = c.first.ert / c.second.ert if c.first.success.any() and c.second.success.any() else None
        pair = [c.first.problem, c.first.variant, c.second.variant, verdict]
        rows.append([*pair, str(c.first.dim), share(c.wins), share(ratio), p_value(c.p)])
    method = (
        "Trials are ranked by their evaluations, with the misses behind every success and in the order of their "
        "best values. The test is Mann–Whitney's, two-sided, with Holm's correction over all rows. "
        f"Of more than {MOST_IN_PAIRS} variants, each is compared with the first."
    )
    table = Table(
        ["problem", "A", "B", "verdict", "dim", "P(A beats B)", "ERT A / B", "corrected p"], rows, 4
    )
    return Section("Comparisons", [method, table] if rows else [])
