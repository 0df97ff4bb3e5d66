"""The planner's entry point: it turns a user's `Request` into a `Sweep`, with everything checked before
anything runs.
"""

import functools
import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimizer.errors import InputError
from orchestrator.constants import __version__
from orchestrator.grouping import least_in_each
from orchestrator.plan import limits
from orchestrator.plan.cell import Cell, next_revision
from orchestrator.plan.cells import Cells
from orchestrator.plan.definition import Definition
from orchestrator.plan.grid import GridPlanner
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Sweep
from orchestrator.usercode.sources import Code, portable_name

log = logging.getLogger(__name__)


def plan(request: Request) -> Sweep:
    """Expand every grid into cells, and drop the repeats."""
    definition = request.definition()
    _check_size(definition)
    code: dict[str, Code] = dict(request.objects)
    inputs: set[str] = set()
    blocks: list[Cells] = []
    for number in range(len(definition.grid)):
        grid = GridPlanner(request, definition, number, code)
        blocks += grid.blocks()
        inputs |= grid.inputs
    cells = _without_repeats(_with_folders_apart(Cells.concatenate(blocks), code))
    name = definition.name or _default_name(request, cells.templates)
    return Sweep(
        name,
        cells,
        {"name": name} | definition.model_dump(exclude_none=True, serialize_as_any=True),
        code,
        definition.trace,
        definition.trial_runs,
        definition.timeout,
        __version__,
        inputs=tuple(sorted(inputs)),
    )


def _with_folders_apart(cells: Cells, code: dict[str, Code]) -> Cells:
    """Give equal code in different folders different ids, since it may read different data."""
    folders = cells.template_codes(
        lambda cell: tuple(code[name].root for name in (cell.problem, cell.optimizer) if name in code)
    )
    while folders.any():
        _, firsts, inverse = np.unique(cells.ids, return_index=True, return_inverse=True)
        clashing = np.flatnonzero(folders != folders[firsts[inverse]])
        if not len(clashing):
            break
        cells = cells.updated(clashing, next_revision)
    return cells


def _without_repeats(cells: Cells) -> Cells:
    """Keep a repeated cell once, at its first position, with its greatest number of trials and its first label."""
    _, firsts, same = np.unique(cells.ids, return_index=True, return_inverse=True)
    if len(firsts) == len(cells):
        return cells
    labels = cells.by_template(lambda cell: cell.label or "", object)
    named = least_in_each(same, labels == "")
    for label in dict.fromkeys(labels[(labels != "") & (labels != labels[named[same]])]):
        log.warning("some cells of the grid %r are in an earlier grid too, and keep that one's label", label)
    with_most_trials = least_in_each(same, -cells.trials)
    for label in set(labels[named]) - {""}:
        rows = with_most_trials[(labels[named] == label) & (labels[with_most_trials] != label)]
        cells = cells.updated(rows, functools.partial(replace, label=label))
    return cells.take(with_most_trials[np.argsort(firsts)])


def _check_size(definition: Definition) -> None:
    cells = trials = 0
    for grid in definition.grid:
        lists = [grid.problem, grid.dim, grid.instance, grid.optimizer, grid.budget, grid.target]
        size = math.prod(
            len(values)
            for values in (*lists, *grid.options.values(), *grid.params.values())
            if isinstance(values, list)
        )
        size *= (grid.samples or 1) if grid.ranges else 1
        cells += size
        trials += size * (grid.trials or definition.trials)
    if cells > limits.CELLS or trials > limits.TRIALS:
        raise InputError(
            f"the sweep has {cells:,} cells and {trials:,} trials; "
            f"the limit is {limits.CELLS:,} cells and {limits.TRIALS:,} trials"
        )


def _default_name(request: Request, cells: Sequence[Cell]) -> str:
    if request.file:
        return request.file.stem
    first, *others = sorted({portable_name(cell.problem) for cell in cells})
    return f"{first}+{len(others)}" if others else first
