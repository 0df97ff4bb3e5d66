"""Runs planned sweeps: it finds the missing and outdated trials, runs and stores them, and keeps MLflow up to
date.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from orchestrator.execution import cluster
from orchestrator.execution.freshness import Matching
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Job
from orchestrator.execution.probe import ProbeFailed, probe
from orchestrator.execution.recorder import Recorder
from orchestrator.execution.scheduler import Report, Runner, schedule
from orchestrator.execution.spot_check import SpotCheck, spot_check
from orchestrator.execution.status import StatusTracker, publishing_status
from orchestrator.execution.without_ray import run_in_a_child
from orchestrator.plan.cells import Cells
from orchestrator.plan.lookup import libraries_of
from orchestrator.plan.sweep import Needs, Sweep
from orchestrator.store import repair
from orchestrator.store.folder import Folder
from orchestrator.store.gaps import Gaps, find_gaps
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import save_sweep
from orchestrator.store.writer import Writer, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.sync_link import SyncLink
from orchestrator.waiting import Progress


@dataclass(frozen=True)
class Destinations:
    """Where work and results go."""

    folder: Folder
    tracking: Address
    ray_address: str | None
    workers: int  # of the private Ray
    start_cluster: Callable[[], contextlib.AbstractContextManager[str]] | None = None  # yields its address


@dataclass
class RunSummary:
    sweeps: list[Sweep]  # with the ids that their trials are stored under
    failed: int = 0
    tracking_fault: str | None = None  # why MLflow is behind

    @property
    def is_complete(self) -> bool:
        return not self.failed and not self.tracking_fault


def run_sweeps(
    sweeps: Sequence[Sweep],
    to: Destinations,
    progress: Progress,
    announce: Callable[[list[tuple[Sweep, Gaps]]], None],
    fail_fast: bool = False,
) -> RunSummary:
    """Run the sweeps in turn, on one Ray, which starts only if a trial has to run.

    `announce` is told what each sweep lacks before any of that runs, and may refuse it by raising.
    """
    with opened_session(sweeps, to, progress) as session:
        runs = list(map(session.settled, sweeps))
        announce([(run.sweep, run.gaps()) for run in runs])
        for run in runs:
            run.complete(fail_fast)
            if fail_fast and session.failed:
                break
    return RunSummary([run.sweep for run in runs], session.failed, session.tracking_fault)


@dataclass
class Session:
    """What the sweeps of one command share: the folder's lock, one Ray, and the process that writes to MLflow."""

    to: Destinations
    store: Store
    writer: Writer
    monitor: StatusTracker
    link: SyncLink
    connected: Callable[[], cluster.Cluster]  # starts or joins Ray at its first call
    failed: int = 0  # trials
    tracking_fault: str | None = None  # known once the session has ended

    def settled(self, sweep: Sweep) -> "SweepRun":
        run = SweepRun(sweep, self)
        run.settle()
        return run


@contextlib.contextmanager
def opened_session(sweeps: Sequence[Sweep], to: Destinations, progress: Progress) -> Iterator[Session]:
    """Open a session for sweeps with the experiments, libraries and needs of these. At its end MLflow is up
    to date.
    """
    experiments = list(dict.fromkeys(sweep.experiment for sweep in sweeps))
    with (
        locked(to.folder) as writer,
        publishing_status(to.folder, progress) as monitor,
        SyncLink(to.folder, to.tracking, experiments) as link,
    ):
        if not to.tracking.is_default:
            link.wait_until_connected()
        repair.repair(to.folder)
        with contextlib.ExitStack() as stack:

            @functools.cache
            def connected() -> cluster.Cluster:
                link.prepare(sweeps)
                return stack.enter_context(_connect(sweeps, to))

            session = Session(to, Store(to.folder), writer, monitor, link, connected)
            yield session
        writer.clear_live()
        session.tracking_fault = link.finish(monitor)
        repair.mark_sound(to.folder)


