"""Finds the factors of a sensitivity analysis: the options and parameters that vary, their levels and their
defaults.
"""

from collections import Counter
from typing import Any

import numpy as np

from optimizer import scaled
from optimizer.arrays import Integers
from optimizer.errors import is_number
from orchestrator.analysis.sensitivity.design import DEFAULT, Factor
from orchestrator.grouping import first_rows
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.column import Column, decode, show
from orchestrator.plan.labels import Labels

_NEAR = 2e-3  # values that agree in four digits differ by less than this share


def varying_columns(cells: Cells, rows: Integers) -> dict[str, Column]:
    """Return the optimizer and the settings that differ among these rows, as columns over all the cells."""
    columns = {"optimizer": cells.lookup(Cell.as_dict, "optimizer")}
    templates = cells.template[rows]
    firsts = (cells.templates[position] for position in templates[np.sort(first_rows(templates))])
    columns |= {
        name: cells.setting(name) for name in dict.fromkeys(name for cell in firsts for name in cell.settings)
    }
    return {name: column for name, column in columns.items() if column.take(rows).varies}


def factor_of(name: str, column: Column, cells: Cells, rows: Integers, setting_rows: Integers) -> Factor:
    """Build one factor. `rows` are all the cells that are analysed, and `setting_rows` has one for each setting."""
    is_drawn = cells.having("sampled", name)[rows]
    codes = column.codes[setting_rows]
    levels = codes[np.sort(first_rows(codes))]
    if is_drawn.any():
        levels = levels[np.isin(levels, column.codes[rows[is_drawn]])]

    uses = np.bincount(cells.template[rows], minlength=len(cells.templates))
    having = [
        (cell, count)
        for cell, count in zip(cells.templates, uses, strict=True)
        if count and name in cell.settings
    ]
    defaults = [(_defaults(cell)[name], cell.dim, count) for cell, count in having if name in _defaults(cell)]
    default = defaults[0][0] if defaults else None
    factors, powers = (np.append(own, np.nan)[levels] for own in column.numbers)
    positions = None
    unit = ""
    if having and not np.isnan(factors).any():
        levels = levels[np.argsort(factors * float(having[0][0].dim) ** powers, kind="stable")]
        if np.all(powers == powers[0]):
            positions = np.sort(factors)
            unit = scaled.Scaled(float(powers[0]), 1).text().removeprefix("1")
            if is_number(default):
                values, dims, counts = np.array(defaults, float).T
                default = float(np.median(np.repeat(values / dims ** powers[0], counts.astype(int))))

    position = np.full(len(column.levels) + 1, -1)
    position[levels] = np.arange(len(levels))
    written = [DEFAULT if value is None else value for value in decode(Column(levels, column.levels).texts())]
    labels = _optimizer_labels(cells) if name == "optimizer" else {}
    return Factor(name, written, position[codes], bool(is_drawn.any()), default, positions, unit, labels)


def _optimizer_labels(cells: Cells) -> dict[str, str]:
    """Return the label of each optimizer that has only one."""
    labels = Labels(cells)
    pairs = {(cell.optimizer, labels.optimizer(cell)) for cell in cells.templates}
    counts = Counter(optimizer for optimizer, _ in pairs)
    return {optimizer: label for optimizer, label in pairs if counts[optimizer] == 1}


def default_setting(cells: Cells, rows_by_block: list[Integers], names: list[str]) -> int | None:
    """Return the one setting that has the defaults of these factors in every block, if there is one."""
    is_near = np.ones(len(rows_by_block[0]), bool)
    # This only spares the exact test below from looking at millions of settings.
    for name in set(names) & set(cells.names("written")):
        is_near &= cells.has_default(name, _NEAR)[rows_by_block[0]]
    for digits in (17, 4):  # a default that was copied from `list` has four
        candidates = np.flatnonzero(is_near)
        for rows in rows_by_block:
            candidates = candidates[
                [_is_default(cell, names, digits) for cell in cells.take(rows[candidates])]
            ]
        if len(candidates):
            return int(candidates[0]) if len(candidates) == 1 else None
    return None


def _defaults(cell: Cell) -> dict[str, Any]:
    return cell.defaults | {cell.param_name(name): value for name, value in cell.param_defaults.items()}


def _is_default(cell: Cell, names: list[str], digits: int) -> bool:
    values = cell.options | {cell.param_name(name): value for name, value in cell.params.items()}
    defaults = _defaults(cell)
    return all(
        name in defaults and show(values[name], digits) == show(defaults[name], digits)
        for name in names
        if name in cell.settings
    )
