"""How a cell's trials converge: quartiles over their traces."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from benchmarks.trials.trace import EVEN_BITS, SCALARS, SUMMARIES, on_grid
from optimizer.arrays import Floats, Integers, Matrix
from orchestrator.analysis.kinds import with_kinds
from orchestrator.analysis.results import CellResults
from orchestrator.plan.sweep import Cell
from orchestrator.store import tables
from orchestrator.store.folder import Dataset, Folder

MOST_TRIALS = 20_000  # more would cost memory and move no quartile visibly
SERIES = (*SCALARS[1:], *SUMMARIES)


@dataclass(frozen=True)
class Curves:
    """A trial that has ended keeps its last values. One that lacks a value is left out there."""

    evaluations: Integers
    quartiles: dict[str, Matrix]  # for each of `SERIES`: the lower one, the median and the upper one


def cell_curves(folder: Folder, results: CellResults) -> Curves | None:
    """None without traces."""
    if not len(results):
        return None
    longest = int(results.evaluations.max())
    # The curves are flat once three quarters have ended, however long a straggler runs.
    length = min(int(np.quantile(results.evaluations, 0.75, method="higher") * 1.25), longest)
    steps = np.unique(np.append(_grid(length), length if length == longest else [])).astype(np.int64)
    samples = []
    for table in _traces(folder, results.cell):
        trial = table["trial"].to_numpy()
        place = trial * (longest + 1) + np.minimum(table["evaluations"].to_numpy(), longest)
        wanted = np.unique(trial)[:, np.newaxis] * (longest + 1) + steps
        rows = np.searchsorted(place, wanted, side="right") - 1
        samples.append(np.stack([tables.series(table, name)[rows] for name in SERIES], axis=1))
        if sum(map(len, samples)) >= MOST_TRIALS:
            break
    if not samples:
        return None
    return Curves(
        steps, dict(zip(SERIES, _known_quartiles(np.concatenate(samples)).swapaxes(0, 1), strict=True))
    )


def _traces(folder: Folder, cell: Cell) -> Iterator[pa.Table]:
    for table in folder.tables(Dataset.TRACES, cell, ["trial", "evaluations", *SERIES]):
        if SUMMARIES[0] in table.column_names:
            yield table
        elif len(table) and (
            whole := folder.traces_of(cell, range(table["trial"][0].as_py(), table["trial"][-1].as_py() + 1))
        ):
            cell = with_kinds(folder, cell)
            yield tables.conformed_traces(whole, cell.kinds)


def _known_quartiles(values: Floats) -> Floats:
    """As `summary.quartiles`, over what is not NaN."""
    ordered = np.sort(values, axis=0)
    places = np.multiply.outer([0.25, 0.5, 0.75], np.maximum(np.sum(~np.isnan(values), axis=0) - 1, 0))
    below, above = (
        np.take_along_axis(ordered, whole(places).astype(int), 0) for whole in (np.floor, np.ceil)
    )
    with np.errstate(invalid="ignore", over="ignore"):
        between = below + (above - below) * (places % 1)
    return np.where(np.isnan(between), above, between)


def _grid(length: int) -> Integers:
    candidates = np.arange(1, 2**EVEN_BITS)[:, np.newaxis] << np.arange(length.bit_length())
    steps = np.unique(candidates[candidates <= length])
    return steps[on_grid(steps, length, even_bits=6, early_bits=3)]
