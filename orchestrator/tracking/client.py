"""The `Client` that reaches MLflow through its own API: a server, or any database but the results folder's own.

Apart from the plug-in in `store_repository`, no other module imports MLflow.
"""

import contextlib
import functools
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from optimizer.errors import InputError
from orchestrator.constants import __version__
from orchestrator.spelling import argument
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address, artifact_location
from orchestrator.tracking.retry import HttpError, with_retries
from orchestrator.tracking.runs import (
    EXPERIMENT_KIND,
    KEY,
    KIND,
    Change,
    Client,
    Experiment,
    PermanentError,
    TrackedRun,
    TrackingError,
)

OFFLINE = {
    "MLFLOW_DISABLE_TELEMETRY": "true",
    "MLFLOW_MODEL_CATALOG_URI": "",
    "MLFLOW_ALLOW_FILE_STORE": "true",
}
_CLIENT_SETTINGS = {
    "MLFLOW_HTTP_REQUEST_MAX_RETRIES": "0",  # see `retry`
    "MLFLOW_SUPPRESS_PRINTING_URL_TO_STDOUT": "true",
    "MLFLOW_ENABLE_ARTIFACTS_PROGRESS_BAR": "false",
    "MLFLOW_ENABLE_ASYNC_LOGGING": "false",
}
# MLflow's limits for one request.
_MAX_ENTRIES = 1000
_MAX_PARAMS = 100
# A listed run comes with all its latest metrics, and a trial's has hundreds.
_CELLS_A_PAGE = 200
_RUNS_A_PAGE = 40
_VIEW_MENU_FROM = (3, 15)
_CONNECTIONS = 8  # to a server, so that the time on the wire overlaps