class SweepRun:
    """One sweep within a session: `settle` matches it with the store, and `complete` runs what is missing."""

    def __init__(self, sweep: Sweep, session: Session) -> None:
        self.sweep = sweep
        self._session = session
        self._store = session.store
        self._connected = session.connected
        self._inputs = Inputs(sweep)

    def settle(self) -> None:
        """Decide which stored trials are the sweep's, and so which ids its cells have."""
        self._store.refresh()
        self._session.monitor.stage("checking stored trials")
        matching = Matching(self._store, self.sweep, self._inputs)
        matching.reevaluate(self._attempts())
        if matching.unverified:
            matching.revalidate(self._session.writer, self._spot_check)
        self.sweep = matching.settled()

    def gaps(self) -> Gaps:
        return find_gaps(self._store, self.sweep.cells, self.sweep.trace)

    def complete(self, fail_fast: bool = False, is_interim: bool = False) -> None:
        """Run and store the trials that are missing. An interim sweep is about to grow, so MLflow waits for that."""
        sweep = self.sweep
        session = self._session
        self._store.refresh()  # an earlier sweep may have had some of these cells
        gaps = self.gaps()
        if is_interim and not gaps.trials:
            return
        self._probe(sweep.cells, gaps)
        session.link.wait_until_connected()
        save_sweep(self._store.folder, replace(sweep, tracking_uri=session.to.tracking.to_store), is_interim)
        link = None if is_interim else session.link
        recorder = Recorder(sweep, self._inputs, self._store, session.writer, link, session.monitor)
        recorder.expect(gaps)
        job = Job(sweep.cells, gaps, sweep.trace, sweep.timeout, sweep.needs, fail_fast=fail_fast)
        with contextlib.closing(self._run(job)) as reports:
            for batch, message in reports:
                session.monitor.observe(batch, message, self._connected().capacity(sweep.needs).cores)
                recorder.record(batch, message)
                if fail_fast and recorder.failed:
                    break
        session.writer.finish_parts()
        self._store.refresh()
        # What fails in an interim sweep is tried again, and counted then.
        session.failed += 0 if is_interim else recorder.failed

    def _run(self, job: Job) -> Generator[Report, None, None]:
        if job.gaps.trials:
            yield from schedule(self._connected(), job, self._inputs.with_bundle)

    def _attempts(self) -> list[Runner]:
        """Return the runners that a reevaluation tries in turn. A private Ray starts only to confirm a change."""
        if self._session.to.ray_address or self.sweep.needs.gpus:
            return [self._run] * 3
        in_a_child = functools.partial(run_in_a_child, with_bundle=self._inputs.with_bundle)
        return [in_a_child, in_a_child, self._run]

    def _probe(self, cells: Cells, gaps: Gaps) -> None:
        if gaps.trials:
            probe(self.sweep, cells, gaps, self._inputs, self._run, self._connected().is_private)

    def _spot_check(self, cells: Cells) -> list[SpotCheck]:
        zeros = np.zeros(len(cells), np.int64)
        # The probe only finds the files to send; the spot check decides.
        with contextlib.suppress(ProbeFailed):
            self._probe(cells, Gaps(np.arange(len(cells)), zeros, zeros + 1, zeros))
        return spot_check(self._store, self._inputs, cells, self.sweep, self._run)


@contextlib.contextmanager
def _connect(sweeps: Sequence[Sweep], to: Destinations) -> Iterator[cluster.Cluster]:
    needs = Needs(*map(max, zip(*(sweep.needs for sweep in sweeps), strict=True)))
    libraries = (
        name for sweep in sweeps for name in libraries_of(sweep.cells.templates, sweep.code.values())
    )
    with (
        to.start_cluster() if to.start_cluster else contextlib.nullcontext(to.ray_address) as address,
        cluster.connected(address, to.workers, needs, libraries) as connected,
    ):
        yield connected
