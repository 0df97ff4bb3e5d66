"""Results as plain rows, by cell and by trial. These are the fields of `marginlab results`."""

import json
import math
from collections.abc import Iterator
from typing import Any

from orchestrator.analysis.results import read_results
from orchestrator.analysis.summary import summarize
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Folder

Row = dict[str, Any]

_OUTCOME = ("success", "evaluations", "best_f", "best_x", "stop_reason", "seconds", "violation")


def cell_rows(folder: Folder, sweep: Sweep) -> Iterator[Row]:
    for cell in sweep.cells:
        yield _identity(cell) | summarize(read_results(folder, cell)) | _particulars(cell)


def trial_rows(folder: Folder, sweep: Sweep) -> Iterator[Row]:
    """Trials that failed have an `error`, and no outcome."""
    for cell in sweep.cells:
        failed = dict.fromkeys(_OUTCOME) | {"stop_reason": "error"}
        outcomes = {trial: failed | {"error": error} for trial, error in folder.failures(cell).items()}
        for row in folder.trials(cell, ["trial", *_OUTCOME]).to_pylist():
            outcomes[row.pop("trial")] = row | {
                "best_f": _strict(row["best_f"]),
                "violation": _strict(row["violation"]),
                "best_x": json.loads(row["best_x"]),
                "error": None,
            }
        for trial, outcome in sorted(outcomes.items()):
            numbering = {"trial": trial, "seed": cell.trial_seed(trial)}
            yield (
                {"trial_id": cell.trial_id(trial)}
                | _identity(cell)
                | numbering
                | outcome
                | _particulars(cell)
            )


def _identity(cell: Cell) -> Row:
    options = {name: _strict(value) for name, value in cell.options.items()}
    return {"problem": cell.problem, "dim": cell.dim, "optimizer": cell.optimizer, "options": options}


def _particulars(cell: Cell) -> Row:
    return {
        "instance": cell.instance,
        "budget": cell.budget,
        "target": cell.target,
        "cell_id": cell.id,
        "params": {name: _strict(value) for name, value in cell.params.items()},
    }


def _strict(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    return None if isinstance(value, float) and not math.isfinite(value) else value
