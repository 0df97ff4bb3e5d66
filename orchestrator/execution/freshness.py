"""Decides which stored trials a sweep can reuse, because running them today would give the same results.

A stored cell is *outdated* if the user's code that it can reach or a file that it read has changed, or if
that code now gives other values at stored points (`reevaluation`). If only marginlab's source, a library or
the folder has changed, the results may well be the same. The cell is then *unverified* until a `spot_check`
has rerun some of its trials. An outdated cell stays where it is, and the planned one gets another id.
"""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from enum import IntEnum
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Flags, Integers
from orchestrator.execution import reevaluation
from orchestrator.execution.inputs import Inputs, absolute, root_of
from orchestrator.execution.origins import OriginLog, origin_key
from orchestrator.execution.reevaluation import Finding
from orchestrator.execution.scheduler import Runner
from orchestrator.execution.spot_check import SpotCheck
from orchestrator.grouping import codes_of, factorize, first_rows, join, least_in_each, members
from orchestrator.plan.cell import Cell, next_revision
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import listed
from orchestrator.plan.sweep import Sweep
from orchestrator.store import files
from orchestrator.store.code import CodeStore
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.provenance import Provenance, our_source, version_in
from orchestrator.store.reader import Store
from orchestrator.store.records import Origin, Records
from orchestrator.store.writer import Writer
from orchestrator.usercode.contents import ast_digest, file_digest
from orchestrator.usercode.reachability import reachable_sources
from orchestrator.usercode.sources import Code
from orchestrator.usercode.watching import Seen

log = logging.getLogger(__name__)

CHECKED_CELLS = 256  # of more unverified cells, a sample of about this size is checked
_CELLS_NAMED = 6
_REMOTE = "only the workers have"  # the start of one reason for being unverified


class _Status(IntEnum):
    """The status of a stored cell, from the best to the worst."""

    VALID = 0
    UNVERIFIED = 1
    OUTDATED = 2


class _Assessment(NamedTuple):
    status: _Status
    reason: str = ""


_OTHER_VALUES = _Assessment(
    _Status.OUTDATED,
    "the code now gives other values at stored points, so a file or an environment variable changed",
)


