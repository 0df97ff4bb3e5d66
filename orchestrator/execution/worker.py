"""What a worker does with a batch. It writes no file and knows nothing of MLflow."""

import time
import traceback
from collections.abc import Iterator

from benchmarks.trials.trace import Trace
from benchmarks.trials.trial import Outcome, Trial
from orchestrator.execution.messages import (
    HEARTBEAT_SECONDS,
    Batch,
    Done,
    Failed,
    FullRows,
    Heartbeat,
    Message,
)
from orchestrator.execution.trial_maker import TrialMaker, maker_for
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.provenance import source_digest
from orchestrator.usercode.errors import describe_error

_MOST_TRACE_BYTES = 32 * 2**20  # held for one message
SOURCE = source_digest()  # now, while what is on disk is what was imported


def run_batch(batch: Batch) -> Iterator[Message]:
    """Run trials until the batch is done or its time is up. One that fails ends it too."""
    finished = _Finished(batch)
    number = batch.trials.start
    failure = None
    try:
        with maker_for(batch.cell, batch.bundle) as maker:
            finished.maker = maker
            for number in batch.trials:
                trial = maker.make(batch.cell, number, batch.trace, batch.stop_after)
                if number == batch.trials.start:
                    if batch.timeout is not None:
                        trial.prepare()
                    finished.began = time.perf_counter()
                    yield Heartbeat(number)
                yield from _run_trial(batch, number, trial)
                finished.add(trial)
                if finished.is_due():
                    break
    except (Exception, SystemExit) as error:
        failure = Failed(number, describe_error(error), traceback.format_exc())
    if finished.outcomes:
        yield finished.message()
    if failure:
        yield failure


def _run_trial(batch: Batch, number: int, trial: Trial) -> Iterator[Message]:
    beat = HEARTBEAT_SECONDS
    while not trial.done:
        if batch.timeout is not None and trial.seconds > batch.timeout:
            raise TimeoutError(f"the trial ran past the timeout of {batch.timeout:g} s")
        if trial.seconds > beat:
            beat = trial.seconds + HEARTBEAT_SECONDS
            so_far = trial.thinned
            encoded = (
                tables.encode(tables.traces_table(batch.cell, [number], [so_far]))
                if len(so_far.rows)
                else None
            )
            yield Heartbeat(number, encoded, trial.seconds)
        recorded = trial.advance()
        if Dataset.FULL_TRACES in batch.datasets:
            yield FullRows(
                number, tables.traces_table(batch.cell, [number], [Trace(recorded.rows.copy())]), trial.done
            )


class _Finished:
    maker: TrialMaker

    def __init__(self, batch: Batch) -> None:
        self.batch = batch
        self.began = 0.0
        self.outcomes: list[Outcome] = []
        self.traces: list[Trace] = []
        self.trace_bytes = 0

    def add(self, trial: Trial) -> None:
        self.outcomes.append(trial.finish())
        self.traces.append(trial.thinned)
        self.trace_bytes += trial.thinned.rows.nbytes + self.outcomes[-1].improvements.nbytes

    def is_due(self) -> bool:
        return time.perf_counter() - self.began > self.batch.seconds or self.trace_bytes > _MOST_TRACE_BYTES

    def message(self) -> Done:
        cell, trials = self.batch.cell, self.batch.trials[: len(self.outcomes)]
        seconds = time.perf_counter() - self.began
        parts = {}
        if Dataset.TRIALS in self.batch.datasets:
            parts[Dataset.TRIALS] = tables.encode(
                tables.trials_table(cell, trials, self.outcomes, self.batch.made_by)
            )
        if Dataset.IMPROVEMENTS in self.batch.datasets:
            parts[Dataset.IMPROVEMENTS] = tables.encode(
                tables.improvements_table(cell, trials, self.outcomes)
            )
        if Dataset.TRACES in self.batch.datasets:
            parts[Dataset.TRACES] = tables.encode(tables.traces_table(cell, trials, self.traces))
        return Done(trials, parts, seconds, SOURCE, self.maker.seen())
