"""Stored sweeps: a JSON file for each version, and a Parquet file with the table of its cells.

A version is one set of trials under a name. `sweeps/NAME.json` is the one that ran last, and
`sweeps/NAME/NUMBER.json` are the others. A version keeps its number for good.
"""

import dataclasses
import json
import re
import shutil
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from optimizer.errors import InputError, first_few, unknown
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, id_numbers
from orchestrator.plan.sweep import Sweep
from orchestrator.store import files, parts
from orchestrator.store.folder import Folder, file_name
from orchestrator.usercode.contents import short_hash
from orchestrator.usercode.sources import Code

# The other keys of a version's file are fields of `Sweep`.
_OWN_KEYS = ("number", "created", "started", "plan", "templates", "fingerprint", "is_interim")


@dataclass(frozen=True)
class StoredSweep:
    """One version of a sweep, whose cells are read only on request."""

    folder: Folder
    path: Path
    content: dict[str, Any]

    @classmethod
    def read(cls, folder: Folder, path: Path) -> "StoredSweep":
        content = files.read_json(path)
        if lacking := {"name", "started", "definition"} - content.keys():
            raise files.Damaged(path, f"it lacks the key {min(lacking)}")
        return cls(folder, path, content)

    @property
    def name(self) -> str:
        return self.content["name"]

    @property
    def experiment(self) -> str:
        return self.content["definition"].get("experiment", self.name)

    @property
    def is_latest(self) -> bool:
        return self.path.parent == self.folder.root / "sweeps"

    @property
    def number(self) -> int:
        if not self.is_latest:
            return int(self.path.stem)
        return self.content.get("number", 1)  # formats 1 and 2 kept only one version

    @property
    def title(self) -> str:
        return f"{self.name}@{self.number}"

    @property
    def created(self) -> float:
        """When it first ran, in seconds since 1970."""
        return self.content.get("created", self.content["started"])

    @property
    def fingerprint(self) -> str:
        return self.content.get("fingerprint") or _fingerprint(self.load().cells)

    def load(self) -> Sweep:
        fields = {key: value for key, value in self.content.items() if key not in _OWN_KEYS}
        fields["earlier_version"] = None if self.is_latest else self.number
        try:
            fields["cells"] = self._cells()
            fields["code"] = {name: Code(**code) for name, code in fields["code"].items()}
            return Sweep(**fields)
        except files.Unreadable:
            raise
        except (KeyError, TypeError, ValueError, AttributeError, FileNotFoundError) as error:
            raise files.Damaged(self.path, repr(error)) from None

    def _cells(self) -> Cells:
        if "plan" not in self.content:  # formats 1 and 2
            rows = self.content["cells"]
            return Cells.of(Cell(**{key: value for key, value in row.items() if key != "id"}) for row in rows)
        with files.open_parquet(_plan_path(self.folder, self.content["plan"])) as file:
            # One at a time, since joining a column's row groups takes its memory twice.
            columns = {
                name: file.read([name], use_threads=False)[0].combine_chunks()
                for name in file.schema_arrow.names
            }
        ids, template, sample = (columns.pop(name).to_numpy() for name in ("id", "template", "sample"))
        overrides = {name.partition(".")[::2]: texts for name, texts in columns.items()}
        return Cells(
            [Cell(**fields) for fields in self.content["templates"]], template, sample, overrides, ids
        )


def save_sweep(folder: Folder, sweep: Sweep, is_interim: bool = False) -> None:
    """Save a sweep as the latest version of its name. The caller holds the folder's lock.

    An interim version, such as a round of `tune`, is replaced by any that has the same cells and more trials.
    """
    content = _content(folder, sweep, time.time()) | {"is_interim": is_interim}
    with folder.skipping_unreadable():
        previous = StoredSweep.read(folder, _path(folder, sweep.name))
        was_interim = previous.content.get("is_interim", False)
        cells = previous.load().cells if is_interim or was_interim else None
        has_same_cells = cells is not None and np.array_equal(cells.ids, sweep.cells.ids)
        if cells and has_same_cells and is_interim and np.all(cells.trials >= sweep.cells.trials):
            return
        if previous.fingerprint == content["fingerprint"] or (was_interim and has_same_cells):
            content |= {"number": previous.number, "created": previous.created}
        else:
            _archive(previous)
    content.setdefault("number", _next_number(folder, sweep.name))
    files.write_json(_path(folder, sweep.name), content, durable=True)


