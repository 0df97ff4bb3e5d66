"""Runs a batch of trials on a Ray worker, and sends their results back as Parquet bytes. It writes no file."""

import contextlib
import time
import traceback
from collections.abc import Generator, Iterator

import numpy as np

from benchmarks.trials.trace import Trace
from benchmarks.trials.trial import Trial
from orchestrator.execution.messages import HEARTBEAT_SECONDS, Batch, Done, FullRows, Heartbeat, Message
from orchestrator.execution.processor import with_processor
from orchestrator.execution.trial_maker import TrialMaker, maker_for, maker_key
from orchestrator.plan.cell import Cell
from orchestrator.store import tables
from orchestrator.store.failures import Failure
from orchestrator.store.folder import Dataset
from orchestrator.store.gaps import BITS
from orchestrator.store.provenance import source_digest
from orchestrator.store.tables import Finished, Traced
from orchestrator.usercode.errors import describe_error
from orchestrator.usercode.watching import Seen

SOURCE = source_digest()  # computed on import, before the source files can change

_MAX_HELD_BYTES = 32 * 2**20  # of traces and improvements, for one message
_STREAMED_FROM_BYTES = 2 * 2**20  # of one full trace


def run_batch(batch: Batch) -> Iterator[Message]:
    """Run trials until the batch is done or its time is up. The last message is a `Done`."""
    run = _BatchRun(batch)
    with contextlib.closing(run):
        yield from run.trials()
    yield run.result()


class _BatchRun:
    """The trials of one batch, and their results so far."""

    def __init__(self, batch: Batch) -> None:
        self._batch = batch
        self._job = batch.job
        self._began = self._trial_began = time.perf_counter()
        self._count = 0
        self._held_bytes = 0
        self._is_compiled = True
        self._seconds: list[float] = []  # for each cell that was begun
        self._failures: list[Failure] = []
        self._outcomes: list[Finished] = []
        self._improvements: list[Finished] = []
        self._traces: list[Traced] = []
        self._full_traces: list[Traced] = []
        self._seen: list[tuple[range, Seen]] = []
        # By cell: the results at `job.points`, by which the driver checks whether the user's code has changed.
        self._point_results: dict[int, list[tuple[float, float]]] = {}
        self._maker: TrialMaker | None = None
        self._maker_key: object = None
        self._maker_since = 0  # the position of its first cell
        self._maker_stack = contextlib.ExitStack()

    def trials(self) -> Iterator[Message]:
        _, firsts, stops, datasets = (column.tolist() for column in self._job.gaps)
        for position, cell in enumerate(self._job.cells):
            if (key := maker_key(cell, self._batch.bundle)) != self._maker_key:
                self.close()
                self._maker_key = key
                self._maker_since = position
            self._seconds.append(0.0)
            for number in range(firsts[position], stops[position]):
                self._trial_began = time.perf_counter()
                try:
                    yield from self._run(position, cell, number, datasets[position])
                except (Exception, SystemExit) as error:
                    self._failures.append(
                        Failure(cell.id, number, describe_error(error), traceback.format_exc())
                    )
                now = time.perf_counter()
                self._count += 1
                self._seconds[-1] += now - self._trial_began
                is_due = now - self._began > self._batch.seconds or self._held_bytes > _MAX_HELD_BYTES
                if is_due or (self._failures and self._job.fail_fast):
                    return

    def close(self) -> None:
        """Leave the current maker's workspace, and record what the user's code has read in it. Another maker
        may follow.
        """
        self._maker_stack.close()
        if self._maker and (seen := self._maker.seen()):
            self._seen.append((range(self._maker_since, len(self._seconds)), seen))
        self._maker = None

    def result(self) -> Done:
        parts = {}
        if self._outcomes:
            # Only Python code, through BLAS and NumPy, can give other results on another processor.
            made_by = self._batch.made_by if self._is_compiled else with_processor(self._batch.made_by)
            parts[Dataset.TRIALS] = tables.encode_trials(self._outcomes, made_by)
        if self._improvements:
            parts[Dataset.IMPROVEMENTS] = tables.encode_improvements(self._improvements)
        if self._traces:
            parts[Dataset.TRACES] = tables.encode_traces(self._traces)
        if self._full_traces:
            parts[Dataset.FULL_TRACES] = tables.encode_traces(self._full_traces)
        return Done(
            self._count, self._failures, parts, self._seconds, SOURCE, self._seen, self._point_results
        )

    def _run(self, position: int, cell: Cell, number: int, datasets: int) -> Iterator[Message]:
        job = self._job
        if self._maker is None:
            self._maker = self._maker_stack.enter_context(maker_for(cell, self._batch.bundle))
        stop_after = None if job.stop_after is None else int(job.stop_after[position])
        trial = self._maker.make(cell, number, job.trace, stop_after)
        if not self._count:
            if job.timeout is not None:
                trial.prepare()  # so that compiling does not count towards the timeout
            # Loading and compiling happen once in a process, and say nothing about later trials.
            self._began = self._trial_began = time.perf_counter()
            yield Heartbeat(position, number)
        full = yield from self._advance(
            position, cell, number, trial, bool(datasets & BITS[Dataset.FULL_TRACES])
        )

        finished = Finished(cell, number, trial.finish())
        if job.points is not None:
            self._point_results[position] = list(map(self._maker.evaluate, job.points[position]))
        self._is_compiled &= trial.is_compiled
        self._held_bytes += trial.thinned.rows.nbytes + finished.outcome.improvements.nbytes
        if datasets & BITS[Dataset.TRIALS]:
            self._outcomes.append(finished)
        if datasets & BITS[Dataset.IMPROVEMENTS]:
            self._improvements.append(finished)
        if datasets & BITS[Dataset.TRACES]:
            self._traces.append(Traced(cell, number, trial.thinned))
        if full:
            self._full_traces.append(Traced(cell, number, full))
            self._held_bytes += full.rows.nbytes

    def _advance(
        self, position: int, cell: Cell, number: int, trial: Trial, keeps_all: bool
    ) -> Generator[Message, None, Trace | None]:
        """Run a trial to its end. Returns its full trace, if that is wanted and has not been streamed."""
        timeout = self._job.timeout
        next_beat = HEARTBEAT_SECONDS
        pieces = []
        full_bytes = 0
        while not trial.done:
            if timeout is not None and trial.seconds > timeout:
                raise TimeoutError(f"the trial ran past the timeout of {timeout:g} s")
            if trial.seconds > next_beat:
                next_beat = trial.seconds + HEARTBEAT_SECONDS
                so_far = [Traced(cell, number, trial.thinned)]
                encoded = tables.encode_traces(so_far) if len(trial.thinned.rows) else None
                yield Heartbeat(position, number, encoded, trial.seconds)
            recorded = trial.advance()
            if keeps_all:
                pieces.append(recorded.rows.copy())
                full_bytes += recorded.rows.nbytes
                if full_bytes > _STREAMED_FROM_BYTES:  # never reset, so all later pieces are streamed too
                    rows = tables.traces_table(
                        [Traced(cell, number, trial.thinned.with_rows(np.concatenate(pieces)))]
                    )
                    pieces.clear()
                    yield FullRows(position, number, rows)
        return trial.thinned.with_rows(np.concatenate(pieces)) if pieces else None
