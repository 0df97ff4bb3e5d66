"""A retry queue that gets cells into MLflow over several connections, whatever goes wrong with one of them.

After a transient error a cell is tried again, behind the others. A permanent one is reported once, and the
rest go on. A sweep's overview goes ahead of its cells as soon as none of its trials is running.
"""

import itertools
import logging
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable
from concurrent import futures
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Integers
from optimizer.errors import InputError
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store
from orchestrator.tracking.ownership import identity
from orchestrator.tracking.reconciler import close_abandoned
from orchestrator.tracking.runs import Client, PermanentError, TrackingError
from orchestrator.tracking.selection import Detail, Policy
from orchestrator.tracking.sweep_sync import SweepSync

log = logging.getLogger(__name__)

UPDATE_SECONDS = 3.0  # between two updates of a cell that is still running, at least
UPDATE_SHARE = 0.1  # of the time goes to such updates, at most, and likewise to saving the progress
RETRY_SECONDS = 2.0
ATTEMPTS = 4  # in a row, once no more trials are coming

_FAULTS = (TrackingError, InputError, OSError)
_MAX_FAULTS_NAMED = 5
_OVERVIEW = -1  # in place of a cell's row

Key = tuple[str, int]  # a sweep's name and a cell's row


class _Upload(NamedTuple):
    """Some cells, or a sweep's overview, that are being sent together."""

    keys: list[Key]
    began: float | None  # only for an update of a running cell


def check_access(client: Client, folder: Folder, experiments: Iterable[str]) -> None:
    """Fail before any trial runs if MLflow will not take them. The caller holds the folder's lock."""
    for name in experiments:
        if client.address.is_default:
            client.find_experiment(name)
        else:
            client.check_writable(client.experiment(name), identity(folder)["id"])
    close_abandoned(client, folder)


