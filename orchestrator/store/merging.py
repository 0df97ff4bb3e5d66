"""`marginlab merge`: copies another results folder's sweeps and trials into this one, and leaves the other as
it is.

A cell that both folders have stays one cell only if its trials are known to come from the same computation.
Otherwise the incoming cell gets the next free revision, and so an id of its own. Code and records are written
first and sweeps last, and what is already there is skipped, so repeating a killed merge finishes it.
"""

import shutil
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from optimizer.arrays import Flags, Integers
from orchestrator.grouping import factorize, first_rows, join, members, ranges
from orchestrator.plan import limits
from orchestrator.plan.cell import Cell, next_revision
from orchestrator.plan.cells import Cells, Ids, id_numbers, id_texts
from orchestrator.plan.sweep import Sweep
from orchestrator.store import failures, files, parts, rewriting
from orchestrator.store.folder import DATASETS, Dataset, Folder
from orchestrator.store.index import Ranges
from orchestrator.store.parts import Part
from orchestrator.store.provenance import Provenance, version_in
from orchestrator.store.reader import Store
from orchestrator.store.records import Records, older_cell, older_cell_ids
from orchestrator.store.sweeps import all_versions, import_version
from orchestrator.store.writer import Writer

_CELLS_AT_A_TIME = 2000
_COMPARED = ("evaluations", "best_f", "best_x", "stop_reason")
_TRIAL_BITS = 32


class Merged(NamedTuple):
    """What a merge added."""

    versions: int
    trials: int
    cells_apart: int  # that the folder already has with different trials, and that were kept apart


def merge(source: Folder, writer: Writer) -> Merged:
    theirs = Store(source)
    ours = Store(writer.folder)
    versions = []
    for version in reversed(all_versions(source)):
        with source.skipping_unreadable():
            versions.append((version, version.load()))
    before = _cells_of(source, [sweep for _, sweep in versions])
    after = _with_free_ids(theirs, ours, before)

    _copy_code(source, writer.folder)
    _copy_records(theirs, ours, writer, before.ids, after)
    counts = [
        _copy_trials(theirs, ours, writer, dataset, before.ids, after.ids) for dataset in DATASETS["full"]
    ]
    writer.finish_parts()
    _copy_failures(source, writer.folder, before.ids, after.ids)
    added = sum(
        import_version(writer.folder, _renamed(sweep, before, after), version) for version, sweep in versions
    )
    return Merged(added, counts[0], int(np.sum(before.ids != after.ids)))


def _cells_of(folder: Folder, sweeps: list[Sweep]) -> Cells:
    """Return each cell of a folder once, in the order of the ids. Formats 1 and 2 have cells that no sweep names."""
    named = np.concatenate([np.empty(0, np.uint64), *(sweep.cells.ids for sweep in sweeps)])
    older = np.array(older_cell_ids(folder), str)
    unnamed: list[Cell] = []
    for name in older[~np.isin(id_numbers(older), named)]:
        with folder.skipping_unreadable():
            unnamed += filter(None, [older_cell(folder, name)])
    cells = Cells.concatenate([*(sweep.cells for sweep in sweeps), Cells.of(unnamed)])
    return cells.take(first_rows(cells.ids))


def _with_free_ids(theirs: Store, ours: Store, incoming: Cells) -> Cells:
    """Return the incoming cells, each at the first revision that is unused here or has compatible trials."""
    records = Records(theirs), Records(ours)
    cells = incoming
    rows = np.flatnonzero(theirs.has_trials(cells.ids))
    while len(rows):
        # A cell that has moved must not land on another incoming one.
        is_taken = (cells.ids != incoming.ids) & np.isin(cells.ids, incoming.ids)
        order = np.append(np.setdiff1d(np.arange(len(cells)), rows), rows)
        is_taken[np.setdiff1d(rows, order[first_rows(cells.ids[order])])] = True
        shared = rows[ours.has_trials(cells.ids[rows])]
        for start in range(0, len(shared), _CELLS_AT_A_TIME):
            some = shared[start : start + _CELLS_AT_A_TIME]
            is_taken[some] |= ~_may_pool((theirs, ours), records, (incoming.ids[some], cells.ids[some]))
        rows = rows[is_taken[rows]]
        cells = cells.updated(rows, next_revision)
    return cells


def _may_pool(stores: tuple[Store, Store], records: tuple[Records, Records], ids: tuple[Ids, Ids]) -> Flags:
    """Return for pairs of an incoming cell and one of ours whether their trials can be pooled.

    They must have read the same files, and agree in every trial that both have. To add further trials, the
    same software must have made both.
    """
    count = len(ids[0])
    (owner, incoming), (own_owner, own) = (
        store.trials(_every_trial(some), ["trial", *_COMPARED])
        for store, some in zip(stores, ids, strict=True)
    )
    left, right = join(
        owner << _TRIAL_BITS | incoming["trial"].to_numpy(),
        own_owner << _TRIAL_BITS | own["trial"].to_numpy(),
    )
    is_equal = np.ones(len(left), bool)
    for name in _COMPARED:
        is_equal &= pc.equal(incoming[name].take(left), own[name].take(right)).fill_null(True).to_numpy()
    common = np.bincount(owner[left], minlength=count)
    agree = np.bincount(owner[left], is_equal, count) == common
    adds_trials = np.bincount(owner, minlength=count) > common

    codes = [log.origin_codes(some) for log, some in zip(records, ids, strict=True)]
    for rows in members(factorize(*codes)):
        first, second = (
            log.origins[own_codes[rows[0]]].provenance if own_codes[rows[0]] >= 0 else None
            for log, own_codes in zip(records, codes, strict=True)
        )
        if first and second and first.files | first.remote_files != second.files | second.remote_files:
            agree[rows] = False
        elif _software(first) != _software(second):
            agree[rows] &= ~adds_trials[rows]
        elif first and second and first.started != second.started:
            agree[rows] &= common[rows] > 0  # nothing else shows that unseen inputs were the same
    return agree


