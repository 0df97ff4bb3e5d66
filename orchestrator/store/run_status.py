"""The file in which a running command reports its progress, for `marginlab status`."""

import contextlib
import dataclasses
from dataclasses import dataclass
from pathlib import Path

from orchestrator.store import files
from orchestrator.store.folder import Folder


@dataclass
class RunStatus:
    host: str
    stage: str = "starting"  # or the name of the sweep whose trials run
    total: int | None = None  # of trials, or of cells that go to MLflow
    done: int = 0  # with those that failed
    failed: int = 0
    rate: float | None = None  # per second
    busy_cores: int = 0
    cores: int = 0

    @staticmethod
    def load(folder: Folder) -> "RunStatus | None":
        """Return the latest status. A killed run leaves its own behind until the next command takes the
        folder's lock.
        """
        with contextlib.suppress(OSError, files.Unreadable, TypeError):
            return RunStatus(**files.read_json(_path(folder)))
        return None

    def save(self, folder: Folder) -> None:
        files.write_json(_path(folder), dataclasses.asdict(self))

    @staticmethod
    def remove(folder: Folder) -> None:
        with contextlib.suppress(OSError):
            _path(folder).unlink()

    @property
    def seconds_left(self) -> float | None:
        return (self.total - self.done) / self.rate if self.total and self.rate else None


def _path(folder: Folder) -> Path:
    return folder.staging / "status.json"
