"""From a request to a sweep, with everything checked before anything runs."""

import math
from dataclasses import replace

from optimizer.errors import InputError
from orchestrator.constants import __version__
from orchestrator.plan import limits
from orchestrator.plan.definition import Definition
from orchestrator.plan.grid import GridPlanner
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.usercode.sources import Code, portable_name


def plan(request: Request) -> Sweep:
    definition = request.definition()
    _check_size(definition)
    code: dict[str, Code] = dict(request.objects)
    inputs: set[str] = set()
    cells: dict[str, Cell] = {}
    for number in range(len(definition.grid)):
        grid = GridPlanner(request, definition, number, code)
        for cell in grid.cells():
            # The same code in another folder may read other data.
            while cell.id in cells and _roots(cells[cell.id], code) != _roots(cell, code):
                cell = replace(cell, revision=cell.revision + 1)
            # The same cell, reached twice, runs once.
            if cell.id not in cells or cell.trials > cells[cell.id].trials:
                cells[cell.id] = cell
        inputs |= grid.inputs
    name = definition.name or _default_name(request, list(cells.values()))
    return Sweep(
        name,
        tuple(cells.values()),
        {"name": name} | definition.model_dump(exclude_none=True, serialize_as_any=True),
        code,
        definition.trace,
        definition.trial_runs,
        definition.timeout,
        __version__,
        inputs=tuple(sorted(inputs)),
    )


def _roots(cell: Cell, code: dict[str, Code]) -> list[str]:
    return [code[name].root for name in (cell.problem, cell.optimizer) if name in code]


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


def _default_name(request: Request, cells: list[Cell]) -> str:
    if request.file:
        return request.file.stem
    first, *others = sorted({portable_name(cell.problem) for cell in cells})
    return f"{first}+{len(others)}" if others else first
