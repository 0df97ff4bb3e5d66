"""A sweep as a designed experiment.

A *block* is a problem and dimension, a *setting* is a combination of the factors' values, and a
*replicate* is a seed (with its instance). The response is an array over those three.
"""

import math
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optimizer import scaled
from optimizer.arrays import Floats, Integers
from optimizer.errors import is_number
from orchestrator.analysis.results import CellResults
from orchestrator.plan.labels import listed, show
from orchestrator.plan.sweep import Cell

MISS_COST = 2  # budgets
DEFAULT = "default"


@dataclass(frozen=True)
class Factor:
    name: str
    levels: list[Any]  # as written, in rising order
    level_of: Integers  # for each setting; -1 for the reference settings beside a sampled design
    sampled: bool
    default: Any  # in the levels' terms; None if there is none
    positions: Floats | None  # on an axis, if the levels are numbers in one unit
    unit: str  # such as "/N"


@dataclass(frozen=True)
class Design:
    blocks: list[tuple[str, int]]
    factors: list[Factor]
    settings: list[dict[str, Any]]
    default_setting: int | None
    response: Floats  # block × setting × replicate; lower is better
    success: Floats
    is_cost: bool  # the response is log₁₀ of the evaluations, and not the best value

    @property
    def is_sampled(self) -> bool:
        return any(factor.sampled for factor in self.factors)

    @cached_property
    def in_design(self) -> NDArray[np.bool_]:
        return np.min([factor.level_of for factor in self.factors], axis=0) >= 0

    @cached_property
    def is_factorial(self) -> bool:
        return math.prod(len(factor.levels) for factor in self.factors) == self.in_design.sum()

    @cached_property
    def relative(self) -> Floats:
        """The response over all blocks, setting × replicate, with each block's own scale taken out."""
        if len(self.blocks) == 1 and not self.is_cost:
            return self.response[0]
        centred = self.response - self.response.mean(axis=(1, 2), keepdims=True)
        spread = centred.std(axis=(1, 2), keepdims=True)
        return (centred if self.is_cost else centred / np.where(spread > 0, spread, 1)).mean(axis=0)

    def of_block(self, block: int) -> "Design":
        only = slice(block, block + 1)
        return replace(
            self, blocks=self.blocks[only], response=self.response[only], success=self.success[only]
        )


def design_of(cells: list[CellResults], notes: list[str]) -> Design | None:
    """None if nothing varies. What had to be left out is added to `notes`."""
    cells = _of_comparable_optimizers([results for results in cells if len(results)], notes)
    table: dict[Any, dict[Any, list[CellResults]]] = defaultdict(lambda: defaultdict(list))
    for results in cells:
        cell = results.cell
        table[cell.problem, cell.dim, cell.budget, cell.target][_setting_key(cell)].append(results)
    keys = max(map(list, table.values()), key=len) if table else []
    if len(keys) < 2:
        notes.append("No option has results for two values on one problem, so there is nothing to compare.")
        return None
    blocks = {block: settings for block, settings in table.items() if settings.keys() >= set(keys)}
    if len(blocks) < len(table):
        notes.append(
            f"{len(table) - len(blocks)} of {len(table)} problems and dimensions lack settings and are left out."
        )

    is_cost = all(target is not None for *_, target in blocks) and any(
        results.success.any() for results in cells
    )
    named = _problem_names(list(blocks))
    if blank := [block for block, settings in blocks.items() if not _has_response(settings, is_cost)]:
        left = listed(f"{named[block]} at N = {block[1]}" for block in blank)
        notes.append(
            f"Left out, as no trial there has a {'success' if is_cost else 'feasible, finite value'}: {left}."
        )
        if not (blocks := {block: settings for block, settings in blocks.items() if block not in blank}):
            return None

    groups = [[settings[key] for key in keys] for settings in blocks.values()]
    count = min(sum(map(len, group)) for block in groups for group in block)
    if count < max(sum(map(len, group)) for block in groups for group in block):
        notes.append(f"The cells differ in their number of trials; {count} of each are used.")
    response, success = np.stack([_block_arrays(block, count, is_cost) for block in groups], axis=1)

    first_cells = [group[0].cell for group in groups[0]]
    settings = [{"optimizer": cell.optimizer} | cell.settings for cell in first_cells]
    names = dict.fromkeys(name for setting in settings for name in setting)
    varied = [name for name in names if len({repr(setting.get(name)) for setting in settings}) > 1]
    # A default that was copied from `list` has four digits.
    exact, near = (
        [
            s
            for s in range(len(keys))
            if all(_is_default(block[s][0].cell, varied, digits) for block in groups)
        ]
        for digits in (17, 4)
    )
    defaults = exact or near
    if params := [
        name
        for name in varied
        if name not in first_cells[0].options
        and name in map(first_cells[0].param_name, first_cells[0].params)
    ]:
        notes.append(
            f"For the problem's own parameters ({', '.join(params)}), the best value is that of the easiest problem."
        )
    return Design(
        blocks=[(named[block], block[1]) for block in blocks],
        factors=[_factor(name, settings, cells) for name in varied],
        settings=[{name: setting.get(name, DEFAULT) for name in varied} for setting in settings],
        default_setting=defaults[0] if len(defaults) == 1 else None,
        response=response,
        success=success,
        is_cost=is_cost,
    )