class ApiClient(Client):
    def __init__(self, folder: Folder, address: Address) -> None:
        super().__init__(folder, address)
        self.connections = _CONNECTIONS if address.is_server else 1
        os.environ.update(OFFLINE | _CLIENT_SETTINGS)
        os.environ.setdefault("MLFLOW_HTTP_REQUEST_TIMEOUT", "20")
        warnings.filterwarnings("ignore", module="mlflow|sqlalchemy")
        import mlflow
        import sqlalchemy
        from mlflow.store.artifact.artifact_repository_registry import get_artifact_repository
        from mlflow.store.db import utils as database_utils
        from mlflow.utils import credentials, request_utils, rest_utils

        for noisy in ("mlflow", "alembic", "urllib3"):
            logging.getLogger(noisy).setLevel(logging.CRITICAL)
        database_utils.MAX_RETRY_COUNT = 1  # or a dead database is tried for minutes
        rest_utils._get_http_response_with_retries = with_retries(
            request_utils._get_http_response_with_retries
        )
        self._get = lambda path: rest_utils.http_request(
            credentials.get_default_host_creds(address.uri), path, "GET"
        )
        self._entities: Any = mlflow.entities
        self._repository = functools.partial(get_artifact_repository, tracking_uri=address.uri)
        # MLflow migrates any older database that it opens, and has no setting against that.
        create_tables = database_utils._initialize_tables

        def create_but_never_migrate(engine: Any) -> None:
            if not address.is_default and sqlalchemy.inspect(engine).has_table("experiments"):
                raise InputError(
                    f"the database at {address} is another MLflow version's. Opening it would migrate it and lock its "
                    "owner out, so it is left as it is; give the address of an `mlflow server` that serves it"
                )
            create_tables(engine)

        with (
            self._request(),
            mock.patch.object(database_utils, "_initialize_tables", create_but_never_migrate),
        ):
            mlflow.set_tracking_uri(address.uri)
            self._mlflow: Any = mlflow.MlflowClient(address.uri)

    @functools.cached_property
    def has_view_menu(self) -> bool:
        if not self.address.uri.startswith("http"):
            return True
        with contextlib.suppress(PermanentError), self._request():
            version = re.match(r"(\d+)\.(\d+)", self._get("/version").text)
            return not version or tuple(map(int, version.groups())) >= _VIEW_MENU_FROM
        return True

    def check_writable(self, experiment: Experiment, mark: str) -> None:
        self.tag_experiment(experiment.id, {f"marginlab.written_by.{mark}": __version__})
        if not experiment.artifact_location.startswith("dbfs:"):  # there, files can only be a run's
            with (
                tempfile.TemporaryDirectory() as folder,
                self._request(f"storing files in {experiment.artifact_location}: "),
            ):
                (file := Path(folder, f"marginlab-{mark}")).write_text("a check that files can be stored")
                repository = self._repository(experiment.artifact_location)
                repository.log_artifact(str(file))
                with contextlib.suppress(Exception):
                    repository.delete_artifacts(file.name)

    def tag_experiment(self, experiment: str, tags: dict[str, str | None]) -> None:
        with self._request():
            for key, value in tags.items():
                if value is None:
                    with contextlib.suppress(Exception):  # older servers cannot
                        self._mlflow.delete_experiment_tag(experiment, key)
                else:
                    self._mlflow.set_experiment_tag(experiment, key, value)

    def runs(
        self, experiment: str, kind: str | None = None, status: str | None = None, key_prefix: str = ""
    ) -> Iterator[TrackedRun]:
        tests = {
            f"tags.`{KIND}` =": kind,
            "attributes.status =": status,
            f"tags.`{KEY}` LIKE": key_prefix and f"{key_prefix}%",
        }
        where = " AND ".join(f"{test} '{value}'" for test, value in tests.items() if value)
        token = None
        everything = self._entities.ViewType.ALL
        size = _CELLS_A_PAGE if kind not in (None, "trial") else _RUNS_A_PAGE
        while True:
            with self._request():
                page = self._mlflow.search_runs(
                    [experiment], where, everything, size, ["start_time ASC"], token
                )
            yield from (
                _as_run(run.info, run.data.tags, bool(run.data.params))
                for run in page
                if KEY in run.data.tags
            )
            if not (token := page.token):
                return

    def create_run(
        self, experiment: Experiment, name: str, tags: dict[str, str], served: bool = False
    ) -> TrackedRun:
        try:
            with self._request():
                created = self._mlflow.create_run(experiment.id, tags=tags, run_name=name)
            return _as_run(created.info, dict(tags), False)
        except PermanentError:
            raise
        except TrackingError:
            # The server may have made the run before it failed, and asking again would make a duplicate.
            for run in self.runs(experiment.id, tags[KIND], "RUNNING", tags[KEY]):
                if run.tags.items() >= tags.items() and not run.deleted:
                    return run
            raise

    def log_folder(self, run: TrackedRun, folder: Path) -> dict[str, str]:
        refused: dict[str, str] = {}
        for path in sorted(file.relative_to(folder) for file in folder.rglob("*") if file.is_file()):
            for _ in range(2):
                try:
                    with self._request():
                        place = path.parent.as_posix() if path.parts[1:] else None
                        self._repository(run.artifact_uri).log_artifact(str(folder / path), place)
                    refused.pop(path.as_posix(), None)
                    break
                except TrackingError as error:
                    refused[path.as_posix()] = str(error)
                    if isinstance(error, PermanentError):
                        break
                # A proxy may just hang up on a large file. If MLflow answers otherwise, the fault is this file's.
                with self._request():
                    self._mlflow.get_run(run.id)
        return refused

    def set_deleted(self, run: TrackedRun, deleted: bool) -> None:
        with self._request():
            (self._mlflow.delete_run if deleted else self._mlflow.restore_run)(run.id)
        run.deleted = deleted

    def _experiment(self, name: str) -> Experiment | None:
        with self._request():
            found = self._mlflow.get_experiment_by_name(name)
        return found and Experiment(
            found.experiment_id,
            dict(found.tags),
            found.creation_time or 0,
            found.lifecycle_stage == "deleted",
            found.artifact_location,
        )

    def _create_experiment(self, name: str) -> None:
        if self.address.uri.startswith("databricks") and not name.startswith("/"):
            raise InputError(
                f"Databricks wants a path as an experiment's name, such as {argument('experiment', f'/Shared/{name}')}"
            )
        location = None if self.address.is_server else artifact_location(self.folder, name)
        with self._request():
            self._mlflow.create_experiment(name, location, EXPERIMENT_KIND)

    def _change(self, run: TrackedRun, change: Change) -> None:
        make = self._entities
        params = [make.Param(*item) for item in change.params.items()]
        tags = [make.RunTag(*item) for item in change.tags.items()]
        metrics = [
            make.Metric(key, value, change.stamp, step)
            for key, (steps, values) in change.metrics.items()
            for step, value in zip(steps, values, strict=True)
        ]
        with self._request():
            while params or metrics or tags:
                batch = {"params": params[:_MAX_PARAMS]}
                batch["metrics"] = metrics[: _MAX_ENTRIES - len(batch["params"])]
                params = params[_MAX_PARAMS:]
                metrics = metrics[len(batch["metrics"]) :]
                room = (
                    0 if params or metrics else min(_MAX_ENTRIES - sum(map(len, batch.values())), _MAX_PARAMS)
                )
                batch["tags"] = tags[:room]
                tags = tags[room:]
                self._mlflow.log_batch(run.id, **batch)
            if change.name or change.status == "RUNNING":
                self._mlflow.update_run(
                    run.id, "RUNNING" if change.status == "RUNNING" else run.status, change.name
                )
            if change.status not in (None, "RUNNING"):
                self._mlflow.set_terminated(run.id, change.status)

    @contextlib.contextmanager
    def _request(self, doing: str = "") -> Iterator[None]:
        """Turn any error within the block into a `TrackingError` with its root cause, and without credentials."""
        try:
            yield
        except InputError:
            raise
        except Exception as error:
            # MLflow lets through the errors of requests, SQLAlchemy and each database driver.
            cause: Any = error
            while (
                (earlier := cause.__cause__ or cause.__context__)
                and not isinstance(earlier, KeyError)
                and not isinstance(cause, HttpError)
            ):
                cause = earlier
            text = " ".join(self.address.scrub(str(cause) or type(cause).__name__).split())[:400]
            if isinstance(cause, ImportError):
                text += "; install it where marginlab runs"
            raise (PermanentError if _is_permanent(cause) else TrackingError)(
                f"MLflow at {self.address}: {doing}{text}"
            ) from None


def _is_permanent(cause: Any) -> bool:
    if isinstance(cause, HttpError):
        return cause.is_permanent
    if hasattr(cause, "get_http_status_code"):
        return 400 <= cause.get_http_status_code() < 500
    return (
        isinstance(cause, ImportError | PermissionError)
        or "UNIQUE constraint" in str(cause)
        or "duplicate key" in str(cause)
    )


def _as_run(info: Any, tags: dict[str, str], has_params: bool) -> TrackedRun:
    deleted = info.lifecycle_stage == "deleted"
    return TrackedRun(
        info.run_id, info.run_name, info.status, info.start_time, info.artifact_uri, tags, has_params, deleted
    )
