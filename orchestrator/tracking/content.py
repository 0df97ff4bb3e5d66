"""What a run holds: its params, its series and its files."""

import copy
import re
import shutil
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

import numpy as np
import tomli_w

from benchmarks.trials.trace import Trace, on_grid
from optimizer.arrays import Floats, Integers
from orchestrator.analysis.curves import Curves
from orchestrator.plan.labels import show
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store import files, tables
from orchestrator.store.folder import Dataset, Folder
from orchestrator.tracking.client import Point

# A metric point costs a hundred evaluations' time, so metrics are a view and Parquet has the rest.
_POINTS_FOR_VARIABLES = 640
_MOST_VARIABLES = 200


def params(cell: Cell) -> dict[str, str]:
    names = (
        "problem",
        "dim",
        "instance",
        "optimizer",
        "budget",
        "target",
        "seed",
        "problem_code",
        "optimizer_code",
    )
    entries = {name: getattr(cell, name) for name in names if getattr(cell, name) is not None}
    for name, value in cell.options.items():
        entries[f"option.{name}" if name in (*names, "trial") else as_key(name)] = value
    for name, value in cell.params.items():
        entries[f"params.{as_key(name)}" if name in (*names, "trial", *cell.options) else as_key(name)] = (
            value
        )
    return {
        key: (show(value) if isinstance(value, bool) else str(value))[:6000] for key, value in entries.items()
    }


def written_tags(cell: Cell) -> dict[str, str]:
    """Options as the sweep has them, such as 0.25/N, to group cells across dimensions."""
    return {f"written.{as_key(name)}": show(value, 15)[:5000] for name, value in cell.settings.items()}


def as_key(name: str) -> str:
    return re.sub(r"[^\w\- ]", "_", name)[:200]


def cell_series(cell: Cell, curves: Curves) -> Iterator[Point]:
    for name, values in (("q1", curves.q1), ("median", curves.median), ("q3", curves.q3)):
        yield from _series(f"f_{name}", values, curves.evaluations)
        # The slash gives these a section of their own, which the chart view shows first.
        yield from _series(f"log10_f/{name}", _log_gap(cell, values), curves.evaluations)
    yield from _series("log10_sigma_median", _log10(curves.sigma), curves.evaluations)


def trial_series(cell: Cell, trace: Trace, finished: bool = True) -> Iterator[Point]:
    """While a trial runs, only the scalars: they are logged again and again."""
    steps = trace.evaluations
    rows = on_grid(steps, steps[-1], even_bits=6, early_bits=2)
    rows[-1] = finished
    for name in ("f_best", "f_mean"):
        yield from _series(name, trace.scalar(name)[rows], steps[rows])
        yield from _series(f"log10_{name}", _log_gap(cell, trace.scalar(name)[rows]), steps[rows])
    yield from _series("sigma", trace.scalar("sigma")[rows], steps[rows])
    yield from _series("log10_sigma", _log10(trace.scalar("sigma")[rows]), steps[rows])
    if finished:
        variables = min(trace.std.shape[1], _MOST_VARIABLES)
        even_steps = np.linspace(1, steps[-1], max(_POINTS_FOR_VARIABLES // (2 * variables), 5))
        picked = np.unique(np.searchsorted(steps, even_steps))
        for name, values in (("distance", trace.distance[picked]), ("std", trace.std[picked])):
            for j in range(variables):
                yield from _series(f"{name}/{j}", values[:, j], steps[picked])


def _series(key: str, values: Floats, steps: Integers) -> Iterator[Point]:
    return ((key, value, step) for value, step in zip(values.tolist(), steps.tolist(), strict=True))


def _log_gap(cell: Cell, values: Floats) -> Floats:
    """A gap of zero is drawn at the target."""
    if cell.f_optimum is None:
        return _log10(values)
    gaps = values - cell.f_optimum
    return _log10(np.where(gaps <= 0, cell.target or 1e-16, gaps))


def _log10(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(values)


def write_results(folder: Folder, cell: Cell, into: Path) -> None:
    (into / "trials.parquet").write_bytes(tables.encode(folder.trials(cell).combine_chunks()))
    if folder.parts(Dataset.TRACES, cell):
        with tables.parquet_writer(str(into / "traces.parquet"), tables.TRACES) as writer:
            for table in folder.tables(Dataset.TRACES, cell):
                writer.write_table(table)
    for part in folder.parts(Dataset.FULL_TRACES, cell):
        _link(part.path, into / "full-traces" / f"{part.trials.start:06d}.parquet")


def write_trace(folder: Folder, cell: Cell, trial: int, into: Path) -> Trace | None:
    """Write the fullest trace that is stored, and return the thinned one."""
    thinned = folder.trace_table(cell, trial)
    full = folder.part_path(Dataset.FULL_TRACES, cell, range(trial, trial + 1))
    if full.exists():
        _link(full, into / "trace.parquet")
    elif thinned is not None:
        (into / "trace.parquet").write_bytes(tables.encode(thinned))
    return None if thinned is None else tables.as_trace(thinned)


def live_traces(folder: Folder, cell: Cell) -> Iterator[tuple[int, Trace]]:
    for part in folder.parts(Dataset.LIVE, cell):
        with folder.skipping_unreadable():
            yield part.trials.start, tables.as_trace(files.read_parquet(part.path))


def _link(source: Path, target: Path) -> None:
    target.parent.mkdir(exist_ok=True)
    try:
        target.hardlink_to(source)
    except OSError:
        shutil.copyfile(source, target)


def definition_files(sweep: Sweep) -> dict[str, str]:
    """A sweep file and the user's code beside it, by path: all that it takes to run the sweep again."""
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
    definition = copy.deepcopy(sweep.definition)
    for grid in definition["grid"]:
        for key in ("problem", "optimizer"):
            grid[key] = [moved.get(name, name) for name in grid[key]]
    return texts | {"sweep.toml": tomli_w.dumps(definition)}
