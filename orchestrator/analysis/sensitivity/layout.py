"""Arranges a sweep's results as a `Design`: its blocks (problems and dimensions), its settings and their
responses.
"""

from collections import Counter
from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Flags, Floats, Integers
from orchestrator.analysis.results import SweepResults
from orchestrator.analysis.sensitivity.design import MISS_COST, Design, Settings
from orchestrator.analysis.sensitivity.factors import default_setting, factor_of, varying_columns
from orchestrator.grouping import factorize, first_rows, group_sums, members, offsets_of
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import listed


@dataclass(frozen=True)
class Block:
    """The cells of one problem and dimension that have a setting of the design."""

    name: str  # the problem's, with the budget if that is needed to tell it apart
    dim: int
    rows: Integers
    setting: Integers  # for each of those rows

    @property
    def first_rows(self) -> Integers:
        """For each setting, its first cell."""
        return self.rows[first_rows(self.setting)]


@dataclass(frozen=True)
class Layout:
    """A design, and the cells behind each of its blocks."""

    blocks: list[Block]
    design: Design


def design_of(results: SweepResults, notes: list[str]) -> Design | None:
    """Return the design, or None if nothing varies. What had to be left out is added to `notes`."""
    layout = layout_of(results, notes)
    return layout.design if layout else None


def layout_of(results: SweepResults, notes: list[str]) -> Layout | None:
    """Return the design with the cells behind it, or None if nothing varies."""
    cells = results.cells
    rows, setting = _comparable_cells(cells, np.flatnonzero(results.counts), notes)
    blocks = _complete_blocks(cells, rows, setting, notes)
    is_cost = all(results.has_target[block.rows[0]] for block in blocks) and bool(
        results.successes[rows].any()
    )
    blocks = _with_a_response(results, blocks, is_cost, notes)
    if not blocks:
        return None

    trials = np.array([np.bincount(block.setting, results.counts[block.rows]) for block in blocks], np.int64)
    replicates = int(trials.min())
    if replicates < trials.max():
        notes.append(f"The cells differ in their number of trials; {replicates} of each are used.")
    responses, successes = zip(
        *(_responses(results, block, replicates, is_cost) for block in blocks), strict=True
    )

    firsts = [block.first_rows for block in blocks]
    columns = varying_columns(cells, firsts[0])
    first = cells[int(firsts[0][0])]
    own_params = {first.param_name(name) for name in first.params} - set(first.options)
    if params := [name for name in columns if name in own_params]:
        notes.append(
            f"For the problem's own parameters ({', '.join(params)}), the best value is that of the easiest problem."
        )
    design = Design(
        blocks=[(block.name, block.dim) for block in blocks],
        factors=[factor_of(name, column, cells, rows, firsts[0]) for name, column in columns.items()],
        settings=Settings({name: column.take(firsts[0]) for name, column in columns.items()}),
        sample=cells.sample[firsts[0]],
        default_setting=default_setting(cells, firsts, list(columns)),
        response=np.stack(responses),
        success=np.stack(successes),
        is_cost=is_cost,
    )
    return Layout(blocks, design)


def _comparable_cells(cells: Cells, rows: Integers, notes: list[str]) -> tuple[Integers, Integers]:
    """Return the rows to analyse, and their settings' codes.

    The optimizer is a factor like any other only if each was run with the same settings.
    """
    codes = [cells.sample, cells.template_codes(lambda cell: tuple(cell.sampled))]
    for name in cells.names("settings"):
        # A sampled value may depend on N, so its point of the design stands for it.
        is_listed = cells.having("settings", name) & ~cells.having("sampled", name)
        if is_listed.any():
            codes.append(np.where(is_listed, cells.setting(name).codes, -1))
    setting = factorize(*(own[rows] for own in codes))
    optimizer = factorize(cells.template_codes(lambda cell: cell.optimizer)[rows])
    groups = members(optimizer)
    settings = [np.unique(setting[group]) for group in groups]
    if all(np.array_equal(own, settings[0]) for own in settings):
        return rows, factorize(optimizer, setting)
    richest = groups[int(np.argmax(list(map(len, settings))))]
    name = cells[int(rows[richest[0]])].optimizer
    notes.append(f"The optimizers were run with different settings, so only {name} is analysed.")
    return rows[richest], factorize(setting[richest])


