"""python simulated_cluster.py real|simulated CORES CELLS SECONDS TRACE OUT: run a sweep, and print its figures as JSON.

`make bench` uses this to see how many cores one driver keeps busy. Each cell has 10 trials that take
SECONDS. The planner, the scheduler, the store and the process that writes to MLflow are the real ones.
Ray and the workers are simulated, or else the trials sleep on a real Ray with so many workers.
"""

import heapq
import itertools
import json
import math
import pickle
import sys
import time
from contextlib import nullcontext
from dataclasses import replace
from pathlib import Path
from unittest import mock

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from orchestrator.collecting import RARE, collecting_every
from orchestrator.execution import runner
from orchestrator.execution.cluster import Capacity
from orchestrator.execution.messages import Done, Ended, Heartbeat, Preparing
from orchestrator.execution.worker import SOURCE, run_batch
from orchestrator.grouping import offsets_of, ranges
from orchestrator.plan.cells import id_texts
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.store import parts
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address

REFERENCE = Path(__file__).parents[2] / "orchestrator/sweeps/reference.toml"
TRIALS = 10
EVALUATIONS = 200  # of the real trials whose results the simulated ones copy
REAL_TRIALS = 1000
# What Ray costs the driver, and a worker beside its trials. The real run checks them.
SUBMIT_SECONDS = 0.0012
MESSAGE_SECONDS = 0.0006
WORKER_SECONDS_A_TASK = 0.005
WORKER_SECONDS_A_TRIAL = 0.0003

SLEEPER = """
import time
from benchmarks import Problem
from optimizer import Integer, Real

def objective(x):
    time.sleep({seconds})
    return float(x @ x)

first = second = Problem(objective, [Real(-3, 5)] * 5 + [Integer(-5, 9)] * 5)
"""


class Clock:
    """Real time, less what this process has spent on the simulated workers' behalf."""

    def __init__(self):
        self.began = time.perf_counter()
        self.paused = 0.0

    def __call__(self):
        return time.perf_counter() - self.began - self.paused


class SimulatedCluster:
    """In place of a `Cluster`. Tasks queue for its cores, and answer with real trials' rows under their own ids."""

    is_private = True
    excluded = ()

    def __init__(self, cores, seconds, clock):
        self._seconds = seconds
        self._clock = clock
        self._free_at = [0.0] * cores  # a heap
        self._events = []  # likewise
        self._numbers = itertools.count()
        self._real = None

    def capacity(self, needs):
        return Capacity(len(self._free_at), 64, len(self._free_at))

    def submit(self, batch):
        pickle.dumps(batch)
        _spin(SUBMIT_SECONDS)
        task = next(self._numbers)
        count = min(batch.gaps.trials, math.floor(batch.seconds / self._seconds) + 1)
        start = max(heapq.heappop(self._free_at), self._clock())
        end = start + WORKER_SECONDS_A_TASK + count * (self._seconds + WORKER_SECONDS_A_TRIAL)
        heapq.heappush(self._free_at, end)
        for order, event in enumerate(
            [(start, Preparing()), (start, Heartbeat(0, 0)), (end, (batch, count)), (end, Ended())]
        ):
            heapq.heappush(self._events, (event[0], task, order, event[1]))
        return task

    def receive(self, timeout):
        pause = min(timeout, max(self._events[0][0] - self._clock(), 0))
        time.sleep(pause)
        now = self._clock()
        while self._events and self._events[0][0] <= now:
            _, task, _, message = heapq.heappop(self._events)
            began = time.perf_counter()
            pickled = pickle.dumps(self._done(*message) if isinstance(message, tuple) else message)
            self._clock.paused += time.perf_counter() - began
            _spin(MESSAGE_SECONDS)
            yield task, pickle.loads(bytes(memoryview(pickled)))  # Ray copies it out of its object store

    def _done(self, batch, count):
        self._real = self._real or _real_results(batch)
        gaps = batch.job.gaps.split(count)[0]
        sizes = gaps.stop - gaps.first
        ids = np.repeat(id_texts(batch.job.cells.ids[gaps.row]), sizes).tolist()
        numbers = ranges(gaps.first, sizes)
        copied = (
            np.random.default_rng(int(ids[0], 16)).permutation(max(count, REAL_TRIALS))[:count] % REAL_TRIALS
        )
        encoded = {}
        for dataset, (table, offsets) in self._real.items():
            rows = np.diff(offsets)[copied]
            own = table.take(ranges(offsets[copied], rows))
            owner = np.repeat(np.arange(count), rows)
            keys = {"cell_id": pa.array(ids).take(owner), "trial": pa.array(numbers[owner])}
            if "trial_id" in own.column_names:
                keys["trial_id"] = pa.array(list(map("{}-{}".format, ids, numbers.tolist())))
            own = pa.table({name: keys.get(name, own[name]) for name in own.column_names}, own.schema)
            encoded[dataset] = parts.encode(own, parts.spans_of(ids, numbers, rows))
        return Done(count, [], encoded, (sizes * self._seconds).tolist(), SOURCE)


