"""Which stored trials are what the same words would give today.

A stored cell is outdated if the user's code or a file that it read has changed. If only our own source,
a library or the folder has, its results may well be the same, and some of its trials are run again
as witnesses. An outdated cell stays where it is, and the planned one gets an id of its own.
"""

import logging
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from pathlib import Path

from orchestrator.execution.inputs import Inputs, absolute, root_of
from orchestrator.execution.witness import Testimony
from orchestrator.plan.labels import cell_labels, listed
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.provenance import Provenance, our_source, version_in
from orchestrator.store.records import Record, Records
from orchestrator.usercode.contents import file_digest, meaning
from orchestrator.usercode.sources import Code

log = logging.getLogger(__name__)


@dataclass
class _Candidate:
    """A stored cell with the description of a planned one."""

    planned: Cell
    cell: Cell  # the planned one, under the stored one's id
    provenance: Provenance | None
    fault: str | None  # why it is outdated
    doubt: str | None  # why it may be


class Matching:
    def __init__(self, folder: Folder, sweep: Sweep, inputs: Inputs) -> None:
        self._folder, self._records, self._sweep, self._inputs = folder, Records(folder), sweep, inputs
        self._candidates: dict[str, list[_Candidate]] = {cell.id: [] for cell in sweep.cells}
        planned = defaultdict(list)
        for cell in sweep.cells:
            planned[cell.description].append(cell)
        for record in self._records.readable():
            for cell in planned[record.cell.description] if self._folder.has_trials(record.cell) else ():
                with folder.skipping_unreadable():
                    self._candidates[cell.id].append(self._judged(cell, record))
        for cell in sweep.cells:
            if all(c.cell.id != cell.id for c in self._candidates[cell.id]) and folder.has_trials(cell):
                self._candidates[cell.id].append(
                    _Candidate(cell, cell, None, None, "a cell's record is lost")
                )

    @property
    def doubtful(self) -> list[Cell]:
        return [candidate.cell for candidate in self._undecided()]

    def hear(self, testify: Callable[[list[Cell]], dict[str, Testimony]]) -> None:
        """Settle the doubts, and note on the cells that stand that they hold for today's software."""
        undecided = list(self._undecided())
        for doubt, cells in self._grouped((candidate.doubt, candidate.planned) for candidate in undecided):
            log.warning("%s, so some stored trials of %s run again, as a check", doubt, cells)
        testimonies = testify([candidate.cell for candidate in undecided])
        for candidate in undecided:
            (difference, seen), stored = testimonies[candidate.cell.id], candidate.provenance
            if stored and stored.place and not difference:
                known = {*stored.files.values(), *stored.remote_files.values()}
                new = [
                    path
                    for path, digest in seen.files.items()
                    if digest not in known and path not in seen.outputs
                ]
                difference = f"they now read another {Path(new[0]).name}" if new else None
            if difference:
                candidate.fault = f"{candidate.doubt}, and {difference}"
            else:
                candidate.doubt, code = None, self._sweep.code_for(candidate.cell)
                self._records.save(
                    candidate.cell, code, self._inputs.provenance(candidate.cell, stored, seen)
                )

    def settled(self) -> Sweep:
        """With the ids under which its trials are stored, or will be. A cell still in doubt counts as stored."""
        cells: dict[str, Cell] = {}
        faults = []
        for planned in self._sweep.cells:
            candidates = self._candidates[planned.id]
            if standing := sorted((c for c in candidates if not c.fault), key=lambda c: bool(c.doubt)):
                cells[standing[0].cell.id] = standing[0].cell
                continue
            cell = planned
            while self._folder.has_trials(cell) or cell.id in cells:
                cell = replace(cell, revision=cell.revision + 1)
            cells[cell.id] = cell
            if candidates:
                faults.append((candidates[0].fault, planned))
        for fault, names in self._grouped(faults):
            log.warning(
                "the stored trials of %s are outdated: %s. They are kept apart, and new ones run",
                names,
                fault,
            )
        return replace(self._sweep, cells=tuple(cells.values()))

    def _undecided(self) -> Iterable[_Candidate]:
        for candidates in self._candidates.values():
            if all(candidate.fault or candidate.doubt for candidate in candidates):
                yield from (candidate for candidate in candidates if not candidate.fault)

    def _judged(self, planned: Cell, record: Record) -> _Candidate:
        stored, then = record.cell, record.provenance
        cell = replace(
            planned,
            problem_code=stored.problem_code,
            optimizer_code=stored.optimizer_code,
            revision=stored.revision,
        )
        code, old_code = self._sweep.code_for(planned), self._records.code(record)
        changed = [
            *_changed_sources(stored.problem, old_code.get(stored.problem), code.get(planned.problem)),
            *_changed_sources(stored.optimizer, old_code.get(stored.optimizer), code.get(planned.optimizer)),
        ]
        files = then.files if then and not changed else {}
        changed += [
            key
            for key, digest in files.items()
            if self._inputs.digest(absolute(key, root_of(code))) != digest
        ]
        if changed:
            return _Candidate(planned, cell, then, f"{listed(changed)} changed", None)
        return _Candidate(planned, cell, then, None, self._doubt(cell, then))

    def _doubt(self, cell: Cell, then: Provenance | None) -> str | None:
        if then is None:
            return "marginlab was upgraded"
        now = self._inputs.provenance(cell, replace(then, remote_files={}))
        changed = []
        if then.source != now.source:
            old = self._records.source(then.source)
            ours = [path for path, digest in our_source().items() if old.get(path) != digest]
            changed += [f"marginlab's {path}" for path in ours] if 0 < len(ours) <= 3 else ["marginlab"]
        for name, state in then.libraries.items():
            if state != now.libraries[name]:
                versions = version_in(state), version_in(now.libraries[name])
                changed.append(name if len(set(versions)) == 1 else "{} ({} to {})".format(name, *versions))
        if then.files and then.place != now.place:
            changed.append("the folder")
        if changed:
            return f"{listed(changed)} changed"
        return f"only the workers have {listed(then.remote_files)}" if then.remote_files else None

    def _grouped(self, reasons: Iterable[tuple[str | None, Cell]]) -> Iterable[tuple[str | None, str]]:
        groups: dict[str | None, dict[str, None]] = defaultdict(dict)
        for reason, cell in reasons:
            groups[reason][cell.id] = None
        labels = cell_labels(self._sweep.cells) if groups else {}
        return [(reason, listed(f"[{labels[id]}]" for id in ids)) for reason, ids in groups.items()]


def _changed_sources(name: str, old: Code | None, new: Code | None) -> list[str]:
    if old is None or new is None or old.fingerprint or new.fingerprint:
        return [] if (old and old.digest) == (new and new.digest) else [name]

    def now(path: str) -> str:
        # Format 1 also stored the helpers that only loading had revealed.
        return meaning(new.sources[path]) if path in new.sources else file_digest(str(Path(new.root, path)))

    edited = [path for path, source in old.sources.items() if meaning(source) != now(path)]
    return edited or sorted(new.sources.keys() - old.sources.keys())
