"""Runs planned sweeps: it finds the missing and outdated trials, runs and stores them, and keeps MLflow up to
date.

The commands `run` and `reproduce` call `run_sweeps`, and `tune` opens a session for its rounds. A cell is one
problem, optimizer and setting of a sweep. Its trials differ only in their seeds, and are stored under its id.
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
class RunEnvironment:
    """Where a command runs its trials and keeps their results."""

    folder: Folder
    tracking: Address
    ray_address: str | None
    workers: int  # of the private Ray, which we start on this machine if there is no address
    start_cluster: Callable[[], contextlib.AbstractContextManager[str]] | None = None  # yields its address


@dataclass
class RunSummary:
    sweeps: list[Sweep]  # their cells have the ids under which the trials are stored
    failed: int = 0
    mlflow_error: str | None = None  # why MLflow could not be brought up to date

    @property
    def is_complete(self) -> bool:
        return not self.failed and not self.mlflow_error


def run_sweeps(
    sweeps: Sequence[Sweep],
    environment: RunEnvironment,
    progress: Progress,
    announce: Callable[[list[tuple[Sweep, Gaps]]], None],
    fail_fast: bool = False,
) -> RunSummary:
    """Run the sweeps in turn on one Ray cluster, which is started or joined only if a trial has to run.

    `announce` gets each sweep's missing trials before the first of them runs, and may raise to cancel the
    run. The checks of stored trials come before that.
    """
    with open_session(sweeps, environment, progress) as session:
        runs = list(map(session.prepare, sweeps))
        announce([(run.sweep, run.gaps()) for run in runs])
        for run in runs:
            run.complete(fail_fast)
            if fail_fast and session.failed:
                break
    return RunSummary([run.sweep for run in runs], session.failed, session.mlflow_error)


@dataclass
class Session:
    """What the sweeps of one command share: the folder's lock, one Ray, and the process that writes to MLflow."""

    environment: RunEnvironment
    store: Store
    writer: Writer
    status: StatusTracker
    mlflow: SyncLink
    get_cluster: Callable[[], cluster.Cluster]  # starts or joins Ray at its first call
    failed: int = 0  # trials
    mlflow_error: str | None = None  # known once the session has ended

    def prepare(self, sweep: Sweep) -> "SweepRun":
        """Return the run of a sweep, after matching its cells with the stored trials."""
        run = SweepRun(sweep, self)
        run.match_with_store()
        return run


@contextlib.contextmanager
def open_session(
    sweeps: Sequence[Sweep], environment: RunEnvironment, progress: Progress
) -> Iterator[Session]:
    """Open a session, and on a normal exit wait until MLflow is up to date or has failed.

    `sweeps` fixes the MLflow experiments, the libraries and the resources of the session. Any sweep that runs
    in it must need no others.
    """
    experiments = list(dict.fromkeys(sweep.experiment for sweep in sweeps))
    with (
        locked(environment.folder) as writer,
        publishing_status(environment.folder, progress) as status,
        SyncLink(environment.folder, environment.tracking, experiments) as mlflow,
    ):
        # A wrong address should fail before any work. Our own database can be created in the meantime.
        if not environment.tracking.is_default:
            mlflow.wait_until_connected()
        repair.repair(environment.folder)
        with contextlib.ExitStack() as stack:

            @functools.cache
            def get_cluster() -> cluster.Cluster:
                mlflow.prepare(sweeps)
                return stack.enter_context(_connect(sweeps, environment))

            session = Session(environment, Store(environment.folder), writer, status, mlflow, get_cluster)
            yield session
        writer.clear_live()
        session.mlflow_error = mlflow.finish(status)
        repair.mark_sound(environment.folder)


