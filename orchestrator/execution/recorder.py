"""Stores what the workers report about one sweep, and tells the progress bar and the MLflow process of it."""

import logging
from collections import defaultdict
from collections.abc import Iterator

import numpy as np

from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Done, Ended, FullRows, Heartbeat, Message
from orchestrator.execution.origins import OriginLog
from orchestrator.plan.cells import id_texts
from orchestrator.plan.sweep import Sweep
from orchestrator.store import failures, files
from orchestrator.store.failures import Failure
from orchestrator.store.gaps import Gaps
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store
from orchestrator.store.records import Records
from orchestrator.store.writer import TrialKey, Writer
from orchestrator.tracking.selection import is_followed_live
from orchestrator.tracking.sync_link import SyncLink
from orchestrator.waiting import Progress

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 20


class Recorder:
    def __init__(
        self,
        sweep: Sweep,
        inputs: Inputs,
        store: Store,
        writer: Writer,
        link: SyncLink | None,
        progress: Progress,
    ) -> None:
        """Prepare to record a sweep. Without a `link`, nothing is sent to MLflow."""
        self.failed = 0
        self._sweep = sweep
        self._inputs = inputs
        self._writer = writer
        self._link = link
        self._progress = progress
        self._outstanding = np.zeros(len(sweep.cells), np.int64)  # trials, for each cell
        # The trials whose full traces are arriving in pieces, and those with a live trace.
        self._streamed: dict[Batch, set[TrialKey]] = defaultdict(set)
        self._live: dict[Batch, set[TrialKey]] = defaultdict(set)
        records = Records(store)
        codes = np.where(store.has_trials(sweep.cells.ids), records.origin_codes(sweep.cells.ids), -1)
        self._origins = OriginLog(writer, records, sweep, inputs, sweep.cells, codes)

    def expect(self, gaps: Gaps) -> None:
        """Prepare for these trials, which are about to run."""
        cells = self._sweep.cells
        np.add.at(self._outstanding, gaps.row, gaps.stop - gaps.first)
        rows = np.flatnonzero(self._outstanding)
        # What a user's code depends on is known only once it has run, so its cells are recorded then.
        is_built_in = cells.by_template(lambda cell: not self._sweep.code_for(cell), bool)
        self._origins.record([(rows[is_built_in[rows]], None)])
        failures.forget(self._writer.folder, Ranges(cells.ids[rows], np.zeros_like(rows), cells.trials[rows]))
        if self._link:
            self._link.follow(self._sweep, rows)
        self._progress.stage(self._sweep.name, gaps.trials)

    def record(self, batch: Batch, message: Message) -> None:
        match message:
            case Done():
                self._store(batch, message)
            case FullRows(position, trial, rows):
                key = batch.job.cells[position].id, trial
                self._streamed[batch].add(key)
                self._writer.extend_full_trace(key, rows)
            case Heartbeat(position, trial, bytes(trace), seconds) if self._link and is_followed_live(
                self._sweep, trial, seconds
            ):
                key = batch.job.cells[position].id, trial
                self._live[batch].add(key)
                files.write_atomically(self._writer.folder.live_path(*key), trace)
                self._link.changed(self._sweep, running=batch.rows[[position]], settled=batch.rows[:0])
            case Ended():
                self._discard_drafts(batch)

    def _store(self, batch: Batch, done: Done) -> None:
        gaps = batch.gaps.split(done.count)[0]
        if reason := self._inputs.disagreement(done):
            errors = {failure[:2]: failure for failure in done.failures}
            done = Done(done.count, [errors.get(key) or Failure(*key, reason) for key in self._keys(gaps)])
        if batch.bundle:
            # Record the origin first, so that no stored trial ever depends on more than its cell's record
            # says.
            self._origins.record([(batch.rows[own], seen) for own, seen in done.seen] or [(gaps.row, None)])
        for dataset, content in done.parts.items():
            self._writer.add_part(dataset, content)
        for key in self._streamed.get(batch, set()) - {failure[:2] for failure in done.failures}:
            self._writer.keep_full_trace(key)
        self._discard_drafts(batch)
        if done.failures:
            failures.append(self._writer.folder, done.failures)
            self._announce(batch, done.failures)

        np.subtract.at(self._outstanding, gaps.row, gaps.stop - gaps.first)
        is_settled = self._outstanding[gaps.row] == 0
        if self._link:
            self._link.changed(self._sweep, running=gaps.row[~is_settled], settled=gaps.row[is_settled])
        self._progress.advance(done.count)

    def _discard_drafts(self, batch: Batch) -> None:
        for key in self._streamed.pop(batch, ()):
            self._writer.drop_full_trace(key)
        for key in self._live.pop(batch, ()):
            self._writer.folder.live_path(*key).unlink(missing_ok=True)

    def _keys(self, gaps: Gaps) -> Iterator[TrialKey]:
        for id, first, stop in zip(
            id_texts(self._sweep.cells.ids[gaps.row]), gaps.first, gaps.stop, strict=True
        ):
            yield from ((id, trial) for trial in range(first, stop))

    def _announce(self, batch: Batch, new: list[Failure]) -> None:
        shown = new[: max(_FAILURES_SHOWN - self.failed, 0)]
        cells = {cell.id: cell for cell in batch.job.cells} if shown else {}
        for failure in shown:
            cell = cells[failure.cell_id]
            what = f"{cell.optimizer} on {cell.problem}, dim {cell.dim}"
            log.error("trial %s (%s) failed: %s", cell.trial_id(failure.trial), what, failure.error)
        if self.failed <= _FAILURES_SHOWN < self.failed + len(new):
            log.error("more trials are failing; `marginlab results --per-trial` lists them all")
        self.failed += len(new)
