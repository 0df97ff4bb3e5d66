"""`marginlab remove`: deletes versions of sweeps from a results folder, with all that no other version uses.

A version's own file is deleted last. So after a kill it is still listed, perhaps with trials missing, and the
same command finishes the work.
"""

import contextlib
import shutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from optimizer.arrays import Integers
from optimizer.errors import InputError
from orchestrator.grouping import join, ranges
from orchestrator.plan import limits
from orchestrator.plan.cells import Ids, id_texts
from orchestrator.store import failures, files, rewriting, sweeps
from orchestrator.store.code import CodeStore
from orchestrator.store.folder import DATASETS, Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.parts import Part
from orchestrator.store.reader import Store
from orchestrator.store.records import Records, forget_records
from orchestrator.store.sweeps import StoredSweep

_NO_IDS: Ids = np.empty(0, np.uint64)


@dataclass(frozen=True)
class Removal:
    """What is to be removed, and what stays."""

    versions: list[StoredSweep]
    kept: list[StoredSweep]
    trials: Ranges  # that no kept version uses, in the order of the ids; each reaches to its cell's end

    @property
    def names(self) -> list[str]:
        """The sweeps of which no version is kept."""
        left = {version.name for version in self.kept}
        return list(dict.fromkeys(version.name for version in self.versions if version.name not in left))


def plan_removal(store: Store, titles: Sequence[str]) -> Removal:
    """Find what removing these sweeps deletes. NAME stands for all its versions, and NAME@NUMBER for one."""
    folder = store.folder
    every = sweeps.all_versions(folder)
    named = set()
    for title in titles:
        found = sweeps.find_version(folder, title)
        is_whole = title.lower() == found.name.lower()
        named |= {own.title for own in every if own.name == found.name} if is_whole else {found.title}
    versions = [version for version in every if version.title in named]
    kept = [version for version in every if version.title not in named]
    if folder.has_skipped:
        raise InputError("nothing was removed, since a sweep that cannot be read may use the same trials")
    used = [version.load().cells for version in kept]
    freed = [sweep.cells for sweep in sweeps.loaded(versions)]

    # Formats 1 and 2 kept no earlier versions, but they kept the trials of those.
    records = Records(store)
    descriptions = np.concatenate([_NO_IDS, *(cells.descriptions for cells in freed)])
    alike = records.ids[np.isin(records.descriptions, descriptions)] if kept else records.ids
    ids = np.unique(np.concatenate([alike, *(cells.ids for cells in freed)]))
    first = np.zeros(len(ids), np.int64)
    for cells in used:
        rows, positions = join(cells.ids, ids)
        np.maximum.at(first, positions, cells.trials[rows])
    return Removal(versions, kept, Ranges(ids, first, np.full(len(ids), limits.TRIALS_IN_CELL)))


def remove(store: Store, removal: Removal) -> None:
    """Carry a removal out. The caller holds the folder's lock, and has repaired the folder."""
    folder = store.folder
    unused = removal.trials
    for dataset in DATASETS["full"]:
        for part in store.index(dataset).parts:
            _prune(part, unused)
    failures.forget(folder, unused)
    gone = unused.ids[unused.first == 0]
    forget_records(store, gone)
    store.refresh()
    _remove_unused_code(store)
    for dataset in Dataset:
        _remove_empty_folders(folder.root / dataset)

    cell_ids = set(id_texts(gone))
    replays = [
        path for path in (folder.root / "replays").glob("*") if path.name.partition("-")[0] in cell_ids
    ]
    for path in [*replays, *(page for name in removal.names for page in folder.pages_of(name))]:
        shutil.rmtree(path, ignore_errors=True)
    sweeps.delete_versions(folder, removal.versions, removal.kept)


def _prune(part: Part, unused: Ranges) -> None:
    """Delete a part, or rewrite it without the unused trials."""
    spans = part.spans
    stop: Integers = spans["stop"].astype(np.int64)
    rows, positions = join(spans["cell"], unused.ids)
    stop[rows] = np.clip(unused.first[positions], spans["first"][rows], stop[rows])
    counts = stop - spans["first"]
    if not counts.any():
        part.path.unlink()
    # An older part's name says which trials it holds, so one that is still in use stays whole.
    elif part.format >= 3 and (stop < spans["stop"]).any():
        span = np.repeat(np.arange(len(spans)), counts)
        content = rewriting.selected(part, span, ranges(spans["first"], counts), spans["cell"][span])
        files.write_atomically(part.path, content, durable=True)


def _remove_unused_code(store: Store) -> None:
    records = Records(store)
    origins = [records.origins[position] for position in np.unique(records.origin)]
    provenances = [origin.provenance for origin in origins if origin.provenance]
    CodeStore(store.folder).keep_only(
        code_keys={key for origin in origins for key in origin.code_keys.values()},
        sources={provenance.source for provenance in provenances},
        digests={digest for provenance in provenances for digest in provenance.files.values()},
    )


def _remove_empty_folders(dataset: Path) -> None:
    for path in dataset.glob("*/"):
        with contextlib.suppress(OSError):
            path.rmdir()
