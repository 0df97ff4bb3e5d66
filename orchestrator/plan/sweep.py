"""`Sweep`, the result of planning, which the store keeps and every later stage reads."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from benchmarks.trials.trace import TraceLevel
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import Labels
from orchestrator.usercode.sources import Code


class Needs(NamedTuple):
    """The resources that one trial needs."""

    cpus: int = 1
    memory: int = 0  # bytes
    gpus: float = 0


@dataclass(frozen=True)
class Sweep:
    """A named set of cells, with the settings that they share."""

    name: str
    cells: Cells
    definition: dict[str, Any]  # as a sweep file would have it
    code: dict[str, Code]  # by the name that cells use
    trace: TraceLevel
    trial_runs: str | int
    timeout: float | None
    version: str  # of the package that planned it
    tracking_uri: str | None = None  # of its latest run, without credentials; None for the default
    inputs: tuple[str, ...] = ()  # the files that a user's code read while it was planned
    earlier_version: int | None = None  # its number, if the store has a later one

    @property
    def title(self) -> str:
        """The name by which a user refers to this version: NAME, or NAME@NUMBER for an earlier one."""
        return self.name if self.earlier_version is None else f"{self.name}@{self.earlier_version}"

    @cached_property
    def trials(self) -> int:
        return int(self.cells.trials.sum())

    @cached_property
    def labels(self) -> Labels:
        return Labels(self.cells)

    @property
    def needs(self) -> Needs:
        return Needs(**{key: self.definition[key] for key in Needs._fields if key in self.definition})

    @property
    def experiment(self) -> str:
        """The name of the sweep's experiment in MLflow."""
        return self.definition.get("experiment", self.name)

    def in_experiment(self, name: str | None) -> "Sweep":
        return replace(self, definition=self.definition | {"experiment": name}) if name else self

    def code_for(self, cell: Cell) -> dict[str, Code]:
        """Return the users' code that a cell needs, by name."""
        return {name: self.code[name] for name in (cell.problem, cell.optimizer) if name in self.code}