class SyncQueue:
    def __init__(self, folder: Folder, client: Client, thorough: bool = False) -> None:
        self._store = Store(folder)
        self._client = client
        self._thorough = thorough
        self._sweeps: dict[str, tuple[Sweep, Integers]] = {}  # each with the rows that were asked for in full
        self._syncs: dict[str, SweepSync] = {}
        self._is_running: dict[str, Any] = {}  # for each cell of each sweep
        self._ready: OrderedDict[Key, None] = OrderedDict()
        self._updates: dict[Key, float] = {}  # when the news of a running cell is due
        self._threads = futures.ThreadPoolExecutor(client.connections)
        self._requests: dict[futures.Future[Any], _Upload] = {}
        self._failures: Counter[Key | None] = Counter()  # in a row; None stands for MLflow as a whole
        self._permanent_faults: dict[str, None] = {}
        self._last_fault = ""
        self._next_update = 0.0
        self._next_group = 0.0  # until then, cells that are sent in groups wait for more
        self._next_save = 0.0

    def follow(self, sweep: Sweep, running: Iterable[int] = (), in_full: Iterable[int] = ()) -> None:
        """Send a sweep. The cells in the rows `running` are about to run, and those `in_full` get full detail."""
        self._sweeps[sweep.name] = sweep, np.fromiter(in_full, np.int64)
        self._is_running[sweep.name] = np.zeros(len(sweep.cells), bool)
        self._is_running[sweep.name][np.fromiter(running, np.int64)] = True
        self._settle(sweep.name, np.flatnonzero(~self._is_running[sweep.name]))
        _ = sweep.labels.configuration_codes  # seconds for a million cells, and better spent while they run

    def changed(self, name: str, running: list[int], settled: list[int]) -> None:
        """Take news of cells that have more trials to run, and of cells that have none."""
        if self._all_get_runs(name):
            for row in running:
                self._updates.setdefault((name, row), time.monotonic() + UPDATE_SECONDS)
        self._settle(name, np.array(settled, np.int64))

    def send_some(self) -> bool:
        """Keep every connection busy until one is done. Returns whether there was anything to send."""
        try:
            while len(self._requests) < self._client.connections and (request := self._next()):
                self._requests[self._submit(request)] = request
        except _FAULTS as error:
            self._failures[None] += 1
            self._start_afresh(error)
            return True
        done = futures.wait(self._requests, 0.25, futures.FIRST_COMPLETED).done
        if faults := list(filter(None, map(self._on_done, done))):
            self._start_afresh(faults[0])
        return bool(done or self._requests)

    def finish(self, report: Callable[[int], None], go_on: Callable[[], bool] = lambda: True) -> str | None:
        """Send all that is left, and `report` how much that still is. Returns why MLflow is behind, if it is."""
        for name, is_running in self._is_running.items():
            if is_running.any():
                self._settle(name, np.flatnonzero(is_running))
        self._failures = Counter({key: min(count, 1) for key, count in self._failures.items()})
        report(len(self._ready))
        while go_on() and self._failures[None] < ATTEMPTS and self.send_some():
            report(len(self._ready))
        fault = self.close()
        permanent = itertools.islice(self._permanent_faults, _MAX_FAULTS_NAMED)
        return "; ".join(filter(None, [*permanent, self._last_fault if self._ready else fault])) or None

    def close(self) -> str | None:
        """Mark the runs that are still running as killed. Return the error that prevented that, if any."""
        self._wait_for_all()
        try:
            for sync in self._syncs.values():
                sync.save_progress()
                sync.close()
            self._client.flush()
        except _FAULTS as error:
            return str(error)
        return None

    def _settle(self, name: str, rows: Integers) -> None:
        self._store.refresh()
        self._is_running[name][rows] = False
        if self._all_get_runs(name):
            for key in zip(itertools.repeat(name), rows.tolist()):
                self._updates.pop(key, None)
                self._ready[key] = None
        if not self._is_running[name].any():
            self._put_first([(name, _OVERVIEW)])

    def _all_get_runs(self, name: str) -> bool:
        """Return whether every cell of a sweep gets a run. If not, its overview says which do."""
        return Policy.of(self._sweeps[name][0], self._client.address.is_default).least != Detail.NONE

    def _put_first(self, keys: list[Key]) -> None:
        for key in reversed(keys):
            self._ready[key] = None
            self._ready.move_to_end(key, last=False)

    def _next(self) -> _Upload | None:
        now = time.monotonic()
        busy = {key for request in self._requests.values() for key in request.keys}

        def is_free(key: Key) -> bool:
            return key not in busy and self._failures[key] < ATTEMPTS

        # An overview changes what its cells are to hold, so nothing else is sent meanwhile.
        if any(row == _OVERVIEW for _, row in busy):
            return None
        ready = filter(is_free, self._ready)
        first = next(ready, None)
        if first and first[1] == _OVERVIEW:
            return None if busy else _Upload([first], None)
        if now > self._next_update and not any(request.began for request in self._requests.values()):
            # Entries are in the order in which they fall due.
            key = next(filter(is_free, self._updates), None)
            if key and self._updates[key] <= now:
                del self._updates[key]
                return _Upload([key], now)
        if first is None:
            return None
        count = self._sync(first[0]).cells_at_a_time
        is_group_short = count > max(len(self._ready), 1)
        if is_group_short and now < self._next_group and self._is_running[first[0]].any():
            return None
        self._next_group = now + UPDATE_SECONDS
        alike = itertools.takewhile(lambda key: key[0] == first[0] and key[1] != _OVERVIEW, ready)
        return _Upload([first, *itertools.islice(alike, count - 1)], None)

    def _submit(self, request: _Upload) -> futures.Future[Any]:
        name, row = request.keys[0]
        if row == _OVERVIEW:
            return self._threads.submit(self._sync(name).sync_overview)
        rows = [row for _, row in request.keys]
        return self._threads.submit(self._sync(name).sync_cells, rows, request.began is not None)

    def _on_done(self, task: futures.Future[Any]) -> BaseException | None:
        """Account for a finished request. Returns its error, if that is transient."""
        keys, began = self._requests.pop(task)
        error = task.exception()
        if error and not isinstance(error, _FAULTS):
            raise error
        name, row = keys[0]
        sync = self._syncs[name]
        self._permanent_faults |= sync.reconciler.permanent_faults
        now = time.monotonic()
        if began:
            self._next_update = began + (now - began) / UPDATE_SHARE
        if error and not isinstance(error, PermanentError):
            for key in keys:
                self._failures[key] += 1
                if not began:
                    self._ready.move_to_end(key)
            return error

        for key in keys:
            del self._failures[key]
            if not began:
                del self._ready[key]
        del self._failures[None]
        if error:
            self._permanent_faults[str(error)] = None
        elif row == _OVERVIEW:
            self._put_first([(name, row) for row in task.result().tolist()])
        if now > self._next_save:
            sync.save_progress()
            self._next_save = now + max((time.monotonic() - now) / UPDATE_SHARE**2, 1)
        return None

    def _wait_for_all(self) -> None:
        for task in futures.wait(self._requests).done:
            self._on_done(task)

    def _start_afresh(self, error: BaseException) -> None:
        """Forget what MLflow was thought to have, since a request may have gone through unanswered."""
        self._wait_for_all()
        for name in self._syncs:
            if not self._is_running[name].any():
                self._ready.setdefault((name, _OVERVIEW))  # so that the new object notes it as sent
        self._syncs.clear()
        if not self._last_fault:
            log.warning("%s; it will be tried again", error)
        self._last_fault = str(error)
        time.sleep(RETRY_SECONDS)

    def _sync(self, name: str) -> SweepSync:
        if name not in self._syncs:
            sweep, in_full = self._sweeps[name]
            self._syncs[name] = SweepSync(self._client, self._store, sweep, self._thorough, in_full)
        return self._syncs[name]
