"""A planned sweep and its cells, and where their ids and seeds come from."""

import hashlib
import json
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

from benchmarks.trials.trace import TraceLevel
from optimizer.options import Options
from orchestrator.usercode.sources import Code, portable_name


def digest(content: Any) -> str:
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()[:16]


@dataclass(frozen=True, kw_only=True)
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
    params: dict[str, Any] = field(default_factory=dict)  # all the problem's own, resolved
    revision: int = 0  # tells it from stored cells like it whose trials are outdated

    # What follows has no effect on a trial, and none on the id.
    trials: int
    f_optimum: float | None
    written: dict[str, Any] = field(default_factory=dict)  # the options that were set, before resolving
    defaults: Options = field(default_factory=dict)  # what those would have been
    sample: int | None = None  # which point of a sampled design
    sampled: list[str] = field(default_factory=list)  # the options that it drew
    written_budget: Any = None
    written_target: Any = None
    written_params: dict[str, Any] = field(default_factory=dict)
    param_defaults: dict[str, Any] = field(default_factory=dict)
    kinds: str = ""  # a letter for each variable: r for real, d for discrete, - for fixed

    @cached_property
    def id(self) -> str:
        return self._digest(self.problem_code, self.optimizer_code, self.revision)

    @cached_property
    def description(self) -> str:
        """The same for cells that were asked for in the same words, whatever code and data made them."""
        return self._digest(None, None, 0)

    def _digest(self, problem_code: str | None, optimizer_code: str | None, revision: int) -> str:
        # That option came later, and with this value it changes nothing.
        options = {k: v for k, v in self.options.items() if (k, v) != ("constraint_handling", "ranking")}
        content: list[Any] = [
            [portable_name(self.problem), problem_code, self.dim, self.instance],
            [portable_name(self.optimizer), optimizer_code, options],
            [self.budget, self.target, self.seed],
        ]
        # Only where there are any, so that ids from before there were stay as they are.
        changed = {
            k: v
            for k, v in self.params.items()
            if k not in self.param_defaults or self.param_defaults[k] != v
        }
        return digest([*content, [changed, revision]] if changed or revision else content)

    def param_name(self, name: str) -> str:
        """How a parameter is called where it stands beside the options."""
        return f"params.{name}" if name in self.options or name == "optimizer" else name

    @cached_property
    def settings(self) -> dict[str, Any]:
        """The options and parameters that were set, as they were written."""
        return self.written | {self.param_name(name): value for name, value in self.written_params.items()}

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


class Needs(NamedTuple):
    """Of one trial."""

    cpus: int = 1
    memory: int = 0  # bytes
    gpus: float = 0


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
    inputs: tuple[str, ...] = ()  # the files that a user's code read while it was planned

    @cached_property
    def trials(self) -> int:
        return sum(cell.trials for cell in self.cells)

    @property
    def needs(self) -> Needs:
        return Needs(**{key: self.definition[key] for key in Needs._fields if key in self.definition})

    @property
    def experiment(self) -> str:
        """Its name in MLflow."""
        return self.definition.get("experiment", self.name)

    def in_experiment(self, name: str | None) -> "Sweep":
        return replace(self, definition=self.definition | {"experiment": name}) if name else self

    def code_for(self, cell: Cell) -> dict[str, Code]:
        return {name: self.code[name] for name in (cell.problem, cell.optimizer) if name in self.code}
