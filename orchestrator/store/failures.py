"""Keeps the errors of failed trials in the results folder, as a line of JSON for each.

A failed trial has no outcome, so this log is what tells it from a trial that never ran. The stored formats 1
and 2 had a file for each failure, and those are still read.
"""

import contextlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Integers
from orchestrator.grouping import join
from orchestrator.plan.cells import Cells, Ids, id_numbers
from orchestrator.store import files
from orchestrator.store.folder import Folder
from orchestrator.store.index import Index, Ranges


class Failure(NamedTuple):
    cell_id: str
    trial: int
    error: str
    traceback: str = ""


@dataclass(frozen=True)
class Failures:
    """Failed trials, in the order of their cells' ids and their numbers."""

    ids: Ids
    trial: Integers
    errors: list[str]

    def without(self, stored: Index) -> "Failures":
        """Return the failures of those trials that are not in `stored`."""
        if not self.errors:
            return self
        rows = np.flatnonzero(stored.count(Ranges(self.ids, self.trial, self.trial + 1)) == 0)
        return Failures(self.ids[rows], self.trial[rows], [self.errors[row] for row in rows])

    def among(self, cells: Cells) -> dict[int, dict[int, str]]:
        """Return the errors by the cell's row and the trial's number, for the cells that have any."""
        found: dict[int, dict[int, str]] = {}
        for row, position in zip(*(side.tolist() for side in join(cells.ids, self.ids)), strict=True):
            if self.trial[position] < cells.trials[row]:
                found.setdefault(row, {})[int(self.trial[position])] = self.errors[position]
        return found


def read_failures(folder: Folder) -> Failures:
    """Return each failed trial's latest error, without its traceback."""
    errors = {(entry["cell_id"], entry["trial"]): entry["error"] for entry in _entries(folder)}
    keys = sorted(errors)
    return Failures(
        id_numbers(id for id, _ in keys),
        np.array([trial for _, trial in keys], np.int64),
        [errors[key] for key in keys],
    )


def append(folder: Folder, failures: Iterable[Failure]) -> None:
    _log(folder).parent.mkdir(exist_ok=True)
    with _log(folder).open("ab") as stream:
        stream.write(_lines(failure._asdict() for failure in failures))


def read_with_tracebacks(folder: Folder) -> list[Failure]:
    """Return every stored failure in full."""
    return [Failure(*(entry[name] for name in Failure._fields)) for entry in _entries(folder)]


def forget(folder: Folder, trials: Ranges) -> None:
    """Rewrite the log without the failures among these trials, and without any line that a kill cut short.

    The files of the older formats are moved into the log.
    """
    if not _log(folder).parent.exists():
        return
    entries = list(_entries(folder))
    order = np.argsort(trials.ids)
    entry_rows, positions = join(id_numbers(entry["cell_id"] for entry in entries), trials.ids[order])
    numbers = np.array([entry["trial"] for entry in entries], np.int64)[entry_rows]
    range_rows = order[positions]  # each pairs an entry with a range of the same cell
    is_in_range = (trials.first[range_rows] <= numbers) & (numbers < trials.stop[range_rows])
    dropped = np.zeros(len(entries), bool)
    dropped[entry_rows[is_in_range]] = True
    kept = (entry for entry, is_dropped in zip(entries, dropped, strict=True) if not is_dropped)
    files.write_atomically(_log(folder), _lines(kept), durable=True)
    for path in _older_files(folder):
        path.unlink()


def _lines(entries: Iterable[dict[str, Any]]) -> bytes:
    return "".join(json.dumps({"format": files.FORMAT} | entry) + "\n" for entry in entries).encode()


def _entries(folder: Folder) -> Iterator[dict[str, Any]]:
    for path in _older_files(folder):
        with folder.skipping_unreadable():
            yield {"cell_id": path.parent.name, "traceback": ""} | files.read_json(path)
    with contextlib.suppress(FileNotFoundError), _log(folder).open("rb") as lines:
        for line in lines:
            # A damaged line is skipped. Its trial then counts as missing, and runs again as a failed one
            # would.
            with contextlib.suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                has_valid_id = len(id_numbers([entry["cell_id"]])) == 1
                if has_valid_id and isinstance(entry["trial"], int) and entry.keys() >= set(Failure._fields):
                    yield entry


def _log(folder: Folder) -> Path:
    return folder.root / "failures" / "latest.jsonl"


def _older_files(folder: Folder) -> list[Path]:
    return sorted(_log(folder).parent.glob("*/[!.]*.json"))
