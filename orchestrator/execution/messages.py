"""The jobs that the driver sends to workers, and the messages that come back.

This module imports little, since a node may lack libraries and must still be able to say so.
"""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import pyarrow as pa

    from benchmarks.trials.trace import TraceLevel
    from optimizer.arrays import Integers
    from orchestrator.plan.cells import Cells
    from orchestrator.plan.sweep import Needs
    from orchestrator.store.failures import Failure
    from orchestrator.store.folder import Dataset
    from orchestrator.store.gaps import Gaps
    from orchestrator.usercode.sources import Code
    from orchestrator.usercode.watching import Seen

HEARTBEAT_SECONDS = 2.0


@dataclass(frozen=True, eq=False)
class Bundle:
    """A user's code with the data files that it needs. Many batches share one, so it is sent only once."""

    code: "dict[str, Code]"
    folder: str  # the driver's current one
    files: dict[str, bytes]  # by absolute path
    key: str  # a digest of the other three fields


@dataclass(frozen=True, eq=False)
class Job:
    """Trials to run, and how to run them."""

    cells: "Cells"
    gaps: "Gaps"  # its rows are those of `cells`
    trace: "TraceLevel"
    timeout: float | None
    needs: "Needs"
    stop_after: "Integers | None" = None  # for each cell, the evaluations that cut its trials short, or 0
    fail_fast: bool = False
    points: list[list[str]] | None = None  # for each cell, points as JSON to evaluate after its trial

    def share(self, gaps: "Gaps") -> "Job":
        """Return the job of only these trials, with a cell for each of their gaps."""
        import numpy as np

        return replace(
            self,
            cells=self.cells.take(gaps.row),
            gaps=gaps._replace(row=np.arange(len(gaps.row))),
            stop_after=None if self.stop_after is None else self.stop_after[gaps.row],
            points=None if self.points is None else [self.points[row] for row in gaps.row],
        )


@dataclass(frozen=True, eq=False)
class Batch:
    """One Ray task: a share of a job's trials, all of one problem and one optimizer."""

    job: Job  # with a cell for each of its gaps
    rows: "Integers"  # of those cells in the whole job
    seconds: float = 0.0  # after so long, the worker hands the remaining trials back
    bundle: Bundle | None = None
    made_by: str = ""
    crashes: int = 0

    @property
    def gaps(self) -> "Gaps":
        """Its trials, with the rows that their cells have in the whole job."""
        return self.job.gaps._replace(row=self.rows)


@dataclass(frozen=True)
class Preparing:
    """A worker has the batch, and may now have to import and compile."""


@dataclass(frozen=True)
class Heartbeat:
    """A trial is running."""

    position: int  # of its cell in the batch
    trial: int
    trace: bytes | None = None  # so far
    seconds: float = 0.0


@dataclass(frozen=True)
class FullRows:
    """A piece of a full trace that is too long to wait for the end of its batch."""

    position: int
    trial: int
    rows: "pa.Table"


@dataclass(frozen=True)
class Done:
    """The batch's first `count` trials have ended, each with an outcome or a failure."""

    count: int
    failures: "list[Failure]" = field(default_factory=list)
    parts: "dict[Dataset, bytes]" = field(default_factory=dict)
    seconds: list[float] = field(default_factory=list)  # spent on each cell
    source: str | None = None  # the digest of our own code, as the worker has it
    # What a user's code has read, in the cells at those positions.
    seen: "list[tuple[range, Seen]]" = field(default_factory=list)
    # The value and the violation at each of the job's points, by the cell's position.
    values: dict[int, list[tuple[float, float]]] = field(default_factory=dict)


@dataclass(frozen=True)
class Incompatible:
    """The node's packages are not the driver's, so it ran nothing."""

    node: str
    reason: str


@dataclass(frozen=True)
class Ended:
    """The task is over. `crash` says why, if its worker or its node died."""

    crash: str | None = None
    out_of_memory: bool = False


Message = Preparing | Heartbeat | FullRows | Done | Incompatible | Ended
