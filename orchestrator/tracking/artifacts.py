"""Writes the artifacts of a cell's and a trial's MLflow run from the store: outcomes, traces and the sweep file."""

import contextlib
import itertools
import threading
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import pyarrow as pa

from orchestrator.analysis.kinds import with_kinds
from orchestrator.plan.cell import Cell
from orchestrator.plan.definition import definition_text
from orchestrator.plan.sweep import Sweep
from orchestrator.store import parts, tables
from orchestrator.store.appender import LARGE_BYTES
from orchestrator.store.files import link
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store

MIN_LINKED_BYTES = LARGE_BYTES  # a smaller part is copied, since compaction will replace it
_STRETCHES_AT_A_TIME = 16  # each is at most a batch

_drawing = threading.Lock()  # Matplotlib's fonts are shared


def write_results(store: Store, cell: Cell, into: Path, may_link: bool) -> None:
    """Write a cell's outcomes and traces. With `may_link`, large traces become a folder of hard links."""
    (into / "trials.parquet").write_bytes(parts.encode(store.trials_of(cell).combine_chunks()))
    stretches = _stretches(store, Dataset.TRACES, Ranges.of_cell(cell))
    if may_link and any(path for _, path in stretches):
        # Parquet's readers take such a folder for one table.
        for path, alike in itertools.groupby(stretches, lambda stretch: stretch[1]):
            some = [trials for trials, _ in alike]
            _write_traces(
                store, Dataset.TRACES, cell, some, into / f"traces.parquet/{some[0][0]:06d}.parquet", path
            )
    else:
        _write_traces(
            store, Dataset.TRACES, cell, [trials for trials, _ in stretches], into / "traces.parquet"
        )
    for trials, path in _stretches(store, Dataset.FULL_TRACES, Ranges.of_cell(cell)):
        for trial in trials:
            target = into / "full-traces" / f"{trial:06d}.parquet"
            _write_traces(
                store,
                Dataset.FULL_TRACES,
                cell,
                [range(trial, trial + 1)],
                target,
                path if len(trials) == 1 else None,
            )


def write_trace(store: Store, cell: Cell, trial: int, into: Path, with_picture: bool) -> None:
    """Write the fullest trace of a trial that is stored."""
    for dataset in (Dataset.FULL_TRACES, Dataset.TRACES):
        for trials, path in _stretches(store, dataset, Ranges.one(cell.id, range(trial, trial + 1))):
            if not (into / "trace.parquet").exists():
                _write_traces(store, dataset, cell, [trials], into / "trace.parquet", path)
    if with_picture and (table := store.trace(cell.id, trial)) is not None:
        with _drawing:
            from orchestrator.report.trace_figure import trial_figure

            trial_figure(cell, trial, tables.as_trace(table)).savefig(into / "trace.png", dpi=160)


def write_definition(texts: dict[str, str], into: Path) -> None:
    for path, text in texts.items():
        (into / "sweep" / path).parent.mkdir(parents=True, exist_ok=True)
        (into / "sweep" / path).write_text(text, encoding="utf-8")


def _stretches(store: Store, dataset: Dataset, wanted: Ranges) -> list[tuple[range, Path | None]]:
    """Return the stored ranges of trials, each with the path of a large part that holds nothing else, if
    there is one.
    """

    def is_large(path: Path) -> bool:
        with contextlib.suppress(FileNotFoundError):
            return path.stat().st_size >= MIN_LINKED_BYTES
        return False

    return [
        (trials, path if path and is_large(path) else None)
        for trials, path in store.exclusive_files(dataset, wanted)
    ]


def _write_traces(
    store: Store,
    dataset: Dataset,
    cell: Cell,
    stretches: list[range],
    target: Path,
    source: Path | None = None,
) -> None:
    """Write these trials' traces, or link to the part `source` that holds just them. No trace makes no file."""
    if source:
        with contextlib.suppress(FileNotFoundError):  # it may just have been merged into another
            link(source, target)
            return
    with contextlib.ExitStack() as stack:
        writer = None
        for table in _in_order(store, dataset, cell, stretches):
            if writer is None:
                target.parent.mkdir(parents=True, exist_ok=True)
                writer = stack.enter_context(parts.PartWriter(str(target), table.schema))
            writer.write_rows(table)


def _in_order(store: Store, dataset: Dataset, cell: Cell, stretches: list[range]) -> Iterator[pa.Table]:
    """Yield these trials' traces in the order of the trials, in pieces that fit in memory."""
    cell = with_kinds(store, cell) if stretches else cell
    for start in range(0, len(stretches), _STRETCHES_AT_A_TIME):
        some = stretches[start : start + _STRETCHES_AT_A_TIME]
        pieces = store.read(dataset, Ranges.one(cell.id, range(some[0].start, some[-1].stop)))
        if conformed := [tables.conformed_traces(piece, cell.kinds) for _, piece in pieces]:
            table = pa.concat_tables(conformed)
            trial = table["trial"].to_numpy()
            yield table if np.all(np.diff(trial) >= 0) else table.take(np.argsort(trial, kind="stable"))


def definition_files(sweep: Sweep) -> dict[str, str]:
    """Return a sweep file and the user's code beside it, by path: all that it takes to run the sweep again."""
    texts: dict[str, str] = {}
    moved = {}
    for name, code in sweep.code.items():
        if code.fingerprint:
            continue  # an object has no file
        where, _, attribute = name.rpartition(":")
        # A module is found by its name, so it must lie right beside the sweep file.
        place = PurePosixPath("code", code.digest) if where.endswith(".py") else PurePosixPath()
        texts |= {str(place / path): source for path, source in code.sources.items()}
        moved[name] = f"{place / code.main}:{attribute}" if where.endswith(".py") else name
    return texts | {"sweep.toml": definition_text(sweep.definition, moved)}
