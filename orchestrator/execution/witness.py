"""Running stored trials again, to see whether today's software still gives them."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Done, Failed, Message
from orchestrator.plan import limits
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store import files, tables
from orchestrator.store.folder import Dataset, Folder
from orchestrator.usercode.watching import Seen

SHARE = 0.02  # of a cell's stored running time goes to its first trials,
LEAST_SECONDS = 0.25  # or this much,
MOST_TRIALS = 200
LONGEST_SECONDS = 30.0  # and its longest trial, which has been through the most, runs for this long

OUTCOME = ("success", "evaluations", "best_f", "best_x", "stop_reason", "reached_at")

Runner = Callable[[Iterable[Batch]], Iterator[tuple[Batch, Message]]]


class Testimony(NamedTuple):
    difference: str | None
    seen: Seen


def testify(
    folder: Folder, inputs: Inputs, cells: list[Cell], sweep: Sweep, run: Runner
) -> dict[str, Testimony]:
    """By cell id."""
    whole = [replace(cell, trials=limits.TRIALS_IN_CELL) for cell in cells]  # also trials past today's count
    work = [batch for cell in whole for batch in _witnesses(folder, cell, sweep)]
    heard = {batch.cell.id for batch in work}
    found = {
        cell.id: Testimony(None if cell.id in heard else "no trial is left to check", Seen())
        for cell in cells
    }
    for batch, message in run(work):
        difference, seen = found[batch.cell.id]
        if isinstance(message, Failed):
            difference = difference or f"a trial now fails ({message.error})"
        elif isinstance(message, Done):
            difference = difference or inputs.disagreement(message) or _difference(folder, batch, message)
            if message.seen:
                seen = Seen(
                    seen.files | message.seen.files,
                    seen.outputs | message.seen.outputs,
                    seen.libraries | message.seen.libraries,
                )
        found[batch.cell.id] = Testimony(difference, seen)
    return found


def _witnesses(folder: Folder, cell: Cell, sweep: Sweep) -> Iterator[Batch]:
    stored = folder.trials(cell, ["trial", "seconds", "evaluations"])
    if not len(stored):
        return
    trial, seconds, evaluations = (column.to_numpy() for column in stored.columns)
    batch = Batch(
        cell, range(0), frozenset({Dataset.TRIALS, Dataset.TRACES}), "thinned", sweep.timeout, sweep.needs
    )
    affordable = np.cumsum(seconds) <= max(SHARE * seconds.sum(), LEAST_SECONDS)
    count = min(int(np.sum(affordable & (trial - trial[0] == np.arange(len(trial))))), MOST_TRIALS)
    if count:
        yield replace(batch, trials=range(trial[0], trial[0] + count))
    longest = int(np.argmax(evaluations))
    if seconds[longest] > LONGEST_SECONDS:
        if folder.part_with(Dataset.TRACES, cell, trial[longest]):
            batch = replace(
                batch, stop_after=max(int(evaluations[longest] * LONGEST_SECONDS / seconds[longest]), 10)
            )
        else:
            longest = int(np.argmin(seconds))  # only its end can be compared
    if longest >= count:
        yield replace(batch, trials=range(trial[longest], trial[longest] + 1))


def _difference(folder: Folder, batch: Batch, done: Done) -> str | None:
    outcomes, traces = (
        pq.read_table(pa.BufferReader(done.parts[key])) for key in (Dataset.TRIALS, Dataset.TRACES)
    )
    among = (pc.field("trial") >= done.trials.start) & (pc.field("trial") < done.trials.stop)
    if batch.stop_after is None:
        stored = folder.trials(batch.cell, ["trial", *OUTCOME]).filter(among)
        if stored.select(OUTCOME).to_pylist() != outcomes.select(OUTCOME).to_pylist():
            return "they now end differently"
    for part in folder.parts(Dataset.TRACES, batch.cell):
        if part.trials.start < done.trials.stop and done.trials.start < part.trials.stop:
            with folder.skipping_unreadable():
                if not _traces_agree(files.read_parquet(part.path).filter(among), traces):
                    return "they now take other steps"
    return None


def _traces_agree(stored: pa.Table, new: pa.Table) -> bool:
    """At the evaluations that both have, and in what was known then."""
    places: Any = [
        np.rec.fromarrays([t["trial"].to_numpy(), t["evaluations"].to_numpy()]) for t in (stored, new)
    ]
    _, first, second = np.intersect1d(places[0], places[1], assume_unique=True, return_indices=True)
    if not len(first):
        return True
    then, now = tables.as_trace(stored).rows[first], tables.as_trace(new).rows[second]
    return then.shape == now.shape and bool(np.all((then == now) | np.isnan(then)))
