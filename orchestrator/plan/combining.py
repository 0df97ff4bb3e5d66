"""Combines several sweeps, or versions of one, into a single sweep, so that a report can compare them."""

import functools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from optimizer.arrays import Integers
from orchestrator.grouping import codes_of, first_rows, least_in_each, members
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep


def combined(sweeps: Mapping[str, Sweep]) -> Sweep:
    """Join the cells of sweeps, which are given by their titles.

    A cell that several sweeps share counts once. Where one description stands for different trials, as after
    an edit of the code, the optimizer's label gets the title of its sweep.
    """
    titles = list(sweeps)
    cells = Cells.concatenate([sweep.cells for sweep in sweeps.values()])
    source = np.repeat(np.arange(len(sweeps)), [len(sweep.cells) for sweep in sweeps.values()])
    names = [sweep.labels.optimizer(cell) for sweep in sweeps.values() for cell in sweep.cells.templates]
    name_of = np.array(names, object)[cells.template]
    descriptions = cells.updated(np.arange(len(cells)), _description).ids

    kept: list[Integers] = []
    for rows in members(codes_of(names)[cells.template]):
        fullest = rows[least_in_each(cells.ids[rows], -cells.trials[rows])]
        if len(first_rows(descriptions[fullest])) == len(fullest):
            kept.append(fullest)
            continue
        alike: dict[bytes, list[Integers]] = {}
        for own in members(source[rows]):
            alike.setdefault(np.sort(cells.ids[rows[own]]).tobytes(), []).append(rows[own])
        for copies in alike.values():
            own = max(copies, key=lambda copy: cells.trials[copy].sum())
            label = f"{name_of[own[0]]} ({', '.join(titles[source[copy[0]]] for copy in copies)})"
            cells = cells.updated(own, functools.partial(replace, label=label))
            kept.append(own)
    last = sweeps[titles[-1]]
    return replace(
        last, name=", ".join(titles), cells=cells.take(np.sort(np.concatenate(kept))), earlier_version=None
    )


def _description(cell: Cell) -> Cell:
    """Return a cell without its code, revision and seed."""
    return replace(cell, problem_code=None, optimizer_code=None, revision=0, seed=0)
