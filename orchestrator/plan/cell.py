"""`Cell`, the unit of a sweep, and how its id and its trials' seeds are derived from its content.

The fields are stored under these names, and an id must stay the same in every later version.
"""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

from optimizer.options import Options
from orchestrator.usercode.sources import portable_name

# Format 1 lacked this option. With this value it changes no trial, so it is left out of the id.
NEUTRAL_OPTION = ("constraint_handling", "ranking")


def digest(content: Any) -> str:
    """Return 16 hexadecimal digits of the SHA-256 of some JSON data."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
class Cell:
    """One problem, dimension, optimizer and set of options, with the number of trials to run of it."""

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
    params: dict[str, Any] = field(default_factory=dict)  # all the problem's own, resolved
    revision: int = 0  # sets it apart from a stored cell of the same description whose trials are outdated

    # The remaining fields affect neither a trial nor the id.
    trials: int
    f_optimum: float | None
    written: dict[str, Any] = field(default_factory=dict)  # the options that were set, before resolving
    defaults: Options = field(default_factory=dict)  # the defaults of the options that were set
    sample: int | None = None  # which point of a sampled design
    sampled: list[str] = field(default_factory=list)  # the options that it drew
    written_budget: Any = None
    written_target: Any = None
    written_params: dict[str, Any] = field(default_factory=dict)
    param_defaults: dict[str, Any] = field(default_factory=dict)
    label: str | None = None  # its grid's
    kinds: str = ""  # a letter for each variable: r for real, d for discrete, - for fixed

    @cached_property
    def id(self) -> str:
        options = {name: value for name, value in self.options.items() if (name, value) != NEUTRAL_OPTION}
        return digest(self.identity(options))

    def identity(self, options: Any) -> list[Any]:
        """Return the content whose digest is the id, with `options` in place of the cell's options."""
        content: list[Any] = [
            [portable_name(self.problem), self.problem_code, self.dim, self.instance],
            [portable_name(self.optimizer), self.optimizer_code, options],
            [self.budget, self.target, self.seed],
        ]
        changed = {
            name: value
            for name, value in self.params.items()
            if name not in self.param_defaults or self.param_defaults[name] != value
        }
        # Format 1 had neither parameters nor revisions, and its ids must stay as they are.
        return [*content, [changed, self.revision]] if changed or self.revision else content

    def as_dict(self) -> dict[str, Any]:
        own = vars(self)
        return {name: own[name] for name in self.__dataclass_fields__}

    @property
    def optimizer_label(self) -> str:
        """The grid's label, or else the optimizer's name without its file."""
        return self.label or self.optimizer.rpartition(":")[2]

    def param_name(self, name: str) -> str:
        """Return a problem parameter's name, with the prefix `params.` if an option has the same name."""
        return f"params.{name}" if name in self.options or name == "optimizer" else name

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options and parameters that were set, as they were written."""
        return self.written | {self.param_name(name): value for name, value in self.written_params.items()}

    def trial_id(self, trial: int) -> str:
        return f"{self.id}-{trial}"

    def trial_seed(self, trial: int) -> int:
        """Return a trial's seed. All optimizers and options share it, so they are compared from the same starts.

        It has 32 bits, which every library accepts and every JSON reader keeps exactly.
        """
        return (_first_seed(self.seed, self.problem, self.dim, self.instance) + trial) % 2**32


def next_revision(cell: Cell) -> Cell:
    return replace(cell, revision=cell.revision + 1)


@lru_cache(4096)
def _first_seed(seed: int, problem: str, dim: int, instance: int | None) -> int:
    return int(digest([seed, portable_name(problem), dim, instance]), 16)
