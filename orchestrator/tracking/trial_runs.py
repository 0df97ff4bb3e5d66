"""What one trial's run is given."""

import threading
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.trials.trace import Trace, on_grid
from orchestrator.plan.sweep import Cell
from orchestrator.store import files, tables
from orchestrator.store.folder import Dataset, Folder
from orchestrator.tracking import content
from orchestrator.tracking.runs import Metrics

_drawing = threading.Lock()  # Matplotlib's fonts are shared


def write_trace(folder: Folder, cell: Cell, trial: int, into: Path, with_picture: bool) -> Metrics:
    """Write the fullest trace that is stored, and return its series."""
    if (table := folder.trace_table(cell, trial)) is None:
        return {}
    thinned, denser = tables.as_trace(table), None
    if full := folder.part_with(Dataset.FULL_TRACES, cell, trial):
        with folder.skipping_unreadable():
            denser = _denser(full.path, int(thinned.evaluations[-1]))
            files.link(full.path, into / "trace.parquet")
    if denser is None:
        (into / "trace.parquet").write_bytes(tables.encode(table))
    if with_picture:
        with _drawing:
            from orchestrator.report.trace_figure import trial_figure

            trial_figure(cell, trial, thinned).savefig(into / "trace.png", dpi=160)
    return content.trial_series(cell, denser or thinned, denser is not None)


def _denser(path: Path, length: int) -> Trace:
    """Piece by piece, since a full trace may not fit in memory."""
    with files.open_parquet(path) as file:
        pieces = (
            tables.as_trace(file.read_row_group(k, use_threads=False)) for k in range(file.num_row_groups)
        )
        return Trace(
            np.concatenate([piece.rows[on_grid(piece.evaluations, length, 9, 5)] for piece in pieces])
        )


def live_traces(folder: Folder, cell: Cell) -> Iterator[tuple[int, Trace]]:
    for part in folder.parts(Dataset.LIVE, cell):
        with folder.skipping_unreadable():
            yield part.trials.start, tables.as_trace(files.read_parquet(part.path))
