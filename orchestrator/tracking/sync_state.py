"""Versions of what MLflow should show, and a local record of those that it has, so that `status` need not ask it.

Where they disagree, the tags in MLflow itself are right.
"""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from orchestrator.plan.cell import digest
from orchestrator.plan.cells import Cells, id_texts
from orchestrator.plan.sweep import Sweep
from orchestrator.store import files
from orchestrator.store.folder import DATASETS, Dataset, Folder
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import StoredSweep
from orchestrator.tracking.address import DATABASE
from orchestrator.tracking.selection import Detail, Policy
from orchestrator.usercode.contents import short_hash

CONTENT_VERSION = 3  # raised when cells' runs gain content, so that `sync` brings older ones up to it
_OVERVIEW_VERSION = 1  # likewise


class CellState(NamedTuple):
    """The state of a cell's stored results, as far as MLflow shows it."""

    version: str  # it changes whenever the cell's runs would, and starts with the number of stored trials
    data_version: str  # it changes only with the cell's results
    status: str  # of its run, while no trial is running
    has_begun: bool


class SweepState(NamedTuple):
    """The version of a sweep's overview, and the number of trials behind it."""

    version: str
    trials: int


def cell_states(store: Store, sweep: Sweep, cells: Cells) -> list[CellState]:
    counts = np.column_stack([store.count(dataset, cells) for dataset in DATASETS["full"]]).tolist()
    failures = store.failures.among(cells)
    states = []
    for row, (own, planned) in enumerate(zip(counts, cells.trials.tolist(), strict=True)):
        done = own[0]
        errors = failures.get(row, {})
        data = [own, planned, errors]
        status = "FINISHED" if done == planned else "FAILED" if done + len(errors) >= planned else "KILLED"
        version = f"{done}-{digest([*data, sweep.trial_runs, CONTENT_VERSION])}"
        states.append(CellState(version, digest(data), status, bool(done or errors)))
    return states


def sweep_state(store: Store, sweep: Sweep) -> SweepState:
    cells = sweep.cells
    counts = [store.count(dataset, cells) for dataset in DATASETS["thinned"]]
    arrays = short_hash(b"".join(array.tobytes() for array in (cells.ids, cells.trials, *counts)))
    return SweepState(digest([arrays, sweep.definition["grid"], _OVERVIEW_VERSION]), int(counts[0].sum()))


def save(
    folder: Folder, sweep: Sweep, uri: str | None, states: dict[str, str], overview: SweepState | None
) -> None:
    files.write_json(_path(folder, sweep, uri), {"states": states, "overview": overview})


def forget(folder: Folder, sweep: StoredSweep) -> None:
    """Delete the records of what the default MLflow and the sweep's own have of it."""
    for uri in (None, sweep.content.get("tracking_uri")):
        _path(folder, sweep, uri).unlink(missing_ok=True)


def untracked_trials(store: Store, sweep: Sweep, uri: str | None) -> int:
    """Return how many stored trials have yet to reach the MLflow at `uri`, or the default one."""
    states, overview = _saved(store.folder, sweep, uri)
    counts = store.count(Dataset.TRIALS, sweep.cells)
    # Cells that get no run are in MLflow once the overview counts them.
    if Policy.of(sweep, uri is None).least == Detail.NONE:
        return max(int(counts.sum()) - (overview.trials if overview else 0), 0)
    sent = [int(states.get(id, "0").partition("-")[0]) for id in id_texts(sweep.cells.ids)]
    return int(np.maximum(counts - sent, 0).sum())


def is_behind(store: Store, sweep: Sweep, uri: str | None) -> bool:
    states, overview = _saved(store.folder, sweep, uri)
    if overview != sweep_state(store, sweep):
        return True
    if Policy.of(sweep, uri is None).least == Detail.NONE:
        return False
    now = zip(id_texts(sweep.cells.ids), cell_states(store, sweep, sweep.cells), strict=True)
    return any(state.has_begun and states.get(id) != state.version for id, state in now)


def ever_left_the_folder(folder: Folder, sweep: Sweep, all_sweeps: list[StoredSweep]) -> bool:
    """Return whether a sweep was sent to some MLflow other than the folder's own."""
    ids = set(id_texts(sweep.cells.ids))
    for path in set((folder.root / "tracked").glob("[!.]*.json")) - {
        _path(folder, other, None) for other in all_sweeps
    }:
        with folder.skipping_unreadable():
            if ids & files.read_json(path)["states"].keys():
                return True
    return sweep.tracking_uri is not None


def _saved(folder: Folder, sweep: Sweep, uri: str | None) -> tuple[dict[str, str], SweepState | None]:
    content: dict[str, Any] = {}
    if uri is not None or (folder.root / DATABASE).exists():
        with folder.skipping_unreadable():
            content = files.read_json(_path(folder, sweep, uri))
    return content.get("states", {}), SweepState(*content["overview"]) if content.get("overview") else None


def _path(folder: Folder, sweep: Sweep | StoredSweep, uri: str | None) -> Path:
    elsewhere = [] if sweep.experiment == sweep.name else [sweep.experiment]
    return folder.root / "tracked" / f"{digest([sweep.name, uri, *elsewhere])}.json"
