"""Reads when each stored trial improved, and to what value, for the exports to IOHprofiler and COCO."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.problems.problem import GAPS
from optimizer.arrays import Floats, Integers
from orchestrator.plan.cell import Cell
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store

_COLUMNS = ["trial", "evaluations", "f_best"]
_LARGEST = 1e300  # stands for infinity, which neither format has


@dataclass(frozen=True)
class History:
    """A trial's improvements. The first entry is its first evaluation, and the last entry is always its last."""

    cell: Cell
    evaluations: Integers
    values: Floats
    best_x: list[Any]
    is_exact: bool

    @property
    def found_at(self) -> int:
        return int(self.evaluations[np.argmin(self.values)])


def histories(store: Store, cell: Cell, of_targets: bool = False) -> Iterator[History]:
    """Yield the history of each of a cell's trials.

    Format 1 stored no improvements, so there they are taken from the trace. A full trace is exact, and a
    thinned one shows each improvement at its next row. With `of_targets`, the evaluations that reached COCO's
    targets are used instead of a thinned trace, with those targets as the values.
    """
    trials = store.trials_of(cell, ["trial", "evaluations", "best_f", "best_x", "reached_at"])
    exact = _by_trial(store, Dataset.IMPROVEMENTS, cell)
    if any(trial not in exact for trial in trials["trial"].to_pylist()):
        exact = _by_trial(store, Dataset.FULL_TRACES, cell) | exact
    thinned = _by_trial(store, Dataset.TRACES, cell) if len(exact) < len(trials) else {}
    for row in trials.to_pylist():
        # Known constraints may allow no evaluation. That is a miss, and both formats need a row for it.
        row["evaluations"] = max(row["evaluations"], 1)
        known = exact.get(row["trial"])
        evaluations, values = known or thinned.get(row["trial"], ([], []))
        if not known and of_targets:
            evaluations, values = _targets(cell, row["reached_at"])
        evaluations = np.append(evaluations, row["evaluations"])
        values = np.append(values, row["best_f"])
        evaluations, values = _improvements(np.append(1, evaluations.clip(1)), np.append(np.inf, values))
        if evaluations[-1] < row["evaluations"]:
            evaluations = np.append(evaluations, row["evaluations"])
            values = np.append(values, values[-1])
        x = json.loads(row["best_x"])
        yield History(
            cell,
            evaluations.astype(int),
            values.clip(-_LARGEST, _LARGEST),
            list(x.values()) if isinstance(x, dict) else x,
            is_exact=bool(known) or row["best_f"] == np.inf,
        )


def _targets(cell: Cell, reached_at: list[int]) -> tuple[Any, Any]:
    """Return the evaluations that reached COCO's targets, and values just below those, so that rounding keeps
    them reached.
    """
    reached = np.array(reached_at) > 0
    return np.array(reached_at)[reached], (cell.f_optimum + GAPS * (1 - 1e-4))[reached]


def _improvements(evaluations: Any, values: Any) -> tuple[Any, Any]:
    """Return the last of the ordered rows for each evaluation, where it improves on those before."""
    last = np.append(np.diff(evaluations) > 0, True)
    # No row is better than the final one, which is exact.
    evaluations = evaluations[last]
    values = np.maximum(values, values[-1])[last]
    improves = np.append(True, values[1:] < values[:-1])
    return evaluations[improves], values[improves]


def _by_trial(store: Store, dataset: Dataset, cell: Cell) -> dict[int, tuple[Any, Any]]:
    found: dict[int, tuple[Any, Any]] = {}
    for _, table in store.read(dataset, Ranges.of_cell(cell), _COLUMNS):
        trial, evaluations, values = (table[name].to_numpy() for name in _COLUMNS)
        starts = np.flatnonzero(np.diff(trial, prepend=-1))
        numbers = trial[starts]
        pieces = np.split(evaluations, starts[1:]), np.split(values, starts[1:])
        found |= {
            number: _improvements(*rows) for number, *rows in zip(numbers.tolist(), *pieces, strict=False)
        }
    return found
