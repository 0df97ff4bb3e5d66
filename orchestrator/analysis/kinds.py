"""Recovers which of a cell's variables are real and which discrete, for the stored format 1, which lacks that."""

import json
from dataclasses import replace

from optimizer.errors import InputError
from orchestrator.plan.cell import Cell
from orchestrator.plan.lookup import find_family, kinds_in
from orchestrator.store.reader import Store


def with_kinds(store: Store, cell: Cell) -> Cell:
    """Return the cell with its `kinds` filled in."""
    if cell.kinds:
        return cell
    try:
        return replace(
            cell,
            kinds=kinds_in(find_family(cell.problem, None, None).build(cell.dim, cell.instance or 1).space),
        )
    except InputError:
        # Looking at results must not run a user's code. So a variable that always ended whole is discrete.
        points = map(json.loads, store.trials_of(cell, ["trial", "best_x"])["best_x"].to_pylist())
        variables = zip(
            *(point.values() if isinstance(point, dict) else point for point in points), strict=True
        )
        real = (any(isinstance(value, float) and value % 1 for value in values) for values in variables)
        return replace(cell, kinds="".join("r" if is_real else "d" for is_real in real))
