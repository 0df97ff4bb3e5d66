"""What MLflow is known to have, so that `status` need not ask it. MLflow itself has the last word."""

from pathlib import Path

from orchestrator.plan.sweep import Cell, Sweep, digest
from orchestrator.store import files
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.writer import DATASETS
from orchestrator.tracking.address import DATABASE

CONTENT_VERSION = 2  # raised when runs gain content, so that `sync` brings older ones up to it


def cell_state(folder: Folder, sweep: Sweep, cell: Cell) -> str:
    """It changes whenever the cell's runs would. It starts with the number of trials that are in."""
    counts = [folder.count(dataset, cell) for dataset in DATASETS["full"]]
    return f"{counts[0]}-{digest([counts, cell.trials, folder.failures(cell), sweep.trial_runs, CONTENT_VERSION])}"


def trials_in(state: str) -> int:
    return int(state.partition("-")[0])


def note(folder: Folder, sweep: Sweep, uri: str | None, states: dict[str, str]) -> None:
    files.write_json(_path(folder, sweep, uri), {"states": states})


def untracked_trials(folder: Folder, sweep: Sweep, uri: str | None) -> int:
    """How many stored trials have yet to reach the MLflow at `uri`, or the default one."""
    sent = {id: trials_in(state) for id, state in _states(folder, sweep, uri).items()}
    return sum(max(folder.count(Dataset.TRIALS, cell) - sent.get(cell.id, 0), 0) for cell in sweep.cells)


def is_behind(folder: Folder, sweep: Sweep, uri: str | None) -> bool:
    states = _states(folder, sweep, uri)
    now = {cell.id: cell_state(folder, sweep, cell) for cell in sweep.cells}
    return any(trials_in(state) and states.get(id) != state for id, state in now.items())


def _states(folder: Folder, sweep: Sweep, uri: str | None) -> dict[str, str]:
    if uri is not None or (folder.root / DATABASE).exists():
        with folder.skipping_unreadable():
            return files.read_json(_path(folder, sweep, uri))["states"]
    return {}


def ever_left_the_folder(folder: Folder, sweep: Sweep) -> bool:
    """Whether it was sent to some MLflow other than the folder's own."""
    ids = {cell.id for cell in sweep.cells}
    for path in set((folder.root / "tracked").glob("[!.]*.json")) - {
        _path(folder, other, None) for other in folder.sweeps()
    }:
        with folder.skipping_unreadable():
            if ids & files.read_json(path)["states"].keys():
                return True
    return sweep.tracking_uri is not None


def _path(folder: Folder, sweep: Sweep, uri: str | None) -> Path:
    elsewhere = [] if sweep.experiment == sweep.name else [sweep.experiment]
    return folder.root / "tracked" / f"{digest([sweep.name, uri, *elsewhere])}.json"
