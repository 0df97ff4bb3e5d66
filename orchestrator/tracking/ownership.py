"""Tells which runs on a shared MLflow belong to one sweep of this results folder.

A results folder has a random id in a file, which it keeps when it is moved or copied. Each run has a tag, its
*mark*, that is made of that id and the sweep's name. Runs from before there were marks are known by their
keys.
"""

import secrets
from typing import Any

from orchestrator.plan.cell import digest
from orchestrator.store import disks, files
from orchestrator.store.folder import Folder
from orchestrator.store.records import older_cell_ids
from orchestrator.store.sweeps import loaded, stored_sweeps
from orchestrator.tracking.runs import KEY, KIND, Client, TrackedRun
from orchestrator.tracking.sync_state import ever_left_the_folder

OWNER = "marginlab.owner"


def mark_of(folder: Folder, sweep_name: str) -> str:
    return f"{identity(folder)['id']}-{digest(sweep_name)[:8]}"


class Owner:
    """One sweep of one folder, in one MLflow."""

    def __init__(self, client: Client, sweep_name: str, experiment: str) -> None:
        self.mark = mark_of(client.folder, sweep_name)
        self._is_own_database = client.address.is_default
        known = identity(client.folder)
        self._had_experiment = experiment == sweep_name
        self._unmarked = set(known["unmarked_cells"]) if sweep_name in known["unmarked_sweeps"] else None

    def has(self, run: TrackedRun) -> bool:
        """Return whether a run belongs to this sweep."""
        if mark := run.tags.get(OWNER):
            return mark == self.mark or (self._is_own_database and mark.endswith(self.mark.partition("-")[2]))
        if not self._had_experiment or self._is_own_database:
            return self._had_experiment
        return self._unmarked is not None and (
            run.tags[KIND] == "summary" or run.tags[KEY].partition("-")[0] in self._unmarked
        )


def identity(folder: Folder) -> dict[str, Any]:
    """Return the folder's id, and the runs that it made before there were marks. The file is written on first
    use.
    """
    path = folder.root / "identity.json"
    if not path.exists():
        with disks.lock_at(folder.root / ".identity-lock"):
            if not path.exists():
                stored = stored_sweeps(folder)
                sent = [sweep.name for sweep in loaded(stored) if ever_left_the_folder(folder, sweep, stored)]
                cells = older_cell_ids(folder) if sent else []
                content = {
                    "id": secrets.token_hex(6),
                    "unmarked_sweeps": [*sent, "reproduce"] if sent else [],
                    "unmarked_cells": cells,
                }
                files.write_json(path, content, durable=True)
    return files.read_json(path)
