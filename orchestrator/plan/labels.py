"""Names for cells that show only what differs between them."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from optimizer import scaled
from orchestrator.plan.sweep import Cell


def listed(names: Iterable[str], most: int = 6, separator: str = ", ") -> str:
    every = list(dict.fromkeys(names))
    if len(every) > most:
        return f"{separator.join(every[: most - 1])} and {len(every) - most + 1:,} more"
    return " and ".join(filter(None, [separator.join(every[:-1]), *every[-1:]]))


def show(value: Any, digits: int = 4) -> str:
    """An option's value, short."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value)
    number = scaled.parse(value)
    return number.text(digits) if number else str(value)


class Variant(NamedTuple):
    """What sets a cell apart from the others on its problem."""

    optimizer: str  # empty if the sweep has only one and its settings say enough
    settings: dict[str, str]

    @property
    def words(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.settings.items()]

    @property
    def label(self) -> str:
        return " ".join(filter(None, [self.optimizer, *self.words]))


def variants(cells: Sequence[Cell]) -> dict[str, Variant]:
    """By cell id. A variant is the same on every problem and dimension."""
    for digits in (4, 17):
        found = _variants(cells, digits)
        if len({(c.problem, repr(c.params), c.dim, c.instance, found[c.id].label) for c in cells}) == len(
            cells
        ):
            break
    return found


def variant_labels(cells: Sequence[Cell]) -> dict[str, str]:
    return {id: variant.label for id, variant in variants(cells).items()}


def _variants(cells: Sequence[Cell], digits: int) -> dict[str, Variant]:
    settings = {cell.id: _settings(cell) for cell in cells}
    by_optimizer = defaultdict(list)
    for cell in cells:
        by_optimizer[cell.optimizer].append(settings[cell.id])
    varying = {optimizer: _varying(rows) for optimizer, rows in by_optimizer.items()}
    shared = _varying(list(settings.values())) & {"budget", "target"}
    found = {}
    for cell in cells:
        shown = varying[cell.optimizer] | shared
        own = {key: show(value, digits) for key, value in settings[cell.id].items() if key in shown}
        found[cell.id] = Variant(cell.optimizer if len(by_optimizer) > 1 or not own else "", own)
    return found


def value_order(text: str, dim: int) -> tuple[int, float, str]:
    """A key that sorts written values: numbers by their size, and then words."""
    number = scaled.parse(text)
    return (0, number.at(dim), text) if number else (1, 0.0, text)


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
    """By cell id. MLflow cuts long names short, so what differs within a problem's view comes first."""
    found, params = variants(cells), param_labels(cells)
    optimizers, problems = (
        _short_names({getattr(cell, key) for cell in cells}) for key in ("optimizer", "problem")
    )
    rows = {
        cell.id: {
            "settings": " ".join(found[cell.id].words),
            "optimizer": optimizers[cell.optimizer],
            "params": params[cell.id],
            "problem": problems[cell.problem],
            "dim": f"N={cell.dim}",
            "instance": "" if cell.instance is None else f"i={cell.instance}",
        }
        for cell in cells
    }
    shown = _varying(list(rows.values())) or {"optimizer", "params", "problem", "dim"}
    return {
        id: " ".join(text for key, text in row.items() if key in shown and text) or row["optimizer"]
        for id, row in rows.items()
    }


def _short_names(names: set[str]) -> dict[str, str]:
    """A user's without its file, if that still tells them apart and says something."""
    short = {name: name.rpartition(":")[2] for name in names}
    return short if len(set(short.values()) - {"problem"}) == len(names) else {name: name for name in names}


def _settings(cell: Cell) -> dict[str, Any]:
    limits = {"budget": cell.written_budget, "target": cell.written_target}
    return cell.written | {key: value for key, value in limits.items() if value is not None}


def _varying(rows: list[dict[str, Any]]) -> set[str]:
    keys = {key for row in rows for key in row}
    return {key for key in keys if len({repr(row.get(key)) for row in rows}) > 1}
