"""A cell's outcomes as arrays."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Folder


@dataclass(frozen=True)
class CellResults:
    """One entry for each trial that finished. Trials that failed are neither successes nor misses."""

    cell: Cell
    trial: Integers
    success: NDArray[np.bool_]
    evaluations: Integers
    best_f: Floats
    violation: Floats  # of the best point; NaN without constraints
    seconds: Floats
    targets_reached: float  # the share of the problem's milestones, over all the trials
    failures: dict[int, str]
    read_milestones: Callable[[], Integers]  # they are large, and seldom needed

    def __len__(self) -> int:
        return len(self.trial)

    @property
    def missing(self) -> int:
        return self.cell.trials - len(self) - len(self.failures)

    def scalars(self, trial: int) -> dict[str, float]:
        row = int(np.searchsorted(self.trial, trial))
        names = ["evaluations", "best_f", "violation", "seconds"] + ["success"] * (
            self.cell.target is not None
        )
        return {name: float(getattr(self, name)[row]) for name in names}


def read_results(folder: Folder, cell: Cell) -> CellResults:
    names = ["trial", "success", "evaluations", "best_f", "violation", "seconds", "reached_at"]
    table = folder.trials(cell, names)
    columns = {name: table[name].to_numpy() for name in table.column_names if name != "reached_at"}
    milestones = table["reached_at"].combine_chunks().flatten().to_numpy()
    columns["targets_reached"] = float(np.mean(milestones > 0)) if len(milestones) else np.nan
    columns["success"] = table["success"].fill_null(False).to_numpy()
    failures = folder.failures(cell)
    # A trial that was run again only for its trace keeps its outcome, whatever became of that.
    failed = np.setdiff1d(list(failures), columns["trial"]).astype(int).tolist() if failures else []
    return CellResults(
        cell,
        **columns,
        failures={trial: failures[trial] for trial in failed},
        read_milestones=functools.partial(_read_milestones, folder, cell),
    )


def read_sweep(folder: Folder, sweep: Sweep) -> list[CellResults]:
    return [read_results(folder, cell) for cell in sweep.cells]


def _read_milestones(folder: Folder, cell: Cell) -> Integers:
    """For each trial and milestone, the evaluation that first reached it, or 0."""
    column = folder.trials(cell, ["trial", "reached_at"])["reached_at"].combine_chunks()
    values = column.flatten().to_numpy()
    return values.reshape(len(column), len(values) // max(len(column), 1))
