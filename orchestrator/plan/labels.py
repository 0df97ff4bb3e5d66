"""Short labels for cells and configurations, which show only what differs within their sweep."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

from optimizer import scaled
from optimizer.arrays import Integers
from orchestrator.grouping import codes_of, factorize, members
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.column import show

_FEW_DIGITS = 4
_ALL_DIGITS = 17
_LIMITS = ("budget", "target")


def listed(names: Iterable[str], most: int = 6, separator: str = ", ", count: int = 0) -> str:
    """Join distinct names as in a sentence, and count those beyond `most`. They may be the first of `count`
    names.
    """
    every = list(dict.fromkeys(names))
    if (count := max(count, len(every))) > most:
        return f"{separator.join(every[: most - 1])} and {count - most + 1:,} more"
    return " and ".join(filter(None, [separator.join(every[:-1]), *every[-1:]]))


def value_order(text: str, dim: int) -> tuple[int, float, str]:
    """Return a key that sorts written values: numbers by their size, and then words."""
    number = scaled.parse(text)
    return (0, number.at(dim), text) if number else (1, 0.0, text)


class Configuration(NamedTuple):
    """An optimizer with those of its settings that set it apart. It is the same on every problem."""

    optimizer: str  # as `Labels.optimizer` names it; empty if there is only one and its settings say enough
    settings: dict[str, str]

    @property
    def words(self) -> list[str]:
        return [f"{key}={value}" for key, value in self.settings.items()]

    @property
    def label(self) -> str:
        return " ".join(filter(None, [self.optimizer, *self.words]))


class Labels:
    """Labels the cells of one table, from one analysis of what varies among them."""

    def __init__(self, cells: Cells) -> None:
        self._cells = cells
        self._optimizers = _optimizer_names({(cell.optimizer, cell.label) for cell in cells.templates})
        self._problems = _short_names({cell.problem for cell in cells.templates})

    def optimizer(self, cell: Cell) -> str:
        """Return the label of the cell's grid, or else its optimizer's name, which for a user's is that of
        the class.
        """
        return self._optimizers[cell.optimizer, cell.label]

    def configuration(self, cell: Cell) -> Configuration:
        name = self.optimizer(cell)
        shown = self._shown_settings[name]
        digits = self._digits_and_codes[0]
        settings = {key: show(value, digits) for key, value in _settings(cell).items() if key in shown}
        is_named = cell.label or len(self._optimizers) > 1 or not settings
        return Configuration(name if is_named else "", settings)

    @property
    def configuration_codes(self) -> Integers:
        """For each cell of the table, a code for its configuration."""
        return self._digits_and_codes[1]

    def params(self, cell: Cell) -> str:
        """Return the problem's parameters that were set, as text."""
        return _params_label(cell, self._param_digits)

    def problem(self, cell: Cell) -> str:
        """Return the problem's name with its parameters. Configurations are compared only within one such label."""
        return f"{cell.problem} {self.params(cell)}".rstrip()

    def cell(self, cell: Cell) -> str:
        """Return a cell's label. MLflow cuts long names short, so what differs within a problem comes first."""
        parts = self._parts(cell)
        words = self.configuration(cell).words
        keys = self._shown_parts | ({"optimizer"} if cell.label else set())
        shown = (text for key, text in parts.items() if key in keys and text)
        return " ".join([*words, *shown]) or parts["optimizer"]

    def _parts(self, cell: Cell) -> dict[str, str]:
        return {
            "optimizer": self.optimizer(cell),
            "params": self.params(cell),
            "problem": self._problems[cell.problem],
            "dim": f"N={cell.dim}",
            "instance": "" if cell.instance is None else f"i={cell.instance}",
        }

    @cached_property
    def _shown_parts(self) -> set[str]:
        first, *others = map(self._parts, self._cells.templates)
        varying = {key for parts in others for key in parts if parts[key] != first[key]}
        if varying or any(self._shown_settings.values()):
            return varying
        return {"optimizer", "params", "problem", "dim"}

    @cached_property
    def _shown_settings(self) -> dict[str, set[str]]:
        """The settings that vary under each optimizer's name. Without a label, also a budget or target that
        varies at all.
        """
        cells = self._cells
        templates = defaultdict(list)
        for cell in cells.templates:
            templates[self.optimizer(cell)].append(cell)
        limits = _varying_limits(cells.templates)
        shown = {
            name: _varying_limits(own) if own[0].label else set(limits) for name, own in templates.items()
        }
        optimizers = cells.template_codes(self.optimizer)
        rows = {self.optimizer(cells[int(own[0])]): own for own in members(optimizers)}
        for name in cells.names("written"):
            column = cells.column("written", name)
            for optimizer in rows:
                if column.take(rows[optimizer]).varies:
                    shown[optimizer].add(name)
        return shown

    @cached_property
    def _digits_and_codes(self) -> tuple[int, Integers]:
        """The digits to show, which are few if those tell all configurations apart, and each cell's
        configuration code.
        """
        cells = self._cells
        problems = cells.template_codes(
            lambda cell: (cell.problem, repr(cell.params), cell.dim, cell.instance)
        )
        names = set(cells.names("written")) & set().union(*self._shown_settings.values())
        for digits in (_FEW_DIGITS, _ALL_DIGITS):
            limits = (
                (self.optimizer(cell), show(cell.written_budget, digits), show(cell.written_target, digits))
                for cell in cells.templates
            )
            settings = (cells.column("written", name).shown_codes(digits) for name in names)
            codes = factorize(codes_of(limits)[cells.template], *settings)
            if factorize(problems, codes).max(initial=-1) + 1 == len(cells):
                break
        return digits, codes

    @cached_property
    def _param_digits(self) -> int:
        templates = self._cells.templates
        labels = {_params_label(cell, _FEW_DIGITS) for cell in templates}
        return (
            _FEW_DIGITS
            if len(labels) == len({repr(cell.written_params) for cell in templates})
            else _ALL_DIGITS
        )


def _params_label(cell: Cell, digits: int) -> str:
    return " ".join(f"{key}={show(value, digits)}" for key, value in cell.written_params.items())


def _varying_limits(cells: Sequence[Cell]) -> set[str]:
    return {key for key in _LIMITS if len({repr(getattr(cell, f"written_{key}")) for cell in cells}) > 1}


def _optimizer_names(pairs: set[tuple[str, str | None]]) -> dict[tuple[str, str | None], str]:
    """Return a name for each pair of an optimizer and a label. A label that several optimizers share gets
    theirs too.
    """
    short = _short_names({optimizer for optimizer, _ in pairs})
    uses = Counter(name for name, _ in {(label or short[optimizer], optimizer) for optimizer, label in pairs})
    names = {}
    for optimizer, label in pairs:
        is_shared = label and uses[label] > 1
        names[optimizer, label] = f"{label} {short[optimizer]}" if is_shared else label or short[optimizer]
    return names


def _short_names(names: set[str]) -> dict[str, str]:
    """Drop the file from users' names, unless two would then be equal or one would be just "problem"."""
    short = {name: name.rpartition(":")[2] for name in names}
    return short if len(set(short.values()) - {"problem"}) == len(names) else {name: name for name in names}


def _settings(cell: Cell) -> dict[str, Any]:
    limits = {"budget": cell.written_budget, "target": cell.written_target}
    return cell.written | {key: value for key, value in limits.items() if value is not None}
