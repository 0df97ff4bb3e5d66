"""The MLflow artifact repository behind the plug-in `served_artifacts`, which makes a cell's files on request."""

import shutil
import tempfile
import urllib.parse
import urllib.request
from functools import cached_property
from pathlib import Path
from typing import Any

from mlflow.exceptions import MlflowException
from mlflow.protos.databricks_pb2 import RESOURCE_DOES_NOT_EXIST
from mlflow.store.artifact.artifact_repo import ArtifactRepository, verify_artifact_path
from mlflow.store.artifact.local_artifact_repo import LocalArtifactRepository

from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import find_cell
from orchestrator.tracking import artifacts


class StoreRepository(ArtifactRepository):
    """A cell's files, made in a temporary folder, beside any that a user has logged to its run."""

    def __init__(self, artifact_uri: str, tracking_uri: str | None, registry_uri: str | None) -> None:
        super().__init__(artifact_uri, tracking_uri, registry_uri)
        self._path = Path(urllib.request.url2pathname(urllib.parse.urlsplit(artifact_uri).path))
        self._logged = LocalArtifactRepository(self._path.as_uri())

    def log_artifact(self, local_file: str, artifact_path: str | None = None) -> None:
        self._logged.log_artifact(local_file, artifact_path)

    def log_artifacts(self, local_dir: str, artifact_path: str | None = None) -> None:
        self._logged.log_artifacts(local_dir, artifact_path)

    def delete_artifacts(self, artifact_path: str | None = None) -> None:
        self._logged.delete_artifacts(artifact_path)

    def list_artifacts(self, path: str | None = None) -> list[Any]:
        return LocalArtifactRepository(self._files.name).list_artifacts(path)

    def _download_file(self, remote_file_path: str, local_path: str) -> None:
        verify_artifact_path(remote_file_path)
        if not (source := Path(self._files.name, remote_file_path)).is_file():
            raise MlflowException(f"No such artifact: {remote_file_path!r}", RESOURCE_DOES_NOT_EXIST)
        shutil.copyfile(source, local_path)

    @cached_property
    def _files(self) -> "tempfile.TemporaryDirectory[str]":
        files = tempfile.TemporaryDirectory()
        folder = Folder(self._path.parents[2])
        if found := find_cell(folder, self._path.name, first_in=self._path.parent.name):
            sweep, cell = found
            artifacts.write_results(Store(folder), cell, Path(files.name), may_link=False)
            artifacts.write_definition(artifacts.definition_files(sweep), Path(files.name))
        if self._path.is_dir():
            shutil.copytree(self._path, files.name, dirs_exist_ok=True)
        return files
