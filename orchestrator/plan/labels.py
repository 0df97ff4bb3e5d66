"""Names for cells that show only what differs between them."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from orchestrator.plan import scaled
from orchestrator.plan.sweep import Cell


def show(value: Any, digits: int = 4) -> str:
    """An option's value, short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value)
    number = scaled.parse(value)
    return number.text(digits) if number else str(value)


def variant_labels(cells: Sequence[Cell]) -> dict[str, str]:
    """By cell id: the optimizer with the settings that differ, the same on every problem and dimension."""
    for digits in (4, 17):
        labels = _variant_labels(cells, digits)
        if len({(c.problem, repr(c.params), c.dim, c.instance, labels[c.id]) for c in cells}) == len(cells):
            break
    return labels


def _variant_labels(cells: Sequence[Cell], digits: int) -> dict[str, str]:
    settings = {cell.id: _settings(cell) for cell in cells}
    by_optimizer = defaultdict(list)
    for cell in cells:
        by_optimizer[cell.optimizer].append(settings[cell.id])
    varying = {optimizer: _varying(rows) for optimizer, rows in by_optimizer.items()}
    shared = _varying(list(settings.values())) & {"budget", "target"}
    labels = {}
    for cell in cells:
        shown = varying[cell.optimizer] | shared
        parts = [f"{key}={show(value, digits)}" for key, value in settings[cell.id].items() if key in shown]
        named = [cell.optimizer] if len(by_optimizer) > 1 or not parts else []
        labels[cell.id] = " ".join(named + parts)
    return labels


def param_labels(cells: Sequence[Cell]) -> dict[str, str]:
    """By cell id: the problem's parameters that were set."""
    for digits in (4, 17):
        labels = {
            c.id: " ".join(f"{key}={show(value, digits)}" for key, value in c.written_params.items())
            for c in cells
        }
        if len(set(labels.values())) == len({repr(cell.written_params) for cell in cells}):
            break
    return labels


def problem_labels(cells: Sequence[Cell]) -> dict[str, str]:
    """By cell id. With other parameters it is another problem, so variants are not compared across them."""
    params = param_labels(cells)
    return {cell.id: f"{cell.problem} {params[cell.id]}".rstrip() for cell in cells}


def cell_labels(cells: Sequence[Cell]) -> dict[str, str]:
    """By cell id. The variant comes first, since MLflow cuts long names short."""
    variants, params = variant_labels(cells), param_labels(cells)
    rows = {
        cell.id: {
            "variant": variants[cell.id],
            "problem": cell.problem,
            "params": params[cell.id],
            "dim": f"N={cell.dim}",
            "instance": "" if cell.instance is None else f"i={cell.instance}",
        }
        for cell in cells
    }
    shown = _varying(list(rows.values())) or {"variant", "problem", "params", "dim"}
    return {
        id: " ".join(text for key, text in row.items() if key in shown and text) for id, row in rows.items()
    }


def _settings(cell: Cell) -> dict[str, Any]:
    limits = {"budget": cell.written_budget, "target": cell.written_target}
    return cell.written | {key: value for key, value in limits.items() if value is not None}


def _varying(rows: list[dict[str, Any]]) -> set[str]:
    keys = {key for row in rows for key in row}
    return {key for key in keys if len({repr(row.get(key)) for row in rows}) > 1}
