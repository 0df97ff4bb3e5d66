"""A sweep as a designed experiment, which is what the sensitivity analysis works on.

A *block* is a problem and dimension, a *setting* is a combination of the factors' values, and a
*replicate* is a seed (with its instance). The response is an array over those three.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers
from orchestrator.plan.column import Column, decode

MISS_COST = 2  # a trial that misses its target counts as so many budgets
DEFAULT = "default"


@dataclass(frozen=True)
class Factor:
    """An option, a parameter or the optimizer, if it varies between settings."""

    name: str
    levels: list[Any]  # as written, in rising order
    level_of: Integers  # for each setting; -1 for the reference settings beside a sampled design
    sampled: bool
    default: Any  # in the levels' terms; None if there is none
    positions: Floats | None  # on an axis, if the levels are numbers in one unit
    unit: str  # such as "/N"
    labels: dict[str, str] = field(default_factory=dict)  # of the levels that are optimizers


@dataclass(frozen=True)
class Settings:
    """The factors' values in each setting."""

    columns: dict[str, Column]

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())).codes)

    def __getitem__(self, setting: int) -> dict[str, Any]:
        return self.take([setting])[0]

    def take(self, settings: list[int]) -> list[dict[str, Any]]:
        values = [decode(column.take(settings).texts()) for column in self.columns.values()]
        return [
            {name: DEFAULT if value is None else value for name, value in zip(self.columns, row, strict=True)}
            for row in zip(*values, strict=True)
        ]


@dataclass(frozen=True)
class Design:
    """The factors, their settings, and the response to each."""

    blocks: list[tuple[str, int]]
    factors: list[Factor]
    settings: Settings
    sample: Integers  # for each setting, its point of a sampled design, or -1
    default_setting: int | None
    response: Floats  # block × setting × replicate; lower is better
    success: NDArray[np.bool_]
    is_cost: bool  # the response is log₁₀ of the evaluations, and not the best value

    @property
    def is_sampled(self) -> bool:
        return any(factor.sampled for factor in self.factors)

    @cached_property
    def in_design(self) -> NDArray[np.bool_]:
        """Whether each setting is part of the design, and not a reference beside a sampled one."""
        return np.min([factor.level_of for factor in self.factors], axis=0) >= 0

    @cached_property
    def is_factorial(self) -> bool:
        return math.prod(len(factor.levels) for factor in self.factors) == self.in_design.sum()

    @cached_property
    def relative(self) -> Floats:
        """The response as setting × replicate, averaged over the blocks after removing each block's own scale."""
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
