"""Finds a stored trial by the id that a user gives, as in `marginlab replay`."""

import re

from optimizer.errors import InputError
from orchestrator.plan.cell import Cell
from orchestrator.store.folder import Folder
from orchestrator.store.records import older_cell
from orchestrator.store.sweeps import find_cell


def find_trial(folder: Folder, trial_id: str) -> tuple[Cell, int]:
    """Return a trial's cell and number, whether or not a sweep still has that cell."""
    cell_id, number = parse_trial_id(folder, trial_id)
    found = find_cell(folder, cell_id)
    if cell := found[1] if found else older_cell(folder, cell_id):
        return cell, number
    raise _no_such_trial(folder, trial_id)


def parse_trial_id(folder: Folder, trial_id: str) -> tuple[str, int]:
    if match := re.fullmatch(r"([0-9a-f]{16})-(\d{1,9})", trial_id.strip().lower()):
        return match[1], int(match[2])
    raise _no_such_trial(folder, trial_id)


def _no_such_trial(folder: Folder, trial_id: str) -> InputError:
    return InputError(f"there is no trial {trial_id!r} in {folder.root}; `results --per-trial` lists them")
