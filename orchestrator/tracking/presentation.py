"""Decides how MLflow lists a sweep's cells: their names, colours and order, and the view that each belongs to."""

import os
from collections.abc import Sequence

import numpy as np

from optimizer.arrays import Integers
from orchestrator.grouping import factorize, first_rows, members
from orchestrator.plan.cell import Cell
from orchestrator.plan.labels import Configuration
from orchestrator.plan.sweep import Sweep
from orchestrator.report.palette import styles_of
from orchestrator.tracking.runs import COLOUR
from orchestrator.tracking.views import GROUP, ORDER, key_of

RUNS_IN_A_PAGE = 100  # that the UI loads at first

_VISIBLE_CHARACTERS = 16  # of a run's name, in the list beside the charts
_MAX_ABBREVIATED = 48  # configurations; a few characters cannot tell more apart


class Presentation:
    """The cells in some rows of a sweep. Each problem and dimension is a group, so only comparable curves overlay."""

    def __init__(self, sweep: Sweep, rows: Integers, mark: str) -> None:
        self.rows = rows
        self._labels = labels = sweep.labels
        cells = sweep.cells.take(rows)
        configuration = factorize(labels.configuration_codes[rows])
        firsts = list(cells.take(first_rows(configuration)))
        self.styles = styles_of(firsts, labels) if firsts else {}
        position = {label: position for position, label in enumerate(self.styles)}
        names = [labels.configuration(cell).label for cell in firsts]
        rank = np.array([position[name] for name in names], np.int64)[configuration]
        self._colours = np.array([self.styles[name].colour for name in names])[configuration]
        self._prefixes = self._prefixes_for(firsts)

        # A parameter that is swept alone is what its cells are to be compared by.
        by_params = len(self.styles) > 1 and not any(cell.sampled for cell in cells.templates)

        def name_of(cell: Cell) -> str:
            return f"{labels.problem(cell) if by_params else cell.problem}, N = {cell.dim}"

        self._group = factorize(cells.template_codes(name_of))
        # Of more than a page of cells, the first page should be a fair sample.
        is_long = np.bincount(self._group)[self._group] > RUNS_IN_A_PAGE
        at_random = np.random.default_rng(0).permutation(len(rows))
        order = np.lexsort((np.where(is_long, at_random, rank), cells.sample * is_long, self._group))
        self._place = np.argsort(order)
        # By name, the rows of each group's cells in the sweep.
        self.groups = {name_of(cells[int(own[0])]): rows[own] for own in members(self._group)}
        self._keys = [key_of(mark, name) for name in self.groups]

    def tags_of(self, row: int) -> dict[str, str]:
        position = np.searchsorted(self.rows, row)
        digits = max(len(str(len(self.rows) - 1)), 5)  # MLflow sorts tags as text
        return {
            COLOUR: str(self._colours[position]),
            GROUP: self._keys[self._group[position]],
            ORDER: f"{self._place[position]:0{digits}d}",
        }

    def name_of(self, cell: Cell) -> str:
        prefix = self._prefixes[self._labels.configuration(cell).label] if self._prefixes else ""
        return prefix + self._labels.cell(cell)

    def _prefixes_for(self, cells: list[Cell]) -> dict[str, str]:
        if len(cells) > _MAX_ABBREVIATED:
            return {}
        configurations = list(map(self._labels.configuration, cells))
        starts = prefixes(configurations, [self._labels.cell(cell) for cell in cells])
        return dict(zip((own.label for own in configurations), starts, strict=True)) if any(starts) else {}


def prefixes(configurations: Sequence[Configuration], names: Sequence[str]) -> list[str]:
    """Return a prefix for each name, so that the part which MLflow shows tells them apart. Usually it is empty."""
    if len({name[:_VISIBLE_CHARACTERS] for name in names}) == len(set(names)):
        return [""] * len(names)
    optimizers = [own.optimizer for own in configurations]
    shared = len(os.path.commonprefix(optimizers)) if len(set(optimizers)) > 1 else 0  # noqa: RUF071
    words = [
        [*own.settings.values(), optimizer[shared:]]
        for own, optimizer in zip(configurations, optimizers, strict=True)
    ]
    short = [" ".join(filter(None, own)) for own in words]
    if len({text[:_VISIBLE_CHARACTERS] for text in short}) < len(short):
        short = [f"#{number}" for number in range(1, len(names) + 1)]
    return [f"{text} · " for text in short]
