"""A planned sweep and its cells, and where their ids and seeds come from."""

import hashlib
import json
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from benchmarks.trials.trace import TraceLevel
from optimizer.options import Options
from orchestrator.plan.user_code import Code, portable_name


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True)
class Cell:
    problem: str
    dim: int
    instance: int | None
    optimizer: str
    options: Options  # all of them, resolved
    budget: int
    target: float | None
    seed: int  # the sweep's
    problem_code: str | None  # the digests of a user's sources
    optimizer_code: str | None

    # What follows has no effect on a trial, and none on the id.
    trials: int
    f_optimum: float | None
    written: dict[str, Any] = field(default_factory=dict)  # the options that were set, before resolving
    defaults: Options = field(default_factory=dict)  # what those would have been
    sample: int | None = None  # which point of a sampled design
    sampled: list[str] = field(default_factory=list)  # the options that it drew
    written_budget: Any = None
    written_target: Any = None

    @cached_property
    def id(self) -> str:
        return digest(
            [
                [portable_name(self.problem), self.problem_code, self.dim, self.instance],
                [portable_name(self.optimizer), self.optimizer_code, self.options],
                [self.budget, self.target, self.seed],
            ]
        )

    def trial_id(self, trial: int) -> str:
        return f"{self.id}-{trial}"

    def trial_seed(self, trial: int) -> int:
        """The same for every optimizer and option, so that they are compared from the same starts.

        It has 32 bits, which every library accepts and every JSON reader keeps whole.
        """
        return (self._first_seed + trial) % 2**32

    @cached_property
    def _first_seed(self) -> int:
        return int(digest([self.seed, portable_name(self.problem), self.dim, self.instance]), 16)


@dataclass(frozen=True)
class Sweep:
    name: str
    cells: tuple[Cell, ...]
    definition: dict[str, Any]  # as a sweep file would have it
    code: dict[str, Code]  # by the name that cells use
    trace: TraceLevel
    trial_runs: str | int
    timeout: float | None
    version: str  # of the package that planned it
    tracking_uri: str | None = None  # of its latest run, without credentials; None for the default

    @cached_property
    def trials(self) -> int:
        return sum(cell.trials for cell in self.cells)

    def code_for(self, cell: Cell) -> dict[str, Code]:
        return {name: self.code[name] for name in (cell.problem, cell.optimizer) if name in self.code}
