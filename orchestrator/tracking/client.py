"""MLflow through its own API. No other module imports it."""

import contextlib
import logging
import os
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from filelock import FileLock

from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address, artifact_location
from orchestrator.tracking.runs import (
    EXPERIMENT_KIND,
    KEY,
    KIND,
    Change,
    Client,
    Experiment,
    Run,
    TrackingError,
)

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
_MOST_ENTRIES, _MOST_PARAMS = 1000, 100  # in one request
_CONNECTIONS = 8  # to a server, so that the time on the wire overlaps


class ApiClient(Client):
    def __init__(self, folder: Folder, address: Address) -> None:
        super().__init__(folder, address)
        self.connections = _CONNECTIONS if address.is_server else 1
        os.environ.update(OFFLINE | _CLIENT_SETTINGS)
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
        warnings.filterwarnings("ignore", module="mlflow|sqlalchemy")
        import mlflow
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
        from mlflow.store.db import utils as database_utils

        for noisy in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(noisy).setLevel(logging.CRITICAL)
        database_utils.MAX_RETRY_COUNT = 1  # or a dead database is tried for minutes
        self._entities: Any = mlflow.entities
        self._repository = get_artifact_repository
        # Creating the schema takes no lock of its own.
        with self._asking(), FileLock(folder.root / ".mlflow-lock"):
            mlflow.set_tracking_uri(address.uri)
            self._mlflow: Any = mlflow.MlflowClient(address.uri)

    def tag_experiment(self, experiment: str, tags: dict[str, str | None]) -> None:
        with self._asking():
            for key, value in tags.items():
                if value is None:
                    with contextlib.suppress(Exception):  # older servers cannot
                        self._mlflow.delete_experiment_tag(experiment, key)
                else:
                    self._mlflow.set_experiment_tag(experiment, key, value)

    def runs(self, experiment: str, kind: str | None = None, status: str | None = None) -> Iterator[Run]:
        where = " AND ".join(
            f"{key} = '{value}'"
            for key, value in ((f"tags.`{KIND}`", kind), ("attributes.status", status))
            if value
        )
        token, everything = None, self._entities.ViewType.ALL
        while True:
            with self._asking():
                page = self._mlflow.search_runs(
                    [experiment], where, everything, 1000, ["start_time ASC"], token
                )
            yield from (
                _as_run(run.info, run.data.tags, bool(run.data.params))
                for run in page
                if KEY in run.data.tags
            )
            if not (token := page.token):
                return

    def create_run(self, experiment: str, name: str, tags: dict[str, str]) -> Run:
        with self._asking():
            return _as_run(
                self._mlflow.create_run(experiment, tags=tags, run_name=name).info, dict(tags), False
            )

    def log_folder(self, run: Run, folder: Path) -> None:
        with self._asking():
            self._repository(run.artifact_uri, tracking_uri=self.address.uri).log_artifacts(str(folder))

    def set_deleted(self, run: Run, deleted: bool) -> None:
        with self._asking():
            (self._mlflow.delete_run if deleted else self._mlflow.restore_run)(run.id)
        run.deleted = deleted

    def _experiment(self, name: str) -> Experiment | None:
        with self._asking():
            found = self._mlflow.get_experiment_by_name(name)
        return found and Experiment(
            found.experiment_id,
            dict(found.tags),
            found.creation_time or 0,
            found.lifecycle_stage == "deleted",
        )

    def _create_experiment(self, name: str) -> None:
        location = None if self.address.is_server else artifact_location(self.folder, name)
        with self._asking():
            self._mlflow.create_experiment(name, location, EXPERIMENT_KIND)

    def _change(self, run: Run, change: Change) -> None:
        make, stamp = self._entities, int(time.time() * 1000) if change.revised else run.started
        params = [make.Param(*item) for item in change.params.items()]
        tags = [make.RunTag(*item) for item in change.tags.items()]
        metrics = [
            make.Metric(key, value, stamp, step)
            for key, (steps, values) in change.metrics.items()
            for step, value in zip(steps, values, strict=True)
        ]
        with self._asking():
            while params or metrics or tags:
                batch = {"params": params[:_MOST_PARAMS]}
                batch["metrics"] = metrics[: _MOST_ENTRIES - len(batch["params"])]
                params, metrics = params[_MOST_PARAMS:], metrics[len(batch["metrics"]) :]
                room = (
                    0
                    if params or metrics
                    else min(_MOST_ENTRIES - sum(map(len, batch.values())), _MOST_PARAMS)
                )
                batch["tags"], tags = tags[:room], tags[room:]
                self._mlflow.log_batch(run.id, **batch)
            if change.name or change.status == "RUNNING":
                self._mlflow.update_run(
                    run.id, "RUNNING" if change.status == "RUNNING" else run.status, change.name
                )
            if change.status not in (None, "RUNNING"):
                self._mlflow.set_terminated(run.id, change.status)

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


def _as_run(info: Any, tags: dict[str, str], has_params: bool) -> Run:
    deleted = info.lifecycle_stage == "deleted"
    return Run(
        info.run_id, info.run_name, info.status, info.start_time, info.artifact_uri, tags, has_params, deleted
    )
