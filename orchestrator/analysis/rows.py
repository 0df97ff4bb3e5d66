"""Results as plain rows, by cell and by trial. These are the fields of `marginlab results`."""

import itertools
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from orchestrator.analysis.results import SweepResults
from orchestrator.analysis.summary import summaries
from orchestrator.grouping import chunks, offsets_of
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import Labels
from orchestrator.store import tables
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store

Row = dict[str, Any]

_OUTCOME = [name for name in tables.OUTCOME if name != "reached_at"]
_TRIALS_AT_A_TIME = 50_000


def cell_rows(results: SweepResults, labels: Labels) -> Iterator[Row]:
    for cell, summary in zip(results.cells, summaries(results), strict=True):
        yield _identity(cell) | summary | _particulars(cell, labels)


def trial_rows(store: Store, cells: Cells, labels: Labels) -> Iterator[Row]:
    """Yield a row for each trial that has ended. One that failed has an `error`, and no outcome."""
    failed = dict.fromkeys(_OUTCOME) | {"stop_reason": "error"}
    for rows in chunks(offsets_of(cells.trials), _TRIALS_AT_A_TIME):
        some = cells[rows]
        owner, table = store.trials(Ranges.of_cells(some), ["trial", *_OUTCOME])
        stored = (row for batch in table.to_batches(4096) for row in batch.to_pylist())
        counts = np.bincount(owner, minlength=len(some)).tolist()
        failures = store.failures.among(some)
        for position, cell in enumerate(some):
            outcomes = {
                trial: failed | {"error": error} for trial, error in failures.get(position, {}).items()
            }
            for row in itertools.islice(stored, counts[position]):
                trial = row.pop("trial")
                outcomes[trial] = _strict(row) | {"best_x": json.loads(row["best_x"]), "error": None}
            identity = _identity(cell)
            particulars = _particulars(cell, labels)
            for trial, outcome in sorted(outcomes.items()):
                numbering = {"trial": trial, "seed": cell.trial_seed(trial)}
                yield {"trial_id": cell.trial_id(trial), **identity, **numbering, **outcome, **particulars}


def in_lists(rows: Iterator[Row], size: int = 20_000) -> Iterator[list[Row]]:
    """Cut rows into lists, for converting millions of them in little memory."""
    while some := list(itertools.islice(rows, size)):
        yield some


def _identity(cell: Cell) -> Row:
    return {
        "problem": cell.problem,
        "dim": cell.dim,
        "optimizer": cell.optimizer,
        "options": _strict(cell.options),
    }


def _particulars(cell: Cell, labels: Labels) -> Row:
    return {
        "instance": cell.instance,
        "budget": cell.budget,
        "target": cell.target,
        "cell_id": cell.id,
        "params": _strict(cell.params),
        "label": labels.optimizer(cell),
        "written": _strict(cell.written),
    }


def _strict(values: Row) -> Row:
    """Replace infinity and NaN by None, since JSON has neither."""
    return {
        name: None if type(value) is float and not math.isfinite(value) else value
        for name, value in values.items()
    }
