"""Which runs on a shared MLflow are a results folder's own.

A folder has a random id in a file, so it stays itself when it is moved or copied. Each run has a mark
made of that id and the sweep's name. Runs from before there were marks are known by their keys.
"""

import secrets
from typing import Any

from filelock import FileLock

from orchestrator.plan.sweep import Sweep, digest
from orchestrator.store import files
from orchestrator.store.folder import Folder
from orchestrator.store.records import Records
from orchestrator.tracking.ledger import ever_left_the_folder
from orchestrator.tracking.runs import KEY, KIND, Run

OWNER = "marginlab.owner"


def mark_of(folder: Folder, sweep: Sweep) -> str:
    return f"{identity(folder)['id']}-{digest(sweep.name)[:8]}"


class Owner:
    """One sweep of one folder, in one MLflow."""

    def __init__(self, folder: Folder, sweep: Sweep, is_own_database: bool) -> None:
        self.mark, self._is_own_database = mark_of(folder, sweep), is_own_database
        known = identity(folder)
        self._had_experiment = sweep.experiment == sweep.name
        self._unmarked = set(known["unmarked_cells"]) if sweep.name in known["unmarked_sweeps"] else None

    def has(self, run: Run) -> bool:
        if mark := run.tags.get(OWNER):
            return mark == self.mark or (self._is_own_database and mark.endswith(self.mark.partition("-")[2]))
        if not self._had_experiment or self._is_own_database:
            return self._had_experiment
        return self._unmarked is not None and (
            run.tags[KIND] == "summary" or run.tags[KEY].partition("-")[0] in self._unmarked
        )


def identity(folder: Folder) -> dict[str, Any]:
    """Made at its first use, which is before any cell that could have a marked run is begun."""
    path = folder.root / "identity.json"
    if not path.exists():
        with FileLock(folder.root / ".identity-lock"):
            if not path.exists():
                sent = [sweep.name for sweep in folder.sweeps() if ever_left_the_folder(folder, sweep)]
                cells = Records(folder).ids() if sent else []
                content = {
                    "id": secrets.token_hex(6),
                    "unmarked_sweeps": [*sent, "reproduce"] if sent else [],
                    "unmarked_cells": cells,
                }
                files.write_json(path, content, durable=True)
    return files.read_json(path)
