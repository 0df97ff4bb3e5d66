"""The process that feeds MLflow from the store. `feeder_link` starts it and gives it its orders."""

import contextlib
import importlib
import json
import os
import queue
import sys
import threading
import time
from concurrent import futures
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.mirror import Mirror, close_abandoned
from orchestrator.tracking.runs import Client, TrackingError

UPDATE_SECONDS = 3.0  # between two updates of a cell that is still running, at least
UPDATE_SHARE = 0.1  # of this process's time goes to such updates, at most
RETRY_SECONDS = 2.0
LAST_ATTEMPTS = 3

Key = tuple[str, str]  # a sweep's name and a cell's id


class _Feeder:
    def __init__(self, folder: Folder, client: Client) -> None:
        self.folder, self.client = folder, client
        self.cells: dict[Key, Any] = {}
        self.mirrors: dict[str, Mirror] = {}
        self.settled: dict[Key, None] = {}  # ready to be sent, in order
        self.running: dict[Key, float | None] = {}  # when the next update is due, if there is news
        self.threads = futures.ThreadPoolExecutor(client.connections)
        self.in_flight: dict[futures.Future[None], tuple[Key, float | None]] = {}  # and when an update began
        self.rest_until = 0.0
        self.noted = 0.0

    def obey(self, order: dict[str, Any]) -> None:
        if order["do"] == "follow":
            cells = {(order["sweep"], cell.id): cell for cell in self.folder.sweep(order["sweep"]).cells}
            self.cells |= cells
            self.running |= {(order["sweep"], id): None for id in order["running"]}
            self.settled |= {key: None for key in cells if key not in self.running}
        elif order["do"] == "prepare":
            for module in ("pandas", *(["orchestrator.report.trace_figure"] if order["pictures"] else [])):
                importlib.import_module(module)  # PyArrow would import the first at its first array
        elif order["do"] == "update":
            key = order["sweep"], order["cell"]
            self.running[key] = self.running[key] or time.monotonic() + UPDATE_SECONDS
        elif order["do"] == "settle":
            del self.running[order["sweep"], order["cell"]]
            self.settled[order["sweep"], order["cell"]] = None
        elif order["do"] == "finish":
            self.settled |= dict.fromkeys(self.running)
            self.running.clear()

    def send_some(self) -> bool:
        """Keep every connection busy until one is done. Returns whether there was anything to send."""
        while len(self.in_flight) < self.client.connections and (key := self._next()):
            running = key in self.running
            if running:
                self.running[key] = None
            task = self.threads.submit(self._mirror(key[0]).sync, self.cells[key], running)
            self.in_flight[task] = key, time.monotonic() if running else None
        if not self.in_flight:
            return False
        for task in futures.wait(self.in_flight, 0.25, futures.FIRST_COMPLETED).done:
            (key, began), now = self.in_flight.pop(task), time.monotonic()
            task.result()
            if began:
                self.rest_until = began + (now - began) / UPDATE_SHARE
            else:
                del self.settled[key]
            if now > self.noted + 1:
                self.noted = now
                self.mirrors[key[0]].note_progress()
        return True

    def _next(self) -> Key | None:
        now, busy = time.monotonic(), {key for key, _ in self.in_flight.values()}
        if now > self.rest_until and not any(began for _, began in self.in_flight.values()):
            due = [
                (when, key) for key, when in self.running.items() if when and when <= now and key not in busy
            ]
            if due:
                return min(due)[1]
        return next((key for key in self.settled if key not in busy), None)

    def start_afresh(self) -> None:
        """A request may have gone through unanswered, so MLflow is looked at again."""
        futures.wait(self.in_flight)
        self.in_flight.clear()
        self.mirrors.clear()

    def close(self) -> None:
        futures.wait(self.in_flight)
        for mirror in self.mirrors.values():
            mirror.note_progress()
            mirror.close()
        self.client.flush()

    def _mirror(self, name: str) -> Mirror:
        if name not in self.mirrors:
            self.mirrors[name] = Mirror(self.client, self.folder, self.folder.sweep(name))
        return self.mirrors[name]


def main() -> None:
    reports, sys.stdout = sys.stdout, sys.stderr

    def report(**content: Any) -> None:
        print(json.dumps(content), file=reports, flush=True)

    orders: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(orders,), daemon=True).start()
    setup = orders.get()
    folder = Folder(Path(setup["root"]))
    address = Address.choose(folder, setup["uri"])
    try:
        client = connect(folder, address)
        for name in setup["names"]:
            client.find_experiment(name)
        close_abandoned(client, folder)
    except InputError as error:
        return report(fault=str(error))
    except TrackingError as error:
        remedy = f"; if {DATABASE} is damaged, delete it and it will be rebuilt" if address.is_default else ""
        return report(fault=f"cannot use {error}{remedy}")
    report(connected=True)
    return report(fault=_feed(_Feeder(folder, client), orders, report))


def _feed(feeder: _Feeder, orders: queue.SimpleQueue[dict[str, Any]], report: Any) -> str | None:
    """Until told to stop, or to finish and done with that. Returns why MLflow is behind, if it is."""
    finishing, faults, reported, pause = False, 0, 0, 0.0
    while True:
        with contextlib.suppress(queue.Empty):
            while order := orders.get(timeout=pause):
                pause = 0.0
                if order["do"] == "stop":
                    with contextlib.suppress(TrackingError, OSError):
                        feeder.close()
                    return "stopped"
                if order["do"] == "finish":
                    finishing, faults = True, min(faults, 1)
                feeder.obey(order)
        waiting = len(feeder.settled)
        try:
            busy = feeder.send_some()
            if finishing and not busy:
                feeder.close()
                return None
        except (TrackingError, InputError, OSError) as error:
            faults += 1
            if finishing and faults >= LAST_ATTEMPTS:
                return str(error)
            if faults == 1:
                report(warning=f"{error}; the sweep goes on, and MLflow will be tried again")
            feeder.start_afresh()
            time.sleep(RETRY_SECONDS)
            continue
        faults, pause = 0 if len(feeder.settled) < waiting else faults, 0.0 if busy else 0.25
        if finishing:
            synced = len(feeder.cells) - len(feeder.settled)
            report(synced=synced - reported)
            reported = synced


def _listen(orders: queue.SimpleQueue[dict[str, Any]]) -> None:
    for line in sys.stdin:
        orders.put(json.loads(line))
    os._exit(1)  # the driver was killed, and its lock on the folder is gone


if __name__ == "__main__":
    main()
    os._exit(0)  # the listener still holds standard input
