"""One `run`: find what is missing, run it, store it, and keep MLflow fed."""

import contextlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Protocol

from optimizer.errors import InputError
from orchestrator.execution import cluster, ray_setup
from orchestrator.execution.messages import Batch, Done, Ended, Failed, FullRows, Heartbeat, Message
from orchestrator.execution.scheduler import schedule
from orchestrator.plan.lookup import libraries_of
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.writer import Writer, gaps, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.feeder_link import FeederLink
from orchestrator.tracking.selection import is_followed_live

log = logging.getLogger(__name__)

_FAILURES_SHOWN = 20


@dataclass(frozen=True)
class Destinations:
    """Where work and results go."""

    folder: Folder
    tracking: Address
    ray_address: str | None
    workers: int  # of the private Ray


@dataclass
class Tally:
    failed: int = 0
    tracking_fault: str | None = None  # why MLflow is behind


class Progress(Protocol):
    def stage(self, name: str, total: int | None = None) -> None: ...

    def advance(self, amount: int) -> None: ...


def run_sweeps(
    sweeps: Sequence[Sweep], destinations: Destinations, progress: Progress, fail_fast: bool = False
) -> Tally:
    """Run the sweeps in turn, on one Ray, which starts only if a trial is missing."""
    tally = Tally()
    with contextlib.ExitStack() as stack:
        writer = stack.enter_context(locked(destinations.folder))
        feeder = stack.enter_context(
            FeederLink(destinations.folder, destinations.tracking, [sweep.name for sweep in sweeps])
        )
        progress.stage("starting")
        for sweep in sweeps:
            for cell in sweep.cells:
                writer.repair(cell)
        if not destinations.tracking.is_default:
            feeder.wait_until_connected()

        with contextlib.ExitStack() as ray_stack:
            workers = None
            for sweep in sweeps:
                work = list(missing_work(destinations.folder, sweep))
                if work and workers is None:
                    workers = ray_stack.enter_context(_connect(sweeps, destinations))
                if workers:
                    _try_users_code(workers, work)
                feeder.wait_until_connected()
                destinations.folder.save_sweep(replace(sweep, tracking_uri=destinations.tracking.to_store))
                running = {batch.cell.id: batch for batch in work}
                for batch in running.values():
                    writer.begin_cell(batch.cell, batch.code)
                feeder.follow(sweep, list(running))
                if workers and work:
                    progress.stage(sweep.name, sum(len(batch.trials) for batch in work))
                    _Recorder(sweep, writer, feeder, progress, tally).run(workers, work, fail_fast)
                if fail_fast and tally.failed:
                    break
        writer.clear_live()
        progress.stage("MLflow", sum(len(sweep.cells) for sweep in sweeps))
        tally.tracking_fault = feeder.finish(progress.advance)
    return tally


def missing_work(folder: Folder, sweep: Sweep) -> Iterator[Batch]:
    for cell in sweep.cells:
        for gap in gaps(folder, cell, sweep.trace):
            yield Batch(cell, sweep.code_for(cell), gap.trials, gap.datasets, sweep.trace, sweep.timeout)


def _connect(
    sweeps: Sequence[Sweep], destinations: Destinations
) -> contextlib.AbstractContextManager[cluster.Cluster]:
    if destinations.ray_address:
        ray_setup.check_reachable(destinations.ray_address)
    libraries = (library for sweep in sweeps for library in libraries_of(sweep))
    return cluster.connected(destinations.ray_address, destinations.workers, libraries)


def _try_users_code(workers: cluster.Cluster, work: list[Batch]) -> None:
    """One evaluation with each of the user's problems and optimizers, on a worker. Nothing is stored."""
    first_use = {name: batch for batch in reversed(work) for name in batch.code}
    probes = {
        batch.cell.id: replace(
            batch,
            cell=replace(batch.cell, budget=1),
            trials=batch.trials[:1],
            datasets=frozenset(),
            trace="none",
        )
        for batch in first_use.values()
    }
    with contextlib.closing(schedule(workers, probes.values())) as messages:
        for batch, message in messages:
            if isinstance(message, Failed):
                what = f"{batch.cell.optimizer} on {batch.cell.problem}"
                raise InputError(
                    f"the first evaluation of {what} failed, so nothing was run: {message.error}"
                )


@dataclass
class _Recorder:
    """Stores what the workers report about one sweep."""

    sweep: Sweep
    writer: Writer
    feeder: FeederLink
    progress: Progress
    tally: Tally
    outstanding: Counter[str] = field(default_factory=Counter)
    live: set[tuple[str, int]] = field(default_factory=set)

    def run(self, workers: cluster.Cluster, work: list[Batch], fail_fast: bool) -> None:
        for batch in work:
            self.outstanding[batch.cell.id] += len(batch.trials)
        with contextlib.closing(schedule(workers, work)) as messages:
            for batch, message in messages:
                self._record(batch, message)
                if fail_fast and self.tally.failed:
                    return

    def _record(self, batch: Batch, message: Message) -> None:
        cell, writer = batch.cell, self.writer
        match message:
            case Done(trials, parts):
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
        self.tally.failed += 1
        if self.tally.failed <= _FAILURES_SHOWN:
            what = f"{cell.optimizer} on {cell.problem}, dim {cell.dim}"
            log.error("trial %s (%s) failed: %s", cell.trial_id(trial), what, error)
        elif self.tally.failed == _FAILURES_SHOWN + 1:
            log.error("more trials are failing; `marginlab results --per-trial` lists them all")
