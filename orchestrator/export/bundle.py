"""Exports a sweep as a *bundle*: a folder with all that somebody else needs to run it again and check the
results.
"""

import csv
import io
import json
import logging
import os
import shutil
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np

from optimizer.errors import InputError
from orchestrator.analysis.rows import trial_rows
from orchestrator.export import rerun
from orchestrator.grouping import first_rows
from orchestrator.plan.definition import definition_text
from orchestrator.plan.labels import listed
from orchestrator.plan.sweep import Sweep
from orchestrator.store import files
from orchestrator.store.code import CodeStore
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.provenance import version_in
from orchestrator.store.reader import Store
from orchestrator.store.records import Records
from orchestrator.store.tables import conformed
from orchestrator.usercode.contents import ABSENT, LISTING, file_digest

log = logging.getLogger(__name__)

Contents = dict[PurePosixPath, bytes | Path]  # by place in the bundle: a file's content, or the file to copy

_MARK = ".marginlab-bundle"  # lists the bundle's files, so that a later export can replace them
_README = """\
# A marginlab sweep

`sweep.toml` describes the sweep, and the code and data that it uses lie beside it.
It ran with marginlab {version} on Python {python}. Install that marginlab with Ray, and then, in this folder:

    pip install -r requirements.txt
    python rerun.py

That runs the sweep, and compares each trial with the one in `expected-trials.csv`.
Trials that use NumPy's linear algebra may take other steps on another kind of processor.
"""


class _Read(NamedTuple):
    """A file that some trials read."""

    root: str  # of their code
    current_folder: str
    path: Path
    digest: str


def export_bundle(store: Store, sweep: Sweep, to: Path) -> Path:
    versions = _versions(store, sweep)
    if not versions:
        raise InputError(f"{sweep.title} has no finished trial to export")
    contents, moved, lacking = _code_and_data(store, sweep)
    readme = _README.format(version=versions.pop("marginlab"), python=versions.pop("python", "3"))
    if lacking:
        log.warning("the bundle lacks files that are elsewhere or have changed since: %s", listed(lacking))
        readme += "\nThe trials also read these files, which are not here:\n\n" + "".join(
            f"    {path}\n" for path in lacking
        )
    distributions = metadata.packages_distributions()
    pins = {f"{distributions.get(module, [module])[0]}=={version}\n" for module, version in versions.items()}
    own = {
        "README.md": readme,
        "sweep.toml": definition_text(sweep.definition, moved),
        "rerun.py": Path(rerun.__file__).read_text(encoding="utf-8"),
        "requirements.txt": "".join(sorted(pins)),
        "expected-trials.csv": _expected_trials(store, sweep),
    }
    for name, text in own.items():
        if contents.setdefault(PurePosixPath(name), text.encode()) != text.encode():
            raise InputError(f"the sweep uses a file {name}, and a bundle has one of its own; rename yours")
    _write(contents, to)
    return to


def _versions(store: Store, sweep: Sweep) -> dict[str, str]:
    """Return the versions of marginlab, of Python and of each library that the trials were made with."""
    versions: dict[str, str] = {}
    records = Records(store)
    for position in np.unique(records.origin_codes(sweep.cells.ids)):
        if position >= 0 and (provenance := records.origins[position].provenance):
            versions |= {name: version_in(state) for name, state in provenance.libraries.items()}
    has_trials = False
    for _, piece in store.read(Dataset.TRIALS, Ranges.of_cells(sweep.cells), ["trial", "version", "made_by"]):
        has_trials = True
        table = conformed(piece, ["version", "made_by"])
        for made_by in filter(None, table["made_by"].unique().to_pylist()):
            versions |= json.loads(made_by)
        versions["marginlab"] = table["version"][0].as_py()
    versions.pop("processor", None)
    return {name: own for name, own in versions.items() if own[:1].isdigit()} if has_trials else {}