def _software(provenance: Provenance | None) -> object:
    return provenance and (
        provenance.source,
        {name: version_in(own) for name, own in provenance.libraries.items()},
    )


def _every_trial(ids: Ids) -> Ranges:
    return Ranges(ids, np.zeros(len(ids), np.int64), np.full(len(ids), limits.TRIALS_IN_CELL))


def _copy_code(source: Folder, target: Folder) -> None:
    """Copy the files that are named by their content, or before format 3 by a cell's id."""
    for path in [*(source.root / "code").rglob("[!.]*"), *(source.root / "cells").glob("[!.]*.json")]:
        copy = target.root / path.relative_to(source.root)
        if path.is_file() and not copy.exists():
            files.write_atomically(copy, path.read_bytes(), durable=True)


def _copy_records(theirs: Store, ours: Store, writer: Writer, old_ids: Ids, cells: Cells) -> None:
    records = Records(theirs)
    codes = records.origin_codes(old_ids)
    rows = np.flatnonzero((codes >= 0) & theirs.has_trials(old_ids) & ~ours.has_trials(cells.ids))
    if len(rows):
        revisions = cells.by_template(lambda cell: cell.revision, np.int64)[rows]
        new_codes = factorize(codes[rows], revisions)
        origins = [
            replace(records.origins[codes[rows[first]]], revision=int(revisions[first]))
            for first in first_rows(new_codes)
        ]
        part = Records(ours).encode(cells.ids[rows], cells.descriptions[rows], new_codes, origins)
        writer.add_part(Dataset.RECORDS, part)


def _copy_trials(
    theirs: Store, ours: Store, writer: Writer, dataset: Dataset, old_ids: Ids, new_ids: Ids
) -> int:
    """Copy the trials that we lack in one dataset, and count them."""
    index = theirs.index(dataset)
    found = index.find(_every_trial(old_ids))
    copied = 0
    for rows in members(index.part[found.span]):
        own = found.take(rows[np.argsort(index.position[found.span[rows]], kind="stable")])
        counts = own.stop - own.first
        span = np.repeat(index.position[own.span], counts)
        trial = ranges(own.first, counts)
        ids = np.repeat(new_ids[own.owner], counts)
        is_new = ours.index(dataset).count(Ranges(ids, trial, trial + 1)) == 0
        if is_new.any():
            with theirs.folder.skipping_unreadable():
                part = index.parts[index.part[own.span[0]]]
                _copy_part(part, writer, dataset, span[is_new], trial[is_new], ids[is_new])
                copied += int(is_new.sum())
    return copied


def _copy_part(
    part: Part, writer: Writer, dataset: Dataset, span: Integers, trial: Integers, ids: Ids
) -> None:
    spans = part.spans
    if part.format < 3:
        for run in np.split(np.arange(len(trial)), np.flatnonzero(np.diff(trial) > 1) + 1):
            name = parts.name_of(range(trial[run[0]], trial[run[-1]] + 1))
            path = writer.folder.root / dataset / id_texts(ids[:1])[0] / name
            files.write_atomically(path, rewriting.selected(part, span[run], trial[run], ids[run]))
    elif np.array_equal(ids, np.repeat(spans["cell"], spans["stop"] - spans["first"])):
        # A full trace may not fit in memory.
        with files.open_parquet(part.path) as file:
            file.scan_contents()
        draft = files.unfinished(writer.folder.staging / dataset)
        shutil.copyfile(part.path, draft)
        writer.adopt_part(dataset, draft)
    else:
        writer.add_part(dataset, rewriting.selected(part, span, trial, ids))


def _copy_failures(source: Folder, target: Folder, old_ids: Ids, new_ids: Ids) -> None:
    if incoming := failures.read_with_tracebacks(source):
        renamed = dict(zip(id_texts(old_ids), id_texts(new_ids), strict=True))
        known = {failure[:2] for failure in failures.read_with_tracebacks(target)}
        moved = (own._replace(cell_id=renamed[own.cell_id]) for own in incoming if own.cell_id in renamed)
        failures.append(target, [failure for failure in moved if failure[:2] not in known])


def _renamed(sweep: Sweep, before: Cells, after: Cells) -> Sweep:
    """Return the sweep with its cells' new ids, and without its tracking server, which this folder's user did
    not name.
    """
    cells = sweep.cells
    wanted = after.ids[np.searchsorted(before.ids, cells.ids)]
    while len(rows := np.flatnonzero(cells.ids != wanted)):
        cells = cells.updated(rows, next_revision)
    return replace(sweep, cells=cells, tracking_uri=None)
