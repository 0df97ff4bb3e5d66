"""What the driver and a worker say to each other."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

    from benchmarks.trials.trace import TraceLevel
    from orchestrator.plan.sweep import Cell, Needs
    from orchestrator.store.folder import Dataset
    from orchestrator.usercode.sources import Code
    from orchestrator.usercode.watching import Seen

HEARTBEAT_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Bundle:
    """A user's code with the files that go along. Many batches share one, so it travels once."""

    code: "dict[str, Code]"
    folder: str  # the driver's current one
    files: dict[str, bytes]  # by absolute path
    key: str  # stands for all three


@dataclass(frozen=True)
class Batch:
    """Consecutive trials of one cell: one Ray task."""

    cell: "Cell"
    trials: range
    datasets: "frozenset[Dataset]"  # what the store lacks for them
    trace: "TraceLevel"
    timeout: float | None
    needs: "Needs"
    bundle: Bundle | None = None
    made_by: str = ""
    stop_after: int | None = None  # evaluations
    seconds: float = 0.0  # after so long, the worker hands the remaining trials back
    crashes: int = 0


@dataclass(frozen=True)
class Preparing:
    """A worker has the batch, and may now have to import and compile."""


@dataclass(frozen=True)
class Heartbeat:
    trial: int
    trace: bytes | None = None  # so far
    seconds: float = 0.0


@dataclass(frozen=True)
class FullRows:
    trial: int
    rows: "pa.Table"
    last: bool


@dataclass(frozen=True)
class Done:
    trials: range
    parts: "dict[Dataset, bytes]"
    seconds: float
    source: str  # the digest of our own code, as the worker has it
    seen: "Seen | None"  # by a user's code


@dataclass(frozen=True)
class Failed:
    trial: int
    error: str
    details: str = ""


@dataclass(frozen=True)
class Unfit:
    """The node's packages are not the driver's, so it ran nothing."""

    node: str
    complaint: str


@dataclass(frozen=True)
class Ended:
    """The task is over. `crash` says why, if its worker or its node died."""

    crash: str | None = None
    out_of_memory: bool = False


Message = Preparing | Heartbeat | FullRows | Done | Failed | Unfit | Ended
