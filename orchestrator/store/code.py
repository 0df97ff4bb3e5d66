"""The results folder's copies of the code and the small data files behind its trials, each named by its digest."""

from pathlib import Path
from typing import Any

from orchestrator.plan.cell import digest
from orchestrator.store import files
from orchestrator.store.folder import Folder
from orchestrator.store.provenance import our_source, source_digest
from orchestrator.store.sweeps import code_content
from orchestrator.usercode.sources import Code


class CodeStore:
    """The subfolder `code`. Only the holder of the folder's lock may call the methods that change it."""

    def __init__(self, folder: Folder) -> None:
        self._folder = folder
        self._root = folder.root / "code"

    def code(self, key: str) -> Code:
        return Code(**files.read_json(self._root / f"{key}.json"))

    def our_source(self, digest: str) -> dict[str, str]:
        """Return the stored `provenance.our_source` that has this digest, or an empty dict if it is lost."""
        with self._folder.skipping_unreadable():
            return files.read_json(self._root / f"marginlab-{digest}.json")["files"]
        return {}

    def file(self, digest: str) -> bytes | None:
        path = self._file_path(digest)
        return path.read_bytes() if path.exists() else None

    def save_code(self, code: Code) -> str:
        """Save a user's code, and return its key."""
        key = digest(code_content(code))
        self._save_once(key, code_content(code))
        if code.fingerprint:
            self.save_file(code.fingerprint, code.pickled)
        return key

    def save_our_source(self) -> None:
        self._save_once(f"marginlab-{source_digest()}", {"files": our_source()})

    def save_file(self, digest: str, content: bytes) -> None:
        if not self._file_path(digest).exists():
            files.write_atomically(self._file_path(digest), content, durable=True)

    def keep_only(self, code_keys: set[str], sources: set[str], digests: set[str]) -> None:
        """Delete everything but the users' code, the records of our source and the files with these keys and
        digests.
        """
        for key in code_keys:
            with self._folder.skipping_unreadable():
                digests = digests | {self.code(key).digest}
        stems = code_keys | {f"marginlab-{source}" for source in sources}
        unused = [path for path in self._root.glob("*.json") if path.stem not in stems]
        for path in [*unused, *(path for path in self._root.glob("files/*") if path.name not in digests)]:
            path.unlink()

    def _save_once(self, key: str, content: dict[str, Any]) -> None:
        if not (path := self._root / f"{key}.json").exists():
            files.write_json(path, content, durable=True)

    def _file_path(self, digest: str) -> Path:
        return self._root / "files" / digest