class Matching:
    """Pairs a sweep's cells with their *candidates*: the stored cells with the same description, whatever
    their code.
    """

    def __init__(self, store: Store, sweep: Sweep, inputs: Inputs) -> None:
        self._store = store
        self._sweep = sweep
        self._inputs = inputs
        self._records = records = Records(store)
        cells = sweep.cells

        stored = np.flatnonzero(store.has_trials(records.ids))
        stored = stored[np.lexsort((-records.times[stored], records.descriptions[stored]))]
        rows, positions = join(cells.descriptions, records.descriptions[stored])
        lost = np.flatnonzero(store.has_trials(cells.ids) & (records.origin_codes(cells.ids) < 0))
        # These have an entry for each candidate, and a cell's latest candidate comes first.
        self._row = np.concatenate([rows, lost])
        self._id = np.concatenate([records.ids[stored[positions]], cells.ids[lost]])
        self._origin = np.concatenate([records.origin[stored[positions]], np.full(len(lost), -1)])
        self._assessment = factorize(cells.template_codes(origin_key)[self._row], self._origin)
        self._assessments = [
            self._assess(cells[int(self._row[candidate])], self._origin[candidate])
            for candidate in first_rows(self._assessment)
        ]

    @property
    def unverified(self) -> int:
        """How many stored cells need a spot check."""
        return len(self._undecided())

    def reevaluate(self, attempts: Sequence[Runner]) -> None:
        """Check the valid cells of users' code at stored points. If one has changed, an earlier candidate may
        be valid again.
        """
        is_users = self._sweep.cells.by_template(lambda cell: bool(self._sweep.code_for(cell)), bool)
        # Files on the workers need a spot check in every run, which an objective with noise would always fail.
        is_remote = np.array([own.reason.startswith(_REMOTE) for own in self._assessments], bool)[
            self._assessment
        ]
        is_due = is_users[self._row] & ((self._statuses() == _Status.VALID) | is_remote)
        best = self._best_candidates()
        best = best[is_due[best]]
        findings = self._findings(best, attempts)
        self._mark(best[findings == Finding.CHANGED], _OTHER_VALUES)
        self._mark(
            best[findings == Finding.FAILED], _Assessment(_Status.UNVERIFIED, "an evaluation now fails")
        )
        if len(noisy := best[findings == Finding.NOISY]):
            self._mark(noisy, _Assessment(_Status.VALID))
            log.warning(
                "the objective of %s disagrees with itself: evaluated again, it gives other values. Its stored trials "
                "are reused, but a change in an input that marginlab cannot see may go unnoticed",
                self._names(noisy),
            )
        is_due[best] = False
        earlier = np.flatnonzero(is_due & np.isin(self._row, self._row[best[findings != Finding.SAME]]))
        earlier = earlier[~np.isin(self._row[earlier], self._row[noisy])]
        self._mark(earlier[self._findings(earlier, attempts[:1]) != Finding.SAME], _OTHER_VALUES)

    def revalidate(self, writer: Writer, spot_check: Callable[[Cells], list[SpotCheck]]) -> None:
        """Spot-check the unverified cells, and record that those which pass are valid for today's software."""
        undecided = self._undecided()
        for reason, names in self._named_by_reason(undecided):
            log.warning("%s, so some stored trials of %s run again, as a check", reason, names)
        cells = self._as_stored(self._sweep.cells.take(self._row[undecided]), undecided)
        kinds = cells.template_codes(lambda cell: (origin_key(cell), cell.dim))
        # Cells of one problem, dimension and optimizer that are unverified for one reason share a sample.
        groups = members(factorize(self._assessment[undecided], self._origin[undecided], kinds))
        draw = np.random.default_rng(0)
        samples = [
            draw.permutation(own)[: math.ceil(CHECKED_CELLS * len(own) / len(cells))] for own in groups
        ]
        checked = np.concatenate(samples)
        checks = dict(zip(checked.tolist(), spot_check(cells.take(checked)), strict=True))

        passed: list[tuple[Integers, Seen | None]] = []
        for group, sample in zip(groups, samples, strict=True):
            unchecked = np.setdiff1d(group, sample)
            differences = {row: self._difference(undecided[row], checks[row]) for row in sample.tolist()}
            verdicts = [
                (np.array([row]), difference, checks[row].seen) for row, difference in differences.items()
            ]
            for rows, difference, seen in [
                *verdicts,
                (unchecked, next(filter(None, differences.values()), None), None),
            ]:
                self._decide(undecided[rows], difference)
                if not difference:
                    passed.append((rows, seen))
        OriginLog(writer, self._records, self._sweep, self._inputs, cells, self._origin[undecided]).record(
            passed
        )

    def settled(self) -> Sweep:
        """Return the sweep with the ids under which its trials are, or will be, stored. Unverified cells
        count as valid.
        """
        best = self._best_candidates()
        is_reused = self._statuses()[best] != _Status.OUTDATED
        for reason, names in self._named_by_reason(best[~is_reused]):
            log.warning(
                "the stored trials of %s are outdated: %s. They stay stored, and new ones run in their place",
                names,
                reason,
            )
        reused = best[is_reused]
        cells = self._as_stored(self._sweep.cells, reused, self._row[reused])
        is_new = np.ones(len(cells), bool)
        is_new[self._row[reused]] = False
        while len(taken := np.flatnonzero(is_new & (self._store.has_trials(cells.ids) | _is_repeat(cells)))):
            cells = cells.updated(taken, next_revision)
        if (is_repeat := _is_repeat(cells)).any():
            cells = cells.take(np.flatnonzero(~is_repeat))
        return replace(self._sweep, cells=cells)

    def _findings(self, candidates: Integers, attempts: Sequence[Runner]) -> NDArray[Any]:
        """Return a `Finding` for each candidate. Those with the same origin and problem share one check."""
        if not len(candidates):
            return np.empty(0, object)
        rows = self._row[candidates]
        planned = self._sweep.cells
        problems = planned.template_codes(lambda cell: (repr(cell.params), cell.dim, cell.instance))
        problem = factorize(self._assessment[candidates], problems[rows])
        firsts = candidates[first_rows(problem)]
        cells = self._as_stored(planned.take(self._row[firsts]), firsts)
        wanted = Ranges(self._id[candidates], np.zeros(len(rows), np.int64), planned.trials[rows])
        will_grow = np.bincount(problem, self._store.index(Dataset.TRIALS).count(wanted) < wanted.stop) > 0

        origin = self._assessment[firsts]
        checked = reevaluation.choose(self._store, cells, origin, will_grow)
        found = np.array(reevaluation.reevaluate(self._store, cells.take(checked), self._sweep, attempts))
        # A problem that was not checked gets the worst finding of its origin.
        findings = np.full(len(firsts), Finding.SAME)
        for finding in (Finding.NOISY, Finding.FAILED, Finding.CHANGED):
            findings[np.isin(origin, origin[checked[found == finding]])] = finding
        findings[checked] = found
        return findings[problem]

    def _mark(self, candidates: Integers, assessment: _Assessment) -> None:
        self._assessment[candidates] = len(self._assessments)
        self._assessments.append(assessment)

    def _statuses(self) -> Integers:
        return np.array([assessment.status for assessment in self._assessments], np.int64)[self._assessment]

    def _best_candidates(self) -> Integers:
        """Return the candidate with the best status of each planned cell that has any."""
        return least_in_each(self._row, self._statuses())

    def _undecided(self) -> Integers:
        """Return the unverified candidates of the cells that have no valid one."""
        statuses = self._statuses()
        has_valid = np.isin(self._row, self._row[statuses == _Status.VALID])
        return np.flatnonzero((statuses == _Status.UNVERIFIED) & ~has_valid)

    def _as_stored(self, cells: Cells, candidates: Integers, rows: Integers | None = None) -> Cells:
        """Give these rows of a table, by default all, the ids of these candidates."""
        rows = np.arange(len(cells)) if rows is None else rows
        differs = np.flatnonzero(cells.ids[rows] != self._id[candidates])
        for group in members(self._origin[candidates[differs]]):
            origin = self._records.origins[self._origin[candidates[differs[group[0]]]]]
            cells = cells.updated(rows[differs[group]], origin.applied_to)
        return cells

    def _decide(self, candidates: Integers, difference: str | None) -> None:
        if len(candidates):
            reason = self._assessments[self._assessment[candidates[0]]].reason
            outdated = _Assessment(_Status.OUTDATED, f"{reason}, and {difference}")
            self._mark(candidates, outdated if difference else _Assessment(_Status.VALID))

    def _difference(self, candidate: int, check: SpotCheck) -> str | None:
        """Return how a spot check differs from a candidate, if it does. Reading a new file counts as a
        difference.
        """
        stored = (
            self._records.origins[self._origin[candidate]].provenance
            if self._origin[candidate] >= 0
            else None
        )
        if check.difference or not (stored and stored.place):
            return check.difference
        known = {*stored.files.values(), *stored.remote_files.values()}
        new = [
            path
            for path, digest in check.seen.files.items()
            if digest not in known and path not in check.seen.outputs
        ]
        return f"they now read another {Path(new[0]).name}" if new else None

    def _assess(self, planned: Cell, origin_code: int) -> _Assessment:
        lost = _Assessment(_Status.UNVERIFIED, "a cell's record is lost")
        if origin_code < 0:
            return lost
        origin = self._records.origins[origin_code]
        try:
            changed = self._changed_inputs(planned, origin)
        except (FileNotFoundError, files.Unreadable):
            is_same_code = origin.applied_to(planned).id == replace(planned, revision=origin.revision).id
            return lost if is_same_code else _Assessment(_Status.OUTDATED, "the code changed")
        if changed:
            return _Assessment(_Status.OUTDATED, f"{listed(changed)} changed")
        reason = self._changed_software(planned, origin.provenance)
        return _Assessment(_Status.UNVERIFIED, reason) if reason else _Assessment(_Status.VALID)

    def _changed_inputs(self, planned: Cell, origin: Origin) -> list[str]:
        """Return the user's source files that have changed, or if there are none, the data files that have."""
        code = self._sweep.code_for(planned)
        old_code = {name: CodeStore(self._store.folder).code(key) for name, key in origin.code_keys.items()}
        changed = [
            *_changed_sources(origin.problem, old_code.get(origin.problem), code.get(planned.problem)),
            *_changed_sources(origin.optimizer, old_code.get(origin.optimizer), code.get(planned.optimizer)),
        ]
        digests = origin.provenance.files if origin.provenance else {}
        root = root_of(code)
        return changed or [
            key for key, then in digests.items() if self._inputs.digest(absolute(key, root)) != then
        ]

    def _changed_software(self, cell: Cell, then: Provenance | None) -> str | None:
        """Return a sentence on what has changed in marginlab, the libraries or the folder, if anything has."""
        if then is None:
            return "marginlab was upgraded"
        now = self._inputs.provenance(cell, replace(then, remote_files={}))
        changed = []
        if then.source != now.source:
            old = CodeStore(self._store.folder).our_source(then.source)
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
        return f"{_REMOTE} {listed(then.remote_files)}" if then.remote_files else None

    def _named_by_reason(self, candidates: Integers) -> Iterator[tuple[str, str]]:
        """Yield each reason that these candidates have, with the names of their planned cells."""
        reasons = codes_of(assessment.reason for assessment in self._assessments)
        for group in members(reasons[self._assessment[candidates]]):
            reason = self._assessments[self._assessment[candidates[group[0]]]].reason
            yield reason, self._names(candidates[group])

    def _names(self, candidates: Integers) -> str:
        rows = np.unique(self._row[candidates])
        names = [f"[{self._sweep.labels.cell(cell)}]" for cell in self._sweep.cells.take(rows[:_CELLS_NAMED])]
        return listed(names, _CELLS_NAMED, count=len(rows))


def _is_repeat(cells: Cells) -> Flags:
    is_repeat = np.ones(len(cells), bool)
    is_repeat[first_rows(cells.ids)] = False
    return is_repeat


def _changed_sources(name: str, old: Code | None, new: Code | None) -> list[str]:
    if old is None or new is None or old.fingerprint or new.fingerprint:
        return [] if (old and old.digest) == (new and new.digest) else [name]

    def now(path: str) -> str:
        # Format 1 also stored the helpers that only loading had revealed.
        return (
            ast_digest(new.sources[path]) if path in new.sources else file_digest(str(Path(new.root, path)))
        )

    edited = [path for path, source in old.sources.items() if ast_digest(source) != now(path)]
    edited += sorted(new.sources.keys() - old.sources.keys())
    if not edited:
        return []
    before = reachable_sources(old, name)
    after = reachable_sources(new, name)
    return [path for path in dict.fromkeys([*edited, *before, *after]) if before.get(path) != after.get(path)]
