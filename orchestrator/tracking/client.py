"""The few things that we ask of MLflow. No other module imports it."""

import contextlib
import logging
import math
import os
import time
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from optimizer.errors import InputError
from orchestrator.store.folder import Folder
from orchestrator.tracking import own_database
from orchestrator.tracking.address import Address

KEY = "marginlab.key"  # what a run stands for: a cell's id, a trial's id or a summary's name
KIND = "marginlab.kind"
PARENT = "mlflow.parentRunId"

OFFLINE = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ALLOW_FILE_STORE": "true",
}
_CLIENT_SETTINGS = {
    # MLflow's own retries would block for minutes, and could create a run twice. We retry whole cells.
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
}
_MOST_METRICS, _MOST_PARAMS = 1000, 100  # in one request

Point = tuple[str, float, int]  # a metric's key, value and step


class TrackingError(Exception):
    """MLflow did not do as asked. The message holds no credentials."""


@dataclass
class Run:
    id: str
    name: str
    status: str
    started: int
    tags: dict[str, str]
    has_params: bool = False
    deleted: bool = False


class Client:
    def __init__(self, folder: Folder, address: Address) -> None:
        self.folder, self.address = folder, address
        os.environ.update(OFFLINE | _CLIENT_SETTINGS)
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
        warnings.filterwarnings("ignore", module="mlflow|sqlalchemy")
        import mlflow
        from mlflow.store.db import utils as database_utils

        for noisy in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(noisy).setLevel(logging.CRITICAL)
        database_utils.MAX_RETRY_COUNT = 1  # or a dead database is tried for minutes
        self._entities: Any = mlflow.entities
        # Creating the schema takes no lock of its own.
        with self._asking(), FileLock(folder.root / ".mlflow-lock"):
            if address.is_default:
                own_database.use_write_ahead_log(folder)
            mlflow.set_tracking_uri(address.uri)
            self._mlflow: Any = mlflow.MlflowClient(address.uri)
            if address.is_default:
                own_database.follow_move(folder)

    def flush(self) -> None:
        if self.address.is_default:
            with self._asking():
                own_database.checkpoint(self.folder)

    def find_experiment(self, name: str) -> str | None:
        with self._asking():
            experiment = self._mlflow.get_experiment_by_name(name)
        if experiment is not None and experiment.lifecycle_stage == "deleted":
            restore = f"mlflow experiments restore -x {experiment.experiment_id}"
            raise InputError(
                f"the MLflow experiment {name!r} was deleted, and keeps its name. Use another --name, "
                f"or restore it: MLFLOW_TRACKING_URI={self.address} {restore}"
            )
        return None if experiment is None else experiment.experiment_id

    def experiment(self, name: str) -> str:
        location = None if self.address.is_server else own_database.artifact_location(self.folder, name)
        found = self.find_experiment(name)
        with self._asking():
            kind = {"mlflow.experimentKind": "custom_model_development"}
            return found or self._mlflow.create_experiment(name, location, kind)

    def tag_experiment(self, experiment: str, tags: dict[str, str]) -> None:
        with self._asking():
            for key, value in tags.items():
                self._mlflow.set_experiment_tag(experiment, key, value)

    def runs(self, experiment: str, where: str = "") -> Iterator[Run]:
        """Our runs, deleted ones too, the oldest first."""
        token, everything = None, self._entities.ViewType.ALL
        while True:
            with self._asking():
                page = self._mlflow.search_runs(
                    [experiment], where, everything, 1000, ["start_time ASC"], token
                )
            for run in page:
                if KEY in run.data.tags:
                    info, deleted = run.info, run.info.lifecycle_stage == "deleted"
                    has_params = bool(run.data.params)
                    yield Run(
                        info.run_id,
                        info.run_name,
                        info.status,
                        info.start_time,
                        run.data.tags,
                        has_params,
                        deleted,
                    )
            if not (token := page.token):
                return

    def create_run(self, experiment: str, name: str, tags: dict[str, str]) -> Run:
        with self._asking():
            info = self._mlflow.create_run(experiment, tags=tags, run_name=name).info
        return Run(info.run_id, name, info.status, info.start_time, dict(tags))

    def log_params(self, run: Run, params: dict[str, str]) -> None:
        """Only once, since they can't change."""
        entries = [] if run.has_params else [self._entities.Param(*item) for item in params.items()]
        with self._asking():
            for first in range(0, len(entries), _MOST_PARAMS):
                self._mlflow.log_batch(run.id, params=entries[first : first + _MOST_PARAMS])
        run.has_params = True

    def log_metrics(self, run: Run, points: Iterable[Point], revised: bool = False) -> None:
        """A point that is logged again leaves no trace, unless it is `revised`: then it is the latest."""
        stamp = int(time.time() * 1000) if revised else run.started
        entries = [
            self._entities.Metric(k, float(v), stamp, int(step)) for k, v, step in points if math.isfinite(v)
        ]
        with self._asking():
            if revised and self.address.is_default:
                own_database.forget_metrics(self.folder, run.id)
            for first in range(0, len(entries), _MOST_METRICS):
                self._mlflow.log_batch(run.id, entries[first : first + _MOST_METRICS])

    def log_folder(self, run: Run, folder: Path) -> None:
        with self._asking():
            self._mlflow.log_artifacts(run.id, str(folder))

    def update(
        self, run: Run, status: str, name: str | None = None, tags: dict[str, str] | None = None
    ) -> None:
        """The status goes last: it is the mark that everything else has arrived."""
        changed = {key: value for key, value in (tags or {}).items() if run.tags.get(key) != value}
        with self._asking():
            if changed:
                self._mlflow.log_batch(
                    run.id, tags=[self._entities.RunTag(*item) for item in changed.items()]
                )
            if name and name != run.name:
                self._mlflow.update_run(run.id, run.status, name)
            if status != run.status and status == "RUNNING":
                self._mlflow.update_run(run.id, status)
            elif status != run.status:
                self._mlflow.set_terminated(run.id, status)
        run.tags |= changed
        run.status, run.name = status, name or run.name

    def restore(self, run: Run) -> None:
        with self._asking():
            self._mlflow.restore_run(run.id)
        run.deleted = False

    def delete(self, run: Run) -> None:
        with self._asking():
            self._mlflow.delete_run(run.id)

    @contextlib.contextmanager
    def _asking(self) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            # MLflow lets through the errors of requests, SQLAlchemy and each database driver.
            cause: BaseException = error
            while (earlier := cause.__cause__ or cause.__context__) and not isinstance(earlier, KeyError):
                cause = earlier
            text = " ".join(self.address.scrub(str(cause) or type(cause).__name__).split())[:300]
            raise TrackingError(f"MLflow at {self.address}: {text}") from None
