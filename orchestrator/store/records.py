"""What is kept about a cell apart from its trials: its description, its code and its provenance."""

import dataclasses
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from orchestrator.plan.sweep import Cell, digest
from orchestrator.store import files
from orchestrator.store.folder import Folder, code_content
from orchestrator.store.provenance import Provenance, our_source, source_digest
from orchestrator.usercode.sources import Code


@dataclass(frozen=True)
class Record:
    cell: Cell
    code_keys: dict[str, str]  # by the name that the cell uses
    provenance: Provenance | None  # None in format 1


class Records:
    """Only the holder of the folder's lock may call the methods that save."""

    def __init__(self, folder: Folder) -> None:
        self._folder, self._root = folder, folder.root

    def ids(self) -> list[str]:
        """Of every cell that a sweep ever began, the latest first."""
        paths = (self._root / "cells").glob("[!.]*.json")
        return [path.stem for path in sorted(paths, key=lambda path: -path.stat().st_mtime_ns)]

    def readable(self) -> Iterator[Record]:
        for id in self.ids():
            with self._folder.skipping_unreadable():
                if (record := self.read(id)).cell.id == id:
                    yield record

    def read(self, cell_id: str) -> Record:
        content = files.read_json(path := self._root / "cells" / f"{cell_id}.json")
        try:
            code, provenance = content.pop("code"), content.pop("provenance", None)
            return Record(Cell(**content), code, provenance and Provenance(**provenance))
        except (KeyError, TypeError) as error:
            raise files.Damaged(path, repr(error)) from None

    def find_trial(self, trial_id: str) -> tuple[Record, int]:
        """A stored trial's cell and number, whether or not a sweep still names that cell."""
        match = re.fullmatch(r"([0-9a-f]{16})-(\d{1,9})", trial_id.strip().lower())
        if not match or not (self._root / "cells" / f"{match[1]}.json").exists():
            raise InputError(
                f"there is no trial {trial_id!r} in {self._root}; `results --per-trial` lists them"
            )
        return self.read(match[1]), int(match[2])

    def code(self, record: Record) -> dict[str, Code]:
        return {name: Code(**files.read_json(self._code_path(key))) for name, key in record.code_keys.items()}

    def source(self, digest: str) -> dict[str, str]:
        """Our own, as `provenance.our_source` gave it then. Empty if that is lost."""
        with self._folder.skipping_unreadable():
            return files.read_json(self._code_path(f"marginlab-{digest}"))["files"]
        return {}

    def kept_file(self, digest: str) -> bytes | None:
        path = self._kept_path(digest)
        return path.read_bytes() if path.exists() else None

    def save(self, cell: Cell, code: dict[str, Code], provenance: Provenance) -> None:
        keys = {name: digest(code_content(source)) for name, source in code.items()}
        for name, key in keys.items():
            self._save_once(self._code_path(key), code_content(code[name]))
            if fingerprint := code[name].fingerprint:
                self.keep_file(fingerprint, code[name].pickled)
        self._save_once(self._code_path(f"marginlab-{source_digest()}"), {"files": our_source()})
        described = {field.name: getattr(cell, field.name) for field in dataclasses.fields(cell)}
        files.write_json(
            self._root / "cells" / f"{cell.id}.json",
            described | {"code": keys, "provenance": vars(provenance)},
        )

    def keep_file(self, digest: str, content: bytes) -> None:
        if not self._kept_path(digest).exists():
            files.write_atomically(self._kept_path(digest), content, durable=True)

    def _save_once(self, path: Path, content: dict[str, Any]) -> None:
        if not path.exists():
            files.write_json(path, content, durable=True)

    def _code_path(self, key: str) -> Path:
        return self._root / "code" / f"{key}.json"

    def _kept_path(self, digest: str) -> Path:
        return self._root / "code" / "files" / digest
