"""`Client`: the few operations that we need of MLflow, which `client` and `own_database` both implement."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

from optimizer.errors import InputError
from orchestrator.spelling import argument
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address

KEY = "marginlab.key"  # what a run stands for: a cell's id, a trial's id or a summary's name
KIND = "marginlab.kind"
PARENT = "mlflow.parentRunId"
COLOUR = "mlflow.runColor"
SERVED_SCHEME = "marginlab"  # of the artifact URIs that `served_artifacts` answers
LONGEST_TAG = 5000
LONGEST_NAME = 250
EXPERIMENT_KIND = {"mlflow.experimentKind": "custom_model_development"}

Metrics = Mapping[str, tuple[list[int], list[float]]]  # by key: rising steps, and finite values


class TrackingError(Exception):
    """MLflow did not do as asked. The message holds no credentials."""


class PermanentError(TrackingError):
    """An error that asking again would not cure."""


class Experiment(NamedTuple):
    id: str
    tags: dict[str, str]
    created: int
    deleted: bool
    artifact_location: str


@dataclass
class TrackedRun:
    """An MLflow run, as far as we know it."""

    id: str
    name: str
    status: str
    started: int
    artifact_uri: str
    tags: dict[str, str]
    has_params: bool = False
    deleted: bool = False

    @property
    def is_served_from_store(self) -> bool:
        return self.artifact_uri.startswith(f"{SERVED_SCHEME}:")


def fitted_name(name: str) -> str:
    """Cut the middle out of a run's name that MLflow's column could not hold."""
    half = LONGEST_NAME // 2
    return name if len(name) <= LONGEST_NAME else f"{name[:half]}…{name[1 - half :]}"


@dataclass
class Change:
    """An update of a run. Its parts arrive in this order, so a tag or the status can mark that the rest is there."""

    params: dict[str, str] = field(default_factory=dict)  # only once, since they can't change
    metrics: Metrics = field(default_factory=dict)
    stamp: int = 0  # their timestamp; a point that is logged again with the same one is stored once
    replaces: bool = False  # the run's earlier points of those metrics, where MLflow can delete them
    tags: dict[str, str] = field(default_factory=dict)
    name: str | None = None
    status: str | None = None


class Client(ABC):
    """A connection to one MLflow."""

    connections = 1  # how many threads may use it at once
    keeps_files_here = False  # so that an artifact can be a link to a stored file
    can_delete_points = False  # of a metric, so that a curve can be replaced

    def __init__(self, folder: Folder, address: Address) -> None:
        self.folder = folder
        self.address = address

    def find_experiment(self, name: str) -> Experiment | None:
        experiment = self._experiment(name)
        if experiment and experiment.deleted:
            restore = f"mlflow experiments restore -x {experiment.id}"
            raise InputError(
                f"the MLflow experiment {name!r} was deleted, and keeps its name. "
                f"Use another {argument('experiment')}, or restore it: MLFLOW_TRACKING_URI={self.address} {restore}"
            )
        return experiment

    def experiment(self, name: str) -> Experiment:
        """Return the experiment of this name, which is created if it does not exist."""
        if not (experiment := self.find_experiment(name)):
            try:
                self._create_experiment(name)
            except PermanentError:
                if not self.find_experiment(name):  # or else another command has just made it
                    raise
        if not (experiment := experiment or self.find_experiment(name)):
            raise TrackingError(
                f"MLflow at {self.address} does not show the experiment that it has just made"
            )
        return experiment

    def change(self, run: TrackedRun, **parts: Any) -> None:
        """Send those parts of a `Change` that the run does not have yet."""
        change = Change(**parts)
        change.params = {} if run.has_params else change.params
        change.tags = {key: value for key, value in change.tags.items() if run.tags.get(key) != value}
        change.name = None if change.name == run.name else change.name
        change.status = None if change.status == run.status else change.status
        if change.params or change.metrics or change.tags or change.name or change.status:
            self._change(run, change)
        run.has_params |= bool(change.params)
        run.tags |= change.tags
        run.name = change.name or run.name
        run.status = change.status or run.status

    @property
    def has_view_menu(self) -> bool:
        """Whether its UI lists an experiment's views by name, as MLflow does from 3.15."""
        return True

    def transaction(self) -> AbstractContextManager[Any]:
        """Return a context in which several changes may be sent as one."""
        return nullcontext()

    def check_writable(self, experiment: Experiment, mark: str) -> None:  # noqa: B027 (our own always is)
        pass

    def flush(self) -> None:  # noqa: B027 (most have nothing to flush)
        pass

    @abstractmethod
    def tag_experiment(self, experiment: str, tags: dict[str, str | None]) -> None:
        """Set an experiment's tags. A value of None deletes a tag."""

    @abstractmethod
    def runs(
        self, experiment: str, kind: str | None = None, status: str | None = None, key_prefix: str = ""
    ) -> Iterator[TrackedRun]:
        """Yield the runs that any marginlab has made, deleted ones too, with the oldest first."""

    @abstractmethod
    def create_run(
        self, experiment: Experiment, name: str, tags: dict[str, str], served: bool = False
    ) -> TrackedRun:
        """Create a run. With `served`, its artifacts come straight from the store if this MLflow can do that."""

    @abstractmethod
    def log_folder(self, run: TrackedRun, folder: Path) -> dict[str, str]:
        """Upload a folder's files as the run's artifacts. Return those that were refused, each with the reason."""

    @abstractmethod
    def set_deleted(self, run: TrackedRun, deleted: bool) -> None: ...

    @abstractmethod
    def _experiment(self, name: str) -> Experiment | None: ...

    @abstractmethod
    def _create_experiment(self, name: str) -> None: ...

    @abstractmethod
    def _change(self, run: TrackedRun, change: Change) -> None: ...
