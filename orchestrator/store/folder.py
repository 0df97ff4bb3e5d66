"""The layout of a results folder, which docs/format.md describes, and its warnings about unreadable files."""

import contextlib
import logging
import re
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path

from benchmarks.trials.trace import TraceLevel
from orchestrator.plan.cell import digest
from orchestrator.store import files

log = logging.getLogger(__name__)


class Dataset(StrEnum):
    """The subfolders that each hold one table, as the files `*/FIRST-LAST.parquet`."""

    TRIALS = "trials"
    IMPROVEMENTS = "improvements"
    TRACES = "traces"
    FULL_TRACES = "full-traces"
    RECORDS = "records"  # what made each cell's trials


# The datasets that get rows for each trial.
DATASETS: dict[TraceLevel, tuple[Dataset, ...]] = {
    "none": (Dataset.TRIALS, Dataset.IMPROVEMENTS),
    "thinned": (Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES),
    "full": (Dataset.TRIALS, Dataset.IMPROVEMENTS, Dataset.TRACES, Dataset.FULL_TRACES),
}


def file_name(sweep_name: str) -> str:
    """Return a safe file name for a sweep, whose own name may be any text."""
    if re.fullmatch(r"[a-z0-9][a-z0-9_+-]{0,59}", sweep_name):
        return sweep_name
    readable = re.sub(r"[^a-z0-9]+", "-", sweep_name.lower()).strip("-")[:40] or "sweep"
    return f"{readable}_{digest(sweep_name)[:8]}"


class Folder:
    """The paths within a results folder. `reader` and `writer` handle its content."""

    def __init__(self, root: Path, is_read_only: bool = False) -> None:
        self._is_read_only = is_read_only
        self.root = root.expanduser().resolve()
        self.staging = self.root / ".staging"  # for files on their way into a dataset or to MLflow
        self.live = self.root / "live"  # the traces so far of trials that are running
        self._reported: set[str] = set()

    def live_path(self, cell_id: str, trial: int) -> Path:
        return self.live / cell_id / f"{trial}.parquet"

    def page_path(self, kind: str, sweep_name: str, detail: str = "") -> Path:
        """Return the folder of a sweep's page under "reports" or "sensitivity". A `detail` names a further page."""
        return self.root / kind / ".".join(map(file_name, filter(None, [sweep_name, detail])))

    def pages_of(self, sweep_name: str) -> list[Path]:
        pages = (path for kind in ("reports", "sensitivity") for path in (self.root / kind).glob("*/"))
        return [path for path in pages if path.name.partition(".")[0] == file_name(sweep_name)]

    @property
    def has_skipped(self) -> bool:
        """Whether a reader has met a file that is damaged or too new."""
        return bool(self._reported)

    @contextlib.contextmanager
    def skipping_unreadable(self) -> Iterator[None]:
        """Leave the block at a file that is gone, damaged or too new. The last two get a warning."""
        try:
            yield
        except FileNotFoundError:
            pass
        except files.Unreadable as error:
            self.report(error)

    def report(self, error: files.Unreadable) -> None:
        """Warn once of an unreadable file, and mark a damaged one for the next writer to repair."""
        if isinstance(error, files.Damaged) and error.path.suffix == ".parquet" and not self._is_read_only:
            with contextlib.suppress(OSError):
                files.suspect_mark(error.path).touch()
        if str(error) not in self._reported:
            self._reported.add(str(error))
            remedy = "; running the sweep again replaces it" if isinstance(error, files.Damaged) else ""
            log.warning("skipped: %s%s", error, remedy)
