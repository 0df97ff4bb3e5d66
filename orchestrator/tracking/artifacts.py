"""A run's files."""

import copy
from pathlib import Path, PurePosixPath

import tomli_w

from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store import tables
from orchestrator.store.files import link
from orchestrator.store.folder import Dataset, Folder, Part

LARGEST_COPY = 2_000_000  # bytes


def write_results(folder: Folder, cell: Cell, into: Path, may_link: bool) -> None:
    if _is_one_file(parts := folder.parts(Dataset.TRIALS, cell), cell):
        link(parts[0].path, into / "trials.parquet")
    else:
        (into / "trials.parquet").write_bytes(tables.encode(folder.trials(cell).combine_chunks()))
    if parts := folder.parts(Dataset.TRACES, cell):
        _write_traces(folder, cell, parts, into / "traces.parquet", may_link)
    for part in folder.parts(Dataset.FULL_TRACES, cell):
        link(part.path, into / "full-traces" / f"{part.trials.start:06d}.parquet")


def _write_traces(folder: Folder, cell: Cell, parts: list[Part], path: Path, may_link: bool) -> None:
    is_large = sum(part.path.stat().st_size for part in parts) > LARGEST_COPY
    if _is_one_file(parts, cell):
        link(parts[0].path, path)
    elif may_link and is_large and parts[-1].trials.stop <= cell.trials:
        for part in parts:  # Parquet's readers take such a folder for one table
            link(part.path, path / part.path.name)
    else:
        with tables.parquet_writer(str(path), tables.TRACES) as writer:
            for table in folder.tables(Dataset.TRACES, cell):
                writer.write_table(tables.conformed_traces(table, cell.kinds))


def _is_one_file(parts: list[Part], cell: Cell) -> bool:
    return len(parts) == 1 and parts[0].trials.stop <= cell.trials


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
        for key in [key for key, value in grid.items() if value == {}]:
            del grid[key]
        for key in ("problem", "optimizer"):
            grid[key] = [moved.get(name, name) for name in grid[key]]
    return texts | {"sweep.toml": tomli_w.dumps(definition)}
