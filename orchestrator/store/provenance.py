"""The provenance of a cell's trials: the software and the data that made them, beyond the code that its id
covers.

`execution.freshness` compares it with today's to decide whether stored trials can be reused.
"""

import functools
import importlib.util
import os
import platform
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

from orchestrator.plan.cell import digest
from orchestrator.usercode.contents import ABSENT, OUR_FOLDERS, short_hash

# The folders of marginlab's source that can affect a trial.
_SOURCE_FOLDERS = (
    "optimizer",
    "benchmarks/peers",
    "benchmarks/problems",
    "benchmarks/trials",
    "orchestrator/execution",
    "orchestrator/plan",
    "orchestrator/usercode",
)
_ALWAYS_USED = ("numba", "numpy", "scipy")


@dataclass(frozen=True)
class Provenance:
    """The software and files behind some trials. A change of `files` outdates them, and any other change may."""

    source: str  # the digest of `our_source`
    libraries: dict[str, str]  # by top-level module, and "python"
    place: list[str] = field(default_factory=list)  # the folder of a user's code, and the current one
    # Each input file's digest. Its path is relative to the code's folder if it lies near that.
    files: dict[str, str] = field(default_factory=dict)
    remote_files: dict[str, str] = field(default_factory=dict)  # that workers had, and the driver did not
    # When the command that ran a user's code started. Inputs that we cannot see may differ between commands.
    started: float | None = None


@functools.cache
def our_source() -> dict[str, str]:
    """Return the digest of each of marginlab's files that can affect a trial."""
    found = {}
    for package, _, folder in (place.partition("/") for place in _SOURCE_FOLDERS):
        for path in sorted((OUR_FOLDERS[package] / folder).rglob("*.py")):
            found[f"{package}/{path.relative_to(OUR_FOLDERS[package]).as_posix()}"] = short_hash(
                path.read_bytes()
            )
    return found


@functools.cache
def source_digest() -> str:
    return digest(our_source())


def libraries_now(modules: Iterable[str]) -> dict[str, str]:
    """Return the state of Python and of these installed libraries."""
    return {"python": platform.python_version()} | {
        name: _library_state(name) for name in sorted({*_ALWAYS_USED, *modules} - {"python"})
    }


def version_in(state: str) -> str:
    """Return the version in a library's state."""
    return state.partition(" ")[0]


@functools.cache
def _library_state(module: str) -> str:
    """Return a library's version and a digest of its files' sizes and times, which may change within a version."""
    try:
        spec = importlib.util.find_spec(module)
    except (ImportError, ValueError):
        spec = None
    places = (
        [Path(place) for place in spec.submodule_search_locations or filter(None, [spec.origin])]
        if spec
        else []
    )
    if not places:
        return ABSENT
    version = _versions_beside(places[0].parent).get(module.lower()) or _version_by_record(places[0])
    return f"{version} {digest([_file_states(str(place)) for place in places])}"


def _version_by_record(place: Path) -> str:
    """Find a package's version in the RECORD files, for a distribution that is not named like its module."""
    for record in place.parent.glob("*.dist-info/RECORD"):
        if f"\n{place.name}/".encode() in b"\n" + record.read_bytes():
            return record.parent.stem.partition("-")[2]
    return "unversioned"


def _file_states(path: str) -> list[object]:
    try:
        with os.scandir(path) as entries:
            found = sorted(
                (entry.name, entry) for entry in entries if entry.name not in ("__pycache__", "tests")
            )
        return [
            [name, _file_states(e.path) if e.is_dir(follow_symlinks=False) else _stamp(e.stat())]
            for name, e in found
        ]
    except NotADirectoryError:
        return _stamp(Path(path).stat())
    except OSError:
        return []


def _stamp(status: os.stat_result) -> list[object]:
    return [status.st_size, status.st_mtime_ns]


@functools.cache
def _versions_beside(folder: Path) -> dict[str, str]:
    """Return the installed versions in a folder, by top-level module. `importlib.metadata` would take a second."""
    versions: dict[str, str] = {}
    for record in folder.glob("*.dist-info"):
        name, _, version = record.stem.partition("-")
        listed = record / "top_level.txt"
        versions |= dict.fromkeys(
            [name.lower(), *(listed.read_text().lower().split() if listed.exists() else ())], version
        )
    return versions