def _real_results(batch):
    gaps = batch.job.gaps.take([0])._replace(first=np.array([0]), stop=np.array([REAL_TRIALS]))
    *_, done = run_batch(
        replace(batch, job=replace(batch.job, cells=batch.job.cells[:1], gaps=gaps), seconds=math.inf)
    )
    tables = {
        dataset: pq.read_table(pa.BufferReader(part)).combine_chunks() for dataset, part in done.parts.items()
    }
    return {dataset: (table, offsets_of(np.bincount(table["trial"]))) for dataset, table in tables.items()}


def _spin(seconds):
    until = time.perf_counter() + seconds
    while time.perf_counter() < until:
        pass


class Log:
    """In place of a progress bar: when each batch was stored, and the driver's processor time by then."""

    def __init__(self, clock):
        self._clock = clock
        self._is_running = False
        self.batches = []

    def stage(self, name, total=None):
        self._is_running = name == "reference"

    def advance(self, amount):
        if self._is_running:
            self.batches.append((self._clock(), time.process_time() - self._clock.paused, amount))


def main(kind, cores, cells, seconds, trace, out):
    clock = Clock()
    folder = Folder(out / "results")
    flags = {"trials": TRIALS, "trace": trace, "samples": cells // 2, "budget": [EVALUATIONS]}
    stand_in = nullcontext()
    if kind == "real":
        (out / "sleeper.py").write_text(SLEEPER.format(seconds=seconds))
        flags |= {"problem": [f"{out}/sleeper.py:first", f"{out}/sleeper.py:second"], "budget": [1]}
    else:
        cluster = SimulatedCluster(cores, seconds, clock)
        stand_in = mock.patch.object(runner, "_connect", lambda *_: nullcontext(cluster))
    sweep = plan(Request(REFERENCE, flags))
    planned = clock()
    log = Log(clock)
    with stand_in:
        to = runner.RunEnvironment(folder, Address.choose(folder, None), None, cores)
        summary = runner.run_sweeps([sweep], to, log, lambda _: None)
    whole = clock()
    when, processor, counts = np.array(log.batches).T
    assert summary.is_complete and counts.sum() == sweep.trials
    # The steady state, without the workers' start and the last batches.
    first, last = np.searchsorted(np.cumsum(counts), np.array([0.4, 0.9]) * sweep.trials)
    steady = when[last] - when[first]
    return {
        "busy": sweep.trials * seconds / (cores * (whole - planned)),
        "seconds_planning": planned,
        "steady_busy": counts[first + 1 : last + 1].sum() * seconds / (cores * steady),
        "driver_load": (processor[last] - processor[first]) / steady,
        "driver_seconds_a_batch": (processor[last] - processor[first]) / (last - first),
        "seconds_before": when[0] - planned,
        "seconds_after": whole - when[-1],
        "seconds": whole,
        "bytes_a_second": sum(path.stat().st_size for path in folder.root.glob("*/*/*.parquet"))
        / (when[-1] - when[0]),
    }


if __name__ == "__main__":
    kind, cores, cells, seconds, trace, out = sys.argv[1:]
    with collecting_every(RARE):
        print(json.dumps(main(kind, int(cores), int(cells), float(seconds), trace, Path(out))))