def _has_response(settings: dict[Any, list[CellResults]], is_cost: bool) -> bool:
    cells = [results for group in settings.values() for results in group]
    return any((results.success if is_cost else np.isfinite(results.best_f)).any() for results in cells)


def _problem_names(blocks: list[tuple[str, int, int, Any]]) -> dict[Any, str]:
    """With the budget, if a problem and dimension has several."""
    budgets = Counter(block[:2] for block in {block[:3] for block in blocks})
    return {block: block[0] + f" budget={block[2]}" * (budgets[block[:2]] > 1) for block in blocks}


def _setting_key(cell: Cell) -> tuple[Any, ...]:
    fixed = sorted((name, repr(value)) for name, value in cell.settings.items() if name not in cell.sampled)
    return cell.optimizer, cell.sample, tuple(cell.sampled), *fixed


def _of_comparable_optimizers(cells: list[CellResults], notes: list[str]) -> list[CellResults]:
    """The optimizer is a factor like any other only if each was run with the same settings."""
    settings = defaultdict(set)
    for results in cells:
        settings[results.cell.optimizer].add(_setting_key(results.cell)[1:])
    if len(set(map(frozenset, settings.values()))) <= 1:
        return cells
    richest = max(settings, key=lambda optimizer: len(settings[optimizer]))
    notes.append(f"The optimizers were run with different settings, so only {richest} is analysed.")
    return [results for results in cells if results.cell.optimizer == richest]


def _block_arrays(groups: list[list[CellResults]], count: int, is_cost: bool) -> Floats:
    """The response and the successes, each setting × replicate."""
    rows = []
    for group in groups:
        row: dict[Any, Any] = {}
        for results in group:
            pairs = zip(_response(results, is_cost).tolist(), results.success.tolist(), strict=True)
            row |= {
                (trial, results.cell.instance): pair
                for trial, pair in zip(results.trial.tolist(), pairs, strict=True)
            }
        rows.append(row)
    # The seeds that every setting has come first, so that a column holds one seed.
    having = Counter(seed for row in rows for seed in row)
    arrays = np.array(
        [[row[seed] for seed in sorted(row, key=lambda s: (-having[s], s))[:count]] for row in rows]
    )
    finite = arrays[..., 0][np.isfinite(arrays[..., 0])]
    arrays[..., 0] = np.clip(arrays[..., 0], finite.min(), finite.max()) if len(finite) else 0
    return np.moveaxis(arrays, -1, 0)


def _response(results: CellResults, is_cost: bool) -> Floats:
    cell = results.cell
    if is_cost:
        return np.log10(np.where(results.success, results.evaluations, MISS_COST * cell.budget))
    return results.best_f - (cell.f_optimum or 0)


def _defaults(cell: Cell) -> dict[str, Any]:
    return cell.defaults | {cell.param_name(name): value for name, value in cell.param_defaults.items()}


def _is_default(cell: Cell, varied: list[str], digits: int) -> bool:
    values = cell.options | {cell.param_name(name): value for name, value in cell.params.items()}
    return all(
        name in _defaults(cell) and show(values[name], digits) == show(_defaults(cell)[name], digits)
        for name in varied
        if name in cell.settings
    )


def _factor(name: str, settings: list[dict[str, Any]], cells: list[CellResults]) -> Factor:
    having = [results.cell for results in cells if name in results.cell.settings]
    sampled = any(name in cell.sampled for cell in having)
    drawn = {repr(cell.settings[name]) for cell in having if name in cell.sampled}
    values = [setting.get(name, DEFAULT) for setting in settings]
    levels = list({repr(value): value for value in values if not sampled or repr(value) in drawn}.values())
    numbers = [number for level in levels if (number := scaled.parse(level))]
    defaults = [(_defaults(cell)[name], cell.dim) for cell in having if name in _defaults(cell)]
    default, positions, unit = defaults[0][0] if defaults else None, None, ""
    if len(numbers) == len(levels):
        levels.sort(key=lambda level: scaled.resolve(level, having[0].dim))
        if len({number.power for number in numbers}) == 1:
            power = numbers[0].power
            positions = np.sort([float(number.factor) for number in numbers])
            unit = scaled.Scaled(power, 1).text().removeprefix("1")
            if is_number(default):
                default = float(np.median([value / dim**power for value, dim in defaults]))
    index = {repr(level): position for position, level in enumerate(levels)}
    level_of = np.array([index.get(repr(value), -1) for value in values])
    return Factor(name, levels, level_of, sampled, default, positions, unit)