def _code_and_data(store: Store, sweep: Sweep) -> tuple[Contents, dict[str, str], list[str]]:
    """Return the user's files, the new name of each problem and optimizer, and the files that cannot be included."""
    copies = CodeStore(store.folder)
    reads = list(_files_read(store, sweep))
    homes = _homes(sweep, reads)
    contents: Contents = {}
    moved = {}
    for name, code in sweep.code.items():
        contents |= {homes[code.root] / path: source.encode() for path, source in code.sources.items()}
        if code.fingerprint:
            contents[PurePosixPath("objects", f"{name}.pickle")] = copies.file(code.fingerprint) or b""
        elif _is_a_path(name):
            moved[name] = f"{homes[code.root] / code.main}:{name.rpartition(':')[2]}"

    lacking = set()
    for root, current_folder, path, digest in reads:
        # The code may find a file from its own folder, or from the current one.
        ways = homes[root] / os.path.relpath(path, root), os.path.relpath(path, current_folder)
        places = [place for way in ways if (place := PurePosixPath(os.path.normpath(way))).parts[0] != ".."]
        content = copies.file(digest)
        if not places or (content is None and file_digest(str(path)) != digest):
            lacking.add(str(path))
        elif path.stem == LISTING:
            names = path.parent.glob(f"[!.]*{path.suffix}")
            contents = {place.with_name(file.name): file for file in names for place in places} | contents
        else:
            contents |= dict.fromkeys(places, path if content is None else content)
    return contents, moved, sorted(lacking)


def _files_read(store: Store, sweep: Sweep) -> Iterator[_Read]:
    records = Records(store)
    codes = records.origin_codes(sweep.cells.ids)
    for cell, position in zip(sweep.cells.take(first_rows(codes)), np.unique(codes), strict=True):
        provenance = records.origins[position].provenance if position >= 0 else None
        roots = [code.root for code in sweep.code_for(cell).values()]
        if provenance and provenance.place:
            for key, digest in (provenance.files | provenance.remote_files).items():
                path = Path(os.path.normpath(Path(roots[0], key)))
                yield from (
                    _Read(root, provenance.place[1], path, digest) for root in roots if digest != ABSENT
                )


def _homes(sweep: Sweep, reads: list[_Read]) -> dict[str, PurePosixPath]:
    """Where each root folder of the user's code lies in the bundle.

    The bundle's top stands for the folder that the sweep ran in. Code from elsewhere gets a folder with room
    for the data beside it, unless it is named as a module, which is looked for beside the sweep file.
    """
    roots = list(dict.fromkeys(code.root for code in sweep.code.values()))
    top = reads[0].current_folder if reads else next(iter(roots), "")
    homes = {}
    for number, root in enumerate(roots, 1):
        paths = [Path(root), *(read.path for read in reads if read.root == root)]
        if all(path.is_relative_to(top) for path in paths):
            homes[root] = PurePosixPath(os.path.relpath(root, top))
        else:
            homes[root] = PurePosixPath("code", str(number), Path(root).name)
    return homes | {code.root: PurePosixPath() for name, code in sweep.code.items() if not _is_a_path(name)}


def _is_a_path(name: str) -> bool:
    return name.rpartition(":")[0].endswith(".py")


def _expected_trials(store: Store, sweep: Sweep) -> str:
    stream = io.StringIO()
    writer = csv.DictWriter(stream, [*rerun.KEY, *rerun.OUTCOME], lineterminator="\n")
    writer.writeheader()
    writer.writerows(
        rerun.as_texts(row) for row in trial_rows(store, sweep.cells, sweep.labels) if not row["error"]
    )
    return stream.getvalue()


def _write(contents: Contents, to: Path) -> None:
    """Write into a folder that is new or empty, or replace an earlier bundle's files and no others."""
    mark = to / _MARK
    if to.exists() and not mark.is_file() and (not to.is_dir() or any(to.iterdir())):
        raise InputError(f"{to} exists and is not a bundle; name another --to")
    try:
        to.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {to}: {error.strerror}") from None
    if mark.exists():
        for name in files.read_json(mark)["files"]:
            if (to / name).resolve().is_relative_to(to.resolve()):
                (to / name).unlink(missing_ok=True)
    files.write_json(mark, {"files": list(map(str, contents))})
    for place, content in contents.items():
        (to / place).parent.mkdir(parents=True, exist_ok=True)
        if isinstance(content, Path):
            shutil.copyfile(content, to / place)
        else:
            (to / place).write_bytes(content)
