"""A results folder: where things lie in it, and reading them. Safe while a sweep is writing."""

import contextlib
import dataclasses
import logging
import os
import re
import time
from collections.abc import Iterator
from dataclasses import dataclass
from enum import StrEnum
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from optimizer.errors import InputError, unknown
from orchestrator.plan.sweep import Cell, Sweep, digest
from orchestrator.store import files, tables
from orchestrator.usercode.sources import Code

log = logging.getLogger(__name__)

_PART_NAME = re.compile(r"(\d+)-(\d+)\.parquet")


class Dataset(StrEnum):
    """The subfolders that hold a folder of parts for each cell."""

    TRIALS = "trials"
    IMPROVEMENTS = "improvements"
    TRACES = "traces"
    FULL_TRACES = "full-traces"
    LIVE = "live"  # the traces so far of trials that are running


@dataclass(frozen=True)
class Part:
    """A file, named by the consecutive trials that it holds."""

    trials: range
    path: Path


def file_name(sweep_name: str) -> str:
    """A sweep's name is the user's text, and never a path. This stands for it on disk."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_+-]{0,59}", sweep_name):
        return sweep_name
    readable = re.sub(r"[^a-z0-9]+", "-", sweep_name.lower()).strip("-")[:40] or "sweep"
    return f"{readable}_{digest(sweep_name)[:8]}"


class Folder:
    def __init__(self, root: Path) -> None:
        self.root = root.expanduser().resolve()
        self.staging = self.root / ".staging"  # for files on their way to MLflow
        self._reported: set[str] = set()

    # Sweeps

    def save_sweep(self, sweep: Sweep) -> None:
        content = dataclasses.asdict(dataclasses.replace(sweep, code={}))
        content["cells"] = [
            {"id": cell.id} | row for cell, row in zip(sweep.cells, content["cells"], strict=True)
        ]
        content["code"] = {name: code_content(code) for name, code in sweep.code.items()}
        files.write_json(self._sweep_path(sweep.name), {"started": time.time(), **content}, durable=True)

    def sweeps(self) -> list[Sweep]:
        """The latest first."""
        dated = []
        for path in sorted((self.root / "sweeps").glob("[!.]*.json")):
            with self.skipping_unreadable():
                dated.append(_read_sweep(path))
        return [sweep for _, sweep in sorted(dated, key=lambda pair: -pair[0])]

    def sweep(self, name: str | None = None) -> Sweep:
        if name is not None and self._sweep_path(name).exists():
            return _read_sweep(self._sweep_path(name))[1]
        sweeps = self.sweeps()
        if not sweeps:
            raise InputError(f"there is no readable sweep in {self.root}; start one with `marginlab run`")
        if name is None:
            return sweeps[0]
        alike = [sweep for sweep in sweeps if sweep.name.lower() == name.lower()]
        if len(alike) != 1:
            raise unknown("sweep", name, [sweep.name for sweep in sweeps])
        return alike[0]

    def _sweep_path(self, name: str) -> Path:
        return self.root / "sweeps" / f"{file_name(name)}.json"

    # Parts

    def part_path(self, dataset: Dataset, cell: Cell, trials: range) -> Path:
        return self.root / dataset / cell.id / f"{trials[0]:06d}-{trials[-1]:06d}.parquet"

    def every_part(self, dataset: Dataset, cell: Cell) -> list[Part]:
        place = self.root / dataset / cell.id
        try:
            names = os.listdir(place)  # noqa: PTH208 (thousands of names; only the matches become paths)
        except FileNotFoundError:
            return []
        matches = filter(None, map(_PART_NAME.fullmatch, names))
        parts = [Part(range(int(match[1]), int(match[2]) + 1), place / match[0]) for match in matches]
        return sorted(parts, key=lambda part: (part.trials.start, -part.trials.stop))

    def parts(self, dataset: Dataset, cell: Cell) -> list[Part]:
        """In order, without those that a merge has replaced or that lie past the cell's trials."""
        kept: list[Part] = []
        for part in self.every_part(dataset, cell):
            if part.trials.start < cell.trials and (not kept or part.trials.stop > kept[-1].trials.stop):
                kept.append(part)
        return kept

    def has_trials(self, cell: Cell) -> bool:
        """Any at all, also past the cell's count."""
        return any(self.every_part(dataset, cell) for dataset in Dataset if dataset != Dataset.LIVE)

    def count(self, dataset: Dataset, cell: Cell) -> int:
        return sum(
            min(part.trials.stop, cell.trials) - part.trials.start for part in self.parts(dataset, cell)
        )

    def tables(self, dataset: Dataset, cell: Cell, columns: list[str] | None = None) -> Iterator[pa.Table]:
        """Each trial once, in order. `columns` must include "trial"."""
        reached = 0
        pending = self.parts(dataset, cell)[::-1]
        while pending:
            part = pending.pop()
            if part.trials.stop <= reached:
                continue
            try:
                table = files.read_parquet(part.path, columns)
            except FileNotFoundError:
                # Merged into another since we looked.
                pending = [
                    p
                    for p in self.parts(dataset, cell)[::-1]
                    if p != part and p.trials.stop > part.trials.start
                ]
                continue
            except files.Unreadable as error:
                self._report(error)
                continue
            if part.trials.start < reached or part.trials.stop > cell.trials:
                trial = table["trial"].to_numpy()
                table = table.filter((trial >= reached) & (trial < cell.trials))
            reached = part.trials.stop
            yield table

    def trials(self, cell: Cell, columns: list[str] | None = None) -> pa.Table:
        names = columns or tables.TRIALS.names
        parts = list(self.tables(Dataset.TRIALS, cell, columns)) or [tables.TRIALS.empty_table()]
        return pa.concat_tables(tables.conformed(part, names) for part in parts)

    def part_with(self, dataset: Dataset, cell: Cell, trial: int) -> Part | None:
        return next((part for part in self.parts(dataset, cell) if trial in part.trials), None)

    def traces_of(self, cell: Cell, trials: range, dataset: Dataset = Dataset.TRACES) -> pa.Table | None:
        """Those of the trials that lie in one part with the first."""
        if part := self.part_with(dataset, cell, trials.start):
            with self.skipping_unreadable():
                table = files.read_parquet(part.path)
                first, end = np.searchsorted(table["trial"].to_numpy(), [trials.start, trials.stop])
                return table.slice(first, end - first)
        return None

    def trace_table(self, cell: Cell, trial: int, dataset: Dataset = Dataset.TRACES) -> pa.Table | None:
        return self.traces_of(cell, range(trial, trial + 1), dataset)

    # Failures

    def failure_path(self, cell: Cell, trial: int) -> Path:
        return self.root / "failures" / cell.id / f"{trial:06d}.json"

    def failures(self, cell: Cell) -> dict[int, str]:
        """The error of each trial whose latest attempt failed."""
        errors = {}
        for path in sorted(self.failure_path(cell, 0).parent.glob("[!.]*.json")):
            with self.skipping_unreadable():
                failure = files.read_json(path)
                errors[failure["trial"]] = failure["error"]
        return {trial: error for trial, error in errors.items() if trial < cell.trials}

    @contextlib.contextmanager
    def skipping_unreadable(self) -> Iterator[None]:
        try:
            yield
        except FileNotFoundError:
            pass
        except files.Unreadable as error:
            self._report(error)

    def _report(self, error: files.Unreadable) -> None:
        if str(error) not in self._reported:
            self._reported.add(str(error))
            remedy = "; running the sweep again replaces it" if isinstance(error, files.Damaged) else ""
            log.warning("skipped: %s%s", error, remedy)


def code_content(code: Code) -> dict[str, Any]:
    return {
        field.name: getattr(code, field.name) for field in dataclasses.fields(code) if field.name != "pickled"
    }


def _read_sweep(path: Path) -> tuple[float, Sweep]:
    content: dict[str, Any] = files.read_json(path)
    try:
        started = float(content.pop("started"))
        content["cells"] = tuple(
            Cell(**{k: v for k, v in row.items() if k != "id"}) for row in content["cells"]
        )
        content["code"] = {name: Code(**code) for name, code in content["code"].items()}
        return started, Sweep(**content)
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise files.Damaged(path, repr(error)) from None