def import_version(folder: Folder, sweep: Sweep, source: StoredSweep) -> bool:
    """Add a version from another folder with its dates, unless it is here already. Returns whether it was new."""
    own = versions_of(folder, sweep.name)
    if any(version.fingerprint == _fingerprint(sweep.cells) for version in own):
        return False
    content = _content(folder, sweep, source.content["started"]) | {"created": source.created}
    numbers = [version.number for version in own]
    number = max(numbers) + 1 if source.number in numbers else source.number
    path = _path(folder, sweep.name)
    for latest in [version for version in own if version.is_latest]:
        if latest.content["started"] > content["started"]:
            path = _earlier_path(folder, sweep.name, number)
        else:
            _archive(latest)
    files.write_json(path, content | {"number": number}, durable=True)
    return True


def delete_versions(folder: Folder, removed: list[StoredSweep], kept: list[StoredSweep]) -> None:
    """Delete versions, and the tables that no `kept` one uses. A name's last remaining version becomes its latest."""
    for version in sorted(removed, key=lambda version: version.is_latest):
        earlier = _earlier_path(folder, version.name, version.number)
        earlier.unlink(missing_ok=True)  # of the latest version, a kill may have left a copy
        remaining = [other for other in kept if other.name == version.name]
        if version.is_latest and remaining:
            successor = max(remaining, key=lambda other: other.content["started"])
            files.write_json(version.path, successor.content | {"number": successor.number}, durable=True)
            successor.path.unlink()
        elif version.is_latest:
            shutil.rmtree(earlier.parent, ignore_errors=True)
            version.path.unlink()
    used = {version.content.get("plan") for version in kept}
    for path in (folder.root / "plans").glob("*.parquet"):
        if path.stem not in used:
            path.unlink()


def stored_sweeps(folder: Folder) -> list[StoredSweep]:
    """Return the latest version of each sweep, with the one that ran last first."""
    return _read_all(folder, "[!.]*.json")


def all_versions(folder: Folder, stem: str = "[!.]*") -> list[StoredSweep]:
    """Return every version of the sweeps whose file names match, with the one that ran last first."""
    # A kill may have left a copy of the latest version among the earlier ones.
    found = [*_read_all(folder, f"{stem}/*.json"), *_read_all(folder, f"{stem}.json")]
    unique = {version.title: version for version in found}
    return sorted(unique.values(), key=lambda version: -version.content["started"])


def versions_of(folder: Folder, name: str) -> list[StoredSweep]:
    return sorted(all_versions(folder, file_name(name)), key=lambda version: version.number)


def find_version(folder: Folder, title: str) -> StoredSweep:
    """Return the latest version of the sweep NAME, in any letter case, or the version NAME@NUMBER."""
    if _path(folder, title).exists():
        return StoredSweep.read(folder, _path(folder, title))
    stored = stored_sweeps(folder)
    if not stored:
        raise _no_sweep(folder)
    numbered = re.fullmatch(r"(.+)@(\d{1,9})", title)
    for name, number in [(title, None), *([(numbered[1], int(numbered[2]))] if numbered else [])]:
        alike = [sweep for sweep in stored if sweep.name == name]
        alike = alike or [sweep for sweep in stored if sweep.name.lower() == name.lower()]
        if len(alike) != 1:
            continue
        versions = {version.number: version for version in versions_of(folder, alike[0].name)}
        if number is not None and number not in versions:
            raise InputError(
                f"{alike[0].name} has no version {number}; it has {first_few(map(str, versions))}"
            )
        return alike[0] if number is None else versions[number]
    raise unknown("sweep", title, [sweep.name for sweep in stored])


def load_sweep(folder: Folder, title: str | None = None) -> Sweep:
    """Load the sweep that `find_version` finds, or without a title the latest."""
    if title is not None:
        return find_version(folder, title).load()
    for sweep in loaded(stored_sweeps(folder)):
        return sweep
    raise _no_sweep(folder)