def _complete_blocks(cells: Cells, rows: Integers, setting: Integers, notes: list[str]) -> list[Block]:
    """Return the block with the most settings, and the others that have all of those."""
    groups = members(factorize(cells.template_codes(lambda c: (c.problem, c.dim, c.budget, c.target))[rows]))
    distinct = [setting[group][np.sort(first_rows(setting[group]))] for group in groups]
    wanted = max(distinct, key=len, default=rows[:0])
    if len(wanted) < 2:
        notes.append("No option has results for two values on one problem, so there is nothing to compare.")
        return []
    position = np.full(setting.max() + 1, -1)
    position[wanted] = np.arange(len(wanted))
    complete = [
        group[position[setting[group]] >= 0]
        for group, own in zip(groups, distinct, strict=True)
        if np.sum(position[own] >= 0) == len(wanted)
    ]
    if len(complete) < len(groups):
        notes.append(
            f"{len(groups) - len(complete)} of {len(groups)} problems and dimensions lack settings and are left out."
        )
    firsts = [cells.templates[cells.template[rows[group[0]]]] for group in complete]
    return [
        Block(name, cell.dim, rows[group], position[setting[group]])
        for name, cell, group in zip(_problem_names(firsts), firsts, complete, strict=True)
    ]


def _problem_names(cells: list[Cell]) -> list[str]:
    budgets = Counter(key[:2] for key in {(cell.problem, cell.dim, cell.budget) for cell in cells})
    return [f"{c.problem} budget={c.budget}" if budgets[c.problem, c.dim] > 1 else c.problem for c in cells]


def _with_a_response(
    results: SweepResults, blocks: list[Block], is_cost: bool, notes: list[str]
) -> list[Block]:
    usable = results.successes if is_cost else group_sums(np.isfinite(results.best_f), results.offsets)
    if blank := [block for block in blocks if not usable[block.rows].any()]:
        names = listed(f"{block.name} at N = {block.dim}" for block in blank)
        notes.append(
            f"Left out, as no trial there has a {'success' if is_cost else 'feasible, finite value'}: {names}."
        )
    return [block for block in blocks if usable[block.rows].any()]


def _responses(results: SweepResults, block: Block, replicates: int, is_cost: bool) -> tuple[Floats, Flags]:
    """Return a block's response and successes, each as an array of setting × replicate."""
    cells = results.cells
    counts = results.counts[block.rows]
    entries = results.entries_of(block.rows)
    instances, instance = np.unique(results.instance[block.rows], return_inverse=True)
    seed = results.trial[entries] * np.int64(len(instances)) + np.repeat(instance, counts)
    # The seeds that every setting has come first, so that a column holds one seed.
    rank = np.argsort(np.argsort(-np.bincount(seed), kind="stable"))
    order = np.argsort(np.repeat(block.setting * len(rank), counts) + rank[seed], kind="stable")
    starts = offsets_of(np.bincount(block.setting, counts).astype(np.int64))[:-1]
    chosen = order[starts[:, np.newaxis] + np.arange(replicates)]
    entries = entries[chosen]

    first = cells.templates[cells.template[block.rows[0]]]
    success = results.success[entries]
    if is_cost:
        return np.log10(np.where(success, results.evaluations[entries], MISS_COST * first.budget)), success
    gaps = results.best_f[entries] - np.repeat(results.optimum[block.rows], counts)[chosen]
    finite = gaps[np.isfinite(gaps)]
    return np.clip(gaps, finite.min(), finite.max()) if len(finite) else np.zeros(gaps.shape), success
