"""Storing what the workers report about one sweep."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from orchestrator.execution.inputs import Inputs, absolute, root_of
from orchestrator.execution.messages import Batch, Done, Ended, Failed, FullRows, Heartbeat, Message
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Dataset
from orchestrator.store.provenance import Provenance
from orchestrator.store.records import Records
from orchestrator.store.writer import Writer
from orchestrator.tracking.feeder_link import FeederLink
from orchestrator.tracking.selection import is_followed_live
from orchestrator.usercode.watching import Seen

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 20


class Progress(Protocol):
    def stage(self, name: str, total: int | None = None) -> None: ...

    def advance(self, amount: int) -> None: ...


@dataclass
class Recorder:
    sweep: Sweep
    inputs: Inputs
    writer: Writer
    feeder: FeederLink
    progress: Progress
    failed: int = 0
    outstanding: Counter[str] = field(default_factory=Counter)
    live: set[tuple[str, int]] = field(default_factory=set)
    provenance: dict[str, Provenance] = field(default_factory=dict)
    seen: dict[str, Seen] = field(default_factory=dict)

    def expect(self, work: list[Batch]) -> None:
        folder = self.writer.folder
        for batch in work:
            self.outstanding[batch.cell.id] += len(batch.trials)
        for cell in {batch.cell.id: batch.cell for batch in work}.values():
            earlier = Records(folder).read(cell.id).provenance if folder.has_trials(cell) else None
            self._note(cell, self.inputs.provenance(cell, earlier))
            self.writer.forget_failures(cell)

    def record(self, batch: Batch, message: Message) -> None:
        cell, writer = batch.cell, self.writer
        match message:
            case Done(trials) if complaint := self.inputs.disagreement(message):
                for trial in trials:
                    if Dataset.FULL_TRACES in batch.datasets:
                        writer.drop_full_trace(cell, trial)
                    self.record(batch, Failed(trial, complaint))
            case Done(trials, parts, seen=seen):
                # First, so that no stored trial ever depends on more than its cell's record says.
                if seen and seen != self.seen.get(cell.id):
                    self.seen[cell.id] = seen
                    self._note(cell, self.inputs.provenance(cell, self.provenance[cell.id], seen))
                for dataset, content in parts.items():
                    writer.add_part(dataset, cell, trials, content)
                self._settle(cell, trials)
            case Failed(trial, error, details):
                writer.end_full_trace(cell, trial, keep=False)
                writer.add_failure(cell, trial, error, details)
                self._announce_failure(cell, trial, error)
                self._settle(cell, range(trial, trial + 1))
            case FullRows(trial, rows, last):
                writer.extend_full_trace(cell, trial, rows)
                if last:
                    writer.end_full_trace(cell, trial, keep=True)
            case Heartbeat(trial, bytes(trace), seconds) if is_followed_live(self.sweep, trial, seconds):
                writer.add_part(Dataset.LIVE, cell, range(trial, trial + 1), trace)
                self.live.add((cell.id, trial))
                self.feeder.changed(self.sweep, cell, settled=False)
            case Ended():
                for trial in batch.trials if Dataset.FULL_TRACES in batch.datasets else ():
                    writer.end_full_trace(cell, trial, keep=False)

    def _note(self, cell: Cell, provenance: Provenance) -> None:
        records, code = Records(self.writer.folder), self.sweep.code_for(cell)
        for key, digest in provenance.files.items():
            if (content := self.inputs.sent.get(absolute(key, root_of(code)))) is not None:
                records.keep_file(digest, content)
        records.save(cell, code, provenance)
        self.provenance[cell.id] = provenance

    def _settle(self, cell: Cell, trials: range) -> None:
        for key in [key for key in self.live if key[0] == cell.id and key[1] in trials]:
            self.live.remove(key)
            self.writer.end_live_trace(cell, key[1])
        self.outstanding[cell.id] -= len(trials)
        if settled := self.outstanding[cell.id] == 0:
            self.writer.merge_trials(cell)
        self.feeder.changed(self.sweep, cell, settled)
        self.progress.advance(len(trials))

    def _announce_failure(self, cell: Cell, trial: int, error: str) -> None:
        self.failed += 1
        if self.failed <= _FAILURES_SHOWN:
            what = f"{cell.optimizer} on {cell.problem}, dim {cell.dim}"
            log.error("trial %s (%s) failed: %s", cell.trial_id(trial), what, error)
        elif self.failed == _FAILURES_SHOWN + 1:
            log.error("more trials are failing; `marginlab results --per-trial` lists them all")
