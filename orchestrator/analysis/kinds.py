"""Infers which of a cell's variables are real and which discrete, since the stored format 1 did not record it."""

import json
from dataclasses import replace

from optimizer.errors import InputError
from orchestrator.plan.cell import Cell
from orchestrator.plan.lookup import find_family, kinds_in
from orchestrator.store.reader import Store


def with_kinds(store: Store, cell: Cell) -> Cell:
    """Return the cell with its `kinds` filled in: the letter r or d for each real or discrete variable."""
    if cell.kinds:
        return cell
    try:
        built_in = find_family(cell.problem, code=None, workspace=None)
        return replace(cell, kinds=kinds_in(built_in.build(cell.dim, cell.instance or 1).space))
    except InputError:
        # It is a user's problem, whose code an analysis must not run. So guess: a variable is discrete if it
        # is an integer in every trial's best point.
        points = map(json.loads, store.trials_of(cell, ["trial", "best_x"])["best_x"].to_pylist())
        variables = zip(
            *(point.values() if isinstance(point, dict) else point for point in points), strict=True
        )
        real = (any(isinstance(value, float) and value % 1 for value in values) for values in variables)
        return replace(cell, kinds="".join("r" if is_real else "d" for is_real in real))
