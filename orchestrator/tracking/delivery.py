"""Getting cells into MLflow, over several connections, whatever goes wrong with one of them.

A fault that passes is tried again, behind the other cells. One that lasts is said once, and the rest go on.
"""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterable
from concurrent import futures

from optimizer.errors import InputError
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Folder
from orchestrator.tracking.mirror import Mirror, close_abandoned
from orchestrator.tracking.ownership import identity
from orchestrator.tracking.runs import Client, Refusal, TrackingError

log = logging.getLogger(__name__)

UPDATE_SECONDS = 3.0  # between two updates of a cell that is still running, at least
UPDATE_SHARE = 0.1  # of the time goes to such updates, at most
RETRY_SECONDS = 2.0
ATTEMPTS = 4  # in a row, once no more trials are coming
_FAULTS = (TrackingError, InputError, OSError)

Key = tuple[str, str]  # a sweep's name and a cell's id


def check_access(client: Client, folder: Folder, experiments: Iterable[str]) -> None:
    """Before any trial runs. The caller holds the folder's lock."""
    for name in experiments:
        if client.address.is_default:
            client.find_experiment(name)
        else:
            client.check_writable(client.experiment(name), identity(folder)["id"])
    close_abandoned(client, folder)


class Delivery:
    def __init__(self, folder: Folder, client: Client, thorough: bool = False) -> None:
        self._folder, self._client, self._thorough = folder, client, thorough
        self._sweeps: dict[str, Sweep] = {}
        self._cells: dict[Key, Cell] = {}
        self._mirrors: dict[str, Mirror] = {}
        self._settled: dict[Key, None] = {}  # ready to be sent, in order
        self._running: dict[Key, float | None] = {}  # when the next update is due, if there is news
        self._threads = futures.ThreadPoolExecutor(client.connections)
        self._in_flight: dict[futures.Future[None], tuple[Key, float | None]] = {}  # and when an update began
        self._failures: Counter[Key | None] = Counter()  # in a row; None stands for MLflow as a whole
        self._lasting: dict[str, None] = {}
        self._last_fault = ""
        self._rest_until = self._noted = 0.0

    def follow(self, sweep: Sweep, running: Iterable[str] = ()) -> None:
        self._sweeps[sweep.name] = sweep
        cells = {(sweep.name, cell.id): cell for cell in sweep.cells}
        self._cells |= cells
        self._running |= {(sweep.name, id): None for id in running}
        self._settled |= {key: None for key in cells if key not in self._running}

    def update(self, key: Key) -> None:
        self._running[key] = self._running[key] or time.monotonic() + UPDATE_SECONDS

    def settle(self, key: Key) -> None:
        del self._running[key]
        self._settled[key] = None

    def send_some(self) -> bool:
        """Keep every connection busy until one is done. Returns whether there was anything to send."""
        try:
            while len(self._in_flight) < self._client.connections and (key := self._next()):
                running = key in self._running
                task = self._threads.submit(self._mirror(key[0]).sync, self._cells[key], running)
                self._running |= {key: None} if running else {}
                self._in_flight[task] = key, time.monotonic() if running else None
        except _FAULTS as error:
            self._failures[None] += 1
            self._start_afresh(error)
            return True
        done = futures.wait(self._in_flight, 0.25, futures.FIRST_COMPLETED).done
        if faults := list(filter(None, map(self._land, done))):
            self._start_afresh(faults[0])
        return bool(done or self._in_flight)

    def finish(self, advance: Callable[[int], None], go_on: Callable[[], bool] = lambda: True) -> str | None:
        """Send all that is left. Returns why MLflow is behind, if it is."""
        self._settled |= dict.fromkeys(self._running)
        self._running.clear()
        self._failures = Counter({key: min(count, 1) for key, count in self._failures.items()})
        reported = 0
        while go_on() and self._failures[None] < ATTEMPTS and self.send_some():
            advance((synced := len(self._cells) - len(self._settled)) - reported)
            reported = synced
        fault = self.close()
        return "; ".join(filter(None, [*self._lasting, self._last_fault if self._settled else fault])) or None

    def close(self) -> str | None:
        """Mark what still runs as killed. Returns what kept it from that."""
        for task in futures.wait(self._in_flight).done:
            self._land(task)
        try:
            for mirror in self._mirrors.values():
                mirror.note_progress()
                mirror.close()
            self._client.flush()
        except _FAULTS as error:
            return str(error)
        return None

    def _next(self) -> Key | None:
        now, busy = time.monotonic(), {key for key, _ in self._in_flight.values()}

        def is_free(key: Key) -> bool:
            return key not in busy and self._failures[key] < ATTEMPTS

        if now > self._rest_until and not any(began for _, began in self._in_flight.values()):
            due = [
                (when, key) for key, when in self._running.items() if when and when <= now and is_free(key)
            ]
            if due:
                return min(due)[1]
        return next(filter(is_free, self._settled), None)

    def _land(self, task: futures.Future[None]) -> BaseException | None:
        """Returns its fault, if that may pass."""
        (key, began), error, now = self._in_flight.pop(task), task.exception(), time.monotonic()
        if error and not isinstance(error, _FAULTS):
            raise error
        mirror = self._mirrors[key[0]]
        for file, reason in list(mirror.refused.items()):
            self._note_lasting(f"{file.partition('/')[0]} was left out: {reason}")
        if began:
            self._rest_until = began + (now - began) / UPDATE_SHARE
        else:
            del self._settled[key]
        if isinstance(error, Refusal):
            self._note_lasting(str(error))
        elif error:
            self._failures[key] += 1
            self._settled |= {} if began else {key: None}
            return error
        del self._failures[key], self._failures[None]
        if now > self._noted + 1:
            self._noted = now
            mirror.note_progress()
        return None

    def _start_afresh(self, error: BaseException) -> None:
        """A request may have gone through unanswered, so MLflow is looked at again."""
        for task in futures.wait(self._in_flight).done:
            self._land(task)
        self._mirrors.clear()
        if not self._last_fault:
            log.warning("%s; it will be tried again", error)
        self._last_fault = str(error)
        time.sleep(RETRY_SECONDS)

    def _note_lasting(self, fault: str) -> None:
        if len(self._lasting) < 5:
            self._lasting[fault] = None

    def _mirror(self, name: str) -> Mirror:
        if name not in self._mirrors:
            self._mirrors[name] = Mirror(self._client, self._folder, self._sweeps[name], self._thorough)
        return self._mirrors[name]