def find_cell(folder: Folder, cell_id: str, first_in: str = "") -> tuple[Sweep, Cell] | None:
    """Return the latest version of a sweep that has a cell, and that cell.

    Sweeps come first if `first_in` is the `file_name` of their experiment.
    """
    stored = sorted(all_versions(folder), key=lambda version: not version.is_latest)
    for sweep in loaded(sorted(stored, key=lambda sweep: file_name(sweep.experiment) != first_in)):
        for row in np.flatnonzero(sweep.cells.ids == id_numbers([cell_id])):
            return sweep, sweep.cells[int(row)]
    return None


def code_content(code: Code) -> dict[str, Any]:
    return {
        field.name: getattr(code, field.name) for field in dataclasses.fields(code) if field.name != "pickled"
    }


def _read_all(folder: Folder, pattern: str) -> list[StoredSweep]:
    found = []
    for path in sorted((folder.root / "sweeps").glob(pattern)):
        if path.stem.isdigit() or "/" not in pattern:
            with folder.skipping_unreadable():
                found.append(StoredSweep.read(folder, path))
    return sorted(found, key=lambda sweep: -sweep.content["started"])


def loaded(stored: list[StoredSweep]) -> Iterator[Sweep]:
    """Load each of these sweeps, and skip those that cannot be read."""
    for sweep in stored:
        with sweep.folder.skipping_unreadable():
            yield sweep.load()


def _content(folder: Folder, sweep: Sweep, started: float) -> dict[str, Any]:
    """Save a sweep's table, and return the content of its JSON file."""
    content = {field.name: getattr(sweep, field.name) for field in dataclasses.fields(sweep)}
    del content["cells"], content["earlier_version"]
    return content | {
        "code": {name: code_content(code) for name, code in sweep.code.items()},
        "plan": _save_plan(folder, sweep),
        "templates": [template.as_dict() for template in sweep.cells.templates],
        "fingerprint": _fingerprint(sweep.cells),
        "created": started,
        "started": started,
    }


def _archive(latest: StoredSweep) -> None:
    target = _earlier_path(latest.folder, latest.name, latest.number)
    files.write_atomically(target, latest.path.read_bytes(), durable=True)


def _next_number(folder: Folder, name: str) -> int:
    """Return one more than the greatest number of an earlier version."""
    stems = (path.stem for path in _path(folder, name).with_suffix("").glob("*.json"))
    return max(map(int, filter(str.isdigit, stems)), default=0) + 1


def _no_sweep(folder: Folder) -> InputError:
    return InputError(f"there is no readable sweep in {folder.root}; start one with `marginlab run`")


def _fingerprint(cells: Cells) -> str:
    """Return a digest that is equal for versions with the same trials."""
    return short_hash(cells.ids.tobytes() + cells.trials.tobytes())


def _save_plan(folder: Folder, sweep: Sweep) -> str:
    """Write the table of cells unless it is there, and return its key. Versions with equal tables share one."""
    cells = sweep.cells
    columns = {"id": cells.ids, "template": cells.template, "sample": cells.sample}
    # The grids decide how each option was written, which the ids do not tell.
    grids = json.dumps(sweep.definition["grid"]).encode()
    key = short_hash(b"".join(column.tobytes() for column in columns.values()) + grids)
    path = _plan_path(folder, key)
    try:
        with files.open_parquet(path) as file:
            file.scan_contents()
    except (FileNotFoundError, files.Damaged):
        overrides = {f"{field}.{name}": texts for (field, name), texts in cells.overrides.items()}
        files.write_atomically(path, parts.encode(pa.table(columns | overrides)), durable=True)
    files.suspect_mark(path).unlink(missing_ok=True)
    return key


def _path(folder: Folder, name: str) -> Path:
    return folder.root / "sweeps" / f"{file_name(name)}.json"


def _earlier_path(folder: Folder, name: str, number: int) -> Path:
    return _path(folder, name).with_suffix("") / f"{number}.json"


def _plan_path(folder: Folder, key: str) -> Path:
    return folder.root / "plans" / f"{key}.parquet"
