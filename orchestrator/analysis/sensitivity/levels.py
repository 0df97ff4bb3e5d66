"""Pools a sweep's trials by each level of each factor on each problem, for MLflow's runs of the kind `level`."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis.curves import Curves, Sampled, curve_steps, curves_of, sampled_traces
from orchestrator.analysis.results import SweepResults
from orchestrator.analysis.sensitivity.design import Design, Factor
from orchestrator.analysis.sensitivity.layout import Block, Layout
from orchestrator.analysis.sensitivity.tuning import CURVE_BINS, bins_of, map_bins, settings_by_bin
from orchestrator.analysis.summary import pooled_summary
from orchestrator.plan.cell import Cell
from orchestrator.store.reader import Store

MAX_TRACED_TRIALS = 2048  # of one problem; of more, a sample gives the curves
_MIN_TRACED_CELLS = 256  # so that such a sample has every level


@dataclass(frozen=True)
class Level:
    """One level of a factor, or one bin of its levels, on one problem and dimension."""

    block: Block
    cell: Cell  # one of the block's
    factor: Factor
    levels: Integers  # the factor's levels in this bin
    summary: dict[str, float]
    response: float  # as on the factor's response curve for this problem
    curves: Curves | None


def level_bins(factor: Factor) -> list[Integers]:
    """Return the bins of the factor's response curve, or fewer if it lists too many values to tell apart."""
    return bins_of(factor, CURVE_BINS) if factor.sampled else map_bins(factor)


def levels_in(
    store: Store, results: SweepResults, layout: Layout, position: int, points: int | None
) -> Iterator[Level]:
    """Yield the levels of all factors in the block at that position, with at most so many points in their curves."""
    block = layout.blocks[position]
    design = layout.design.of_block(position)
    cell = results.cells[int(block.rows[0])]
    traced, steps, values = _traces(store, results, block, points)
    for factor in design.factors:
        bins = level_bins(factor)
        for levels, settings in zip(bins, settings_by_bin(design, factor, bins), strict=True):
            if not len(settings):  # only reference settings beside a sampled design have that value
                continue
            is_inside = np.zeros(len(design.settings), bool)
            is_inside[settings] = True
            own = [
                one for one in itertools.compress(values, is_inside[block.setting[traced]]) if one is not None
            ]
            summary = pooled_summary(results, block.rows[is_inside[block.setting]])
            curves = curves_of(steps, own)
            yield Level(block, cell, factor, levels, summary, _response(design, settings), curves)


def _response(design: Design, settings: Integers) -> float:
    mean = float(design.relative[settings].mean())
    return 10**mean if design.is_cost else mean


def _traces(
    store: Store, results: SweepResults, block: Block, points: int | None
) -> tuple[Integers, Integers, list[Sampled | None]]:
    """Return the positions of some of a block's cells, the steps of their curves, and their traces at those
    steps.
    """
    order = np.random.default_rng(0).permutation(len(block.rows))
    count = np.searchsorted(np.cumsum(results.counts[block.rows[order]]), MAX_TRACED_TRIALS, "right")
    traced = np.sort(order[: max(count, _MIN_TRACED_CELLS)])
    rows = block.rows[traced]
    steps = curve_steps(results.evaluations[results.entries_of(rows)], points)
    most_trials = MAX_TRACED_TRIALS // len(rows) if len(rows) > count else MAX_TRACED_TRIALS
    return traced, steps, sampled_traces(store, results.cells.take(rows), [steps] * len(rows), most_trials)
