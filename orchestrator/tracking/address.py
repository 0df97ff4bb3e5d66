"""Chooses the MLflow tracking URI of a command, and removes its credentials from messages and stored files."""

import functools
import os
import re
import urllib.parse
from dataclasses import dataclass, field
from importlib import metadata
from pathlib import Path

from orchestrator.store.folder import Folder, file_name

DATABASE = "mlflow.db"
ARTIFACTS = "artifacts"

# Up to the last @, since a password may hold any character.
_USER_INFO = re.compile(r"(?<=://)(.*)@", re.DOTALL)
# A query may hold an @ too, so it is recognized by the well-formed host, port and path before it.
_BEFORE_QUERY = re.compile(r".*?://(.*?@)??(\[[^]@]*]|[^@:/?]*)(:\d+)?(/[^@?]*)?(?=\?\w+=)", re.DOTALL)
_SECRET_KEY = re.compile("pass|pwd|secret|token|key", re.IGNORECASE)


@dataclass(frozen=True)
class Address:
    """An MLflow tracking URI. As text it has no credentials."""

    uri: str = field(repr=False)
    is_default: bool  # the results folder's own database

    @classmethod
    def choose(cls, folder: Folder, given: str | None, stored: str | None = None) -> "Address":
        """Return the flag's URI, or else the environment's, or else that of the sweep's latest run, or else
        the default.
        """
        uri = given or os.environ.get("MLFLOW_TRACKING_URI") or stored
        database = folder.root / DATABASE
        if uri and uri.startswith("sqlite:///"):
            database = _file_in(uri).resolve()
        elif uri:
            # MLflow takes a URI without a scheme for a folder.
            return cls(
                uri if ":" in uri or uri == "databricks" else Path(uri).resolve().as_uri(), is_default=False
            )
        return cls(
            f"sqlite:///{urllib.parse.quote(str(database)) if _sqlalchemy_decodes_paths() else database}",
            database == folder.root / DATABASE,
        )

    @property
    def is_server(self) -> bool:
        """Whether it is a server, which chooses where artifacts go. For a database they go in the results folder."""
        return self.uri.startswith(("http:", "https:", "databricks"))

    @property
    def database(self) -> Path | None:
        """The database's file, if it is SQLite."""
        return _file_in(self.uri) if self.uri.startswith("sqlite:///") else None

    @property
    def stored_uri(self) -> str | None:
        """The URI as a stored sweep keeps it: without user, password and query, and None for the default."""
        return None if self.is_default else str(self)

    def __str__(self) -> str:
        return self.uri if self._is_file else _USER_INFO.sub("", _split_query(self.uri)[0])

    def scrub(self, text: str) -> str:
        """Return a library's message without the secrets that it may quote."""
        text = text.replace(self.uri, str(self))
        if self._is_file:
            return text
        before_query, query = _split_query(self.uri)
        user_info = match[1] if (match := _USER_INFO.search(before_query)) else ""
        secrets = [user_info.partition(":")[2] or user_info]  # a lone user name may be a token
        secrets += [value for key, value in urllib.parse.parse_qsl(query) if _SECRET_KEY.search(key)]
        for secret in filter(None, secrets):
            # A library may have split a password at its @, and quote only one piece.
            for spelling in filter(None, (secret, urllib.parse.unquote(secret), *secret.split("@"))):
                text = text.replace(spelling, "***")
        return text

    @property
    def _is_file(self) -> bool:
        return self.uri.startswith(("sqlite:", "file:"))


def _split_query(uri: str) -> tuple[str, str]:
    """Return a URI without its query, and the query."""
    if match := _BEFORE_QUERY.match(uri):
        return match[0], uri[match.end() + 1 :]
    credentials, at, location = uri.rpartition("@")
    location, _, query = location.partition("?")
    return credentials + at + location, query


@functools.cache
def _sqlalchemy_decodes_paths() -> bool:
    """Return whether SQLAlchemy percent-decodes a URI's path, as it does from version 2.1 on."""
    return [int(part) for part in metadata.version("sqlalchemy").split(".")[:2]] >= [2, 1]


def _file_in(uri: str) -> Path:
    path = uri.removeprefix("sqlite:///")
    return Path(
        urllib.parse.unquote(path.partition("?")[0])
        if _sqlalchemy_decodes_paths()
        else re.sub(r"\?\w+=.*", "", path)
    )


def artifact_location(folder: Folder, sweep_name: str) -> str:
    return (folder.root / ARTIFACTS / file_name(sweep_name)).as_uri()