class SweepRun:
    """One sweep within a session. `match_with_store` finds what can be reused, and `complete` runs the rest."""

    def __init__(self, sweep: Sweep, session: Session) -> None:
        self.sweep = sweep
        self._session = session
        self._store = session.store
        self._get_cluster = session.get_cluster
        self._inputs = Inputs(sweep)

    def match_with_store(self) -> None:
        """Decide which stored trials can be reused, and give each cell the id that they are stored under.

        There are two checks. Users' code is evaluated again at some stored points, in case something unseen
        has changed it. Cells that other software made are unverified until some of their trials have run
        again with the same results, in a spot check.
        """
        self._store.refresh()
        self._session.status.stage("checking stored trials")
        matching = Matching(self._store, self.sweep, self._inputs)
        matching.reevaluate(self._attempts())
        if matching.unverified:
            matching.revalidate(self._session.writer, self._spot_check)
        self.sweep = matching.settled()

    def gaps(self) -> Gaps:
        return find_gaps(self._store, self.sweep.cells, self.sweep.trace)

    def complete(self, fail_fast: bool = False, is_interim: bool = False) -> None:
        """Run and store the trials that are missing.

        With `is_interim`, more trials will be added to the sweep, so nothing is sent to MLflow yet.
        """
        sweep = self.sweep
        session = self._session
        self._store.refresh()  # an earlier sweep may have had some of these cells
        gaps = self.gaps()
        if is_interim and not gaps.trials:
            return
        self._probe(sweep.cells, gaps)
        session.mlflow.wait_until_connected()
        save_sweep(
            self._store.folder,
            replace(sweep, tracking_uri=session.environment.tracking.stored_uri),
            is_interim,
        )
        mlflow = None if is_interim else session.mlflow
        recorder = Recorder(sweep, self._inputs, self._store, session.writer, mlflow, session.status)
        recorder.expect(gaps)
        job = Job(sweep.cells, gaps, sweep.trace, sweep.timeout, sweep.needs, fail_fast=fail_fast)
        with contextlib.closing(self._run(job)) as reports:
            for batch, message in reports:
                session.status.observe(batch, message, self._get_cluster().capacity(sweep.needs).cores)
                recorder.record(batch, message)
                if fail_fast and recorder.failed:
                    break
        session.writer.finish_parts()
        self._store.refresh()
        # What fails in an interim sweep is tried again, and counted then.
        if not is_interim:
            session.failed += recorder.failed

    def _run(self, job: Job) -> Generator[Report, None, None]:
        if job.gaps.trials:
            yield from schedule(self._get_cluster(), job, self._inputs.with_bundle)

    def _attempts(self) -> list[Runner]:
        """Return a runner for each of the three tries that must all see a change before it counts.

        Starting a private Ray is slow, so the first two tries use a child process if they can.
        """
        if self._session.environment.ray_address or self.sweep.needs.gpus:
            return [self._run] * 3
        in_a_child = functools.partial(run_in_a_child, with_bundle=self._inputs.with_bundle)
        return [in_a_child, in_a_child, self._run]

    def _probe(self, cells: Cells, gaps: Gaps) -> None:
        """Try each problem and optimizer that has missing trials on a worker, and note the files that they read."""
        if gaps.trials:
            probe(self.sweep, cells, gaps, self._inputs, self._run, self._get_cluster().is_private)

    def _spot_check(self, cells: Cells) -> list[SpotCheck]:
        zeros = np.zeros(len(cells), np.int64)
        first_trials = Gaps(row=np.arange(len(cells)), first=zeros, stop=zeros + 1, datasets=zeros)
        # The probe runs only to find the files that the workers need. The spot check gives the verdict.
        with contextlib.suppress(ProbeFailed):
            self._probe(cells, first_trials)
        return spot_check(self._store, self._inputs, cells, self.sweep, self._run)


@contextlib.contextmanager
def _connect(sweeps: Sequence[Sweep], environment: RunEnvironment) -> Iterator[cluster.Cluster]:
    """Start or join a Ray cluster that has the most of each resource that any of the sweeps needs."""
    amounts_by_resource = zip(*(sweep.needs for sweep in sweeps), strict=True)
    needs = Needs(*map(max, amounts_by_resource))
    libraries = (
        name for sweep in sweeps for name in libraries_of(sweep.cells.templates, sweep.code.values())
    )
    with (
        environment.start_cluster()
        if environment.start_cluster
        else contextlib.nullcontext(environment.ray_address) as address,
        cluster.connected(address, environment.workers, needs, libraries) as connected,
    ):
        yield connected
