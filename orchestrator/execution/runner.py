"""One `run`: find what is missing or outdated, run it, store it, and keep MLflow fed."""

import contextlib
import functools
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace

from orchestrator.execution import cluster
from orchestrator.execution.freshness import Matching
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.messages import Batch, Message
from orchestrator.execution.probe import ProbeFailed, probe
from orchestrator.execution.recorder import Progress, Recorder
from orchestrator.execution.scheduler import schedule
from orchestrator.execution.witness import testify
from orchestrator.plan.lookup import libraries_of
from orchestrator.plan.sweep import Cell, Needs, Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.writer import gaps, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.feeder_link import FeederLink


@dataclass(frozen=True)
class Destinations:
    """Where work and results go."""

    folder: Folder
    tracking: Address
    ray_address: str | None
    workers: int  # of the private Ray


@dataclass
class Tally:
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
    announce: Callable[[list[Sweep]], None],
    fail_fast: bool = False,
) -> Tally:
    """Run the sweeps in turn, on one Ray, which starts only if a trial has to run."""
    experiments = list(dict.fromkeys(sweep.experiment for sweep in sweeps))
    with locked(to.folder) as writer, FeederLink(to.folder, to.tracking, experiments) as feeder:
        progress.stage("starting")
        if not to.tracking.is_default:
            feeder.wait_until_connected()
        with contextlib.ExitStack() as stack:

            @functools.cache
            def connected() -> cluster.Cluster:
                feeder.prepare(sweeps)
                return stack.enter_context(_connect(sweeps, to))

            workers = _Workers(connected, to)
            inputs = [Inputs(sweep) for sweep in sweeps]
            tally = Tally([workers.settle(*pair, progress) for pair in zip(sweeps, inputs, strict=True)])
            for cell in (cell for sweep in tally.sweeps for cell in sweep.cells):
                writer.repair(cell)
            announce(tally.sweeps)

            for sweep, its_inputs in zip(tally.sweeps, inputs, strict=True):
                work = list(missing_work(to.folder, sweep))
                workers.probe(sweep, [(batch.cell, batch.trials.start) for batch in work], its_inputs)
                feeder.wait_until_connected()
                to.folder.save_sweep(replace(sweep, tracking_uri=to.tracking.to_store))
                recorder = Recorder(sweep, its_inputs, writer, feeder, progress, tally.failed)
                recorder.expect(work)
                feeder.follow(sweep, list(recorder.outstanding))
                progress.stage(sweep.name, recorder.outstanding.total())
                with contextlib.closing(workers.run(its_inputs, work)) as messages:
                    for batch, message in messages:
                        recorder.record(batch, message)
                        if fail_fast and recorder.failed:
                            break
                tally.failed = recorder.failed
                if fail_fast and tally.failed:
                    break
        writer.clear_live()
        progress.stage("MLflow", sum(len(sweep.cells) for sweep in sweeps))
        tally.tracking_fault = feeder.finish(progress.advance)
    return tally


def missing_work(folder: Folder, sweep: Sweep) -> Iterator[Batch]:
    for cell in sweep.cells:
        for gap in gaps(folder, cell, sweep.trace):
            yield Batch(cell, gap.trials, gap.datasets, sweep.trace, sweep.timeout, sweep.needs)


@dataclass(frozen=True)
class _Workers:
    connected: Callable[[], cluster.Cluster]
    to: Destinations

    def run(self, inputs: Inputs, work: Iterable[Batch]) -> Generator[tuple[Batch, Message], None, None]:
        if batches := list(work):
            yield from schedule(self.connected(), batches, inputs.equipped)

    def probe(self, sweep: Sweep, first_trials: list[tuple[Cell, int]], inputs: Inputs) -> None:
        if first_trials:
            probe(
                sweep, first_trials, inputs, functools.partial(self.run, inputs), self.connected().is_private
            )

    def settle(self, sweep: Sweep, inputs: Inputs, progress: Progress) -> Sweep:
        matching, run = Matching(self.to.folder, sweep, inputs), functools.partial(self.run, inputs)
        if matching.doubtful:
            progress.stage("checking stored trials")
            with contextlib.suppress(ProbeFailed):  # it is for the files that it finds; the witnesses decide
                self.probe(sweep, [(cell, 0) for cell in matching.doubtful], inputs)
            matching.hear(lambda cells: testify(self.to.folder, inputs, cells, sweep, run))
        return matching.settled()


def _connect(sweeps: Sequence[Sweep], to: Destinations) -> contextlib.AbstractContextManager[cluster.Cluster]:
    needs = Needs(*map(max, zip(*(sweep.needs for sweep in sweeps), strict=True)))
    libraries = (library for sweep in sweeps for library in libraries_of(sweep.cells, sweep.code.values()))
    return cluster.connected(to.ray_address, to.workers, needs, libraries)
