"""The driver's end of the process that feeds MLflow while a sweep runs.

It is a process and not a thread, so that a slow or dead MLflow can take neither time nor the
interpreter from the driver, and can always be stopped. They exchange lines of JSON.
"""

import contextlib
import json
import logging
import queue
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from typing import Any, Self

from optimizer.errors import InputError
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address
from orchestrator.tracking.selection import has_pictures
from orchestrator.waiting import remarking

log = logging.getLogger(__name__)

_STOPPING_SECONDS = 5


class FeederLink:
    def __init__(self, folder: Folder, address: Address, experiments: list[str]) -> None:
        self._process = subprocess.Popen(
            # -P: the user's folder may hold an optimizer.py.
            [sys.executable, "-P", "-m", "orchestrator.tracking.feeder"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            start_new_session=True,  # Ctrl-C is for the driver, which then says what to do
        )
        self._orders: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._reports: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._address, self._connected = address, False
        threading.Thread(target=self._write_orders, daemon=True).start()
        threading.Thread(target=self._read_reports, daemon=True).start()
        # Through the pipe, because anyone can read a command line and the URI may hold a password.
        self._orders.put({"root": str(folder.root), "uri": address.uri, "experiments": experiments})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._orders.put({"do": "stop"})
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOPPING_SECONDS if self._connected else 0)
        finally:
            self._process.kill()
            self._process.wait()
            self._orders.put(None)

    def wait_until_connected(self) -> None:
        if not self._connected:
            with remarking(f"MLflow at {self._address} has yet to answer"):
                if fault := self._reports.get().get("fault"):
                    raise InputError(fault)
        self._connected = True

    def prepare(self, sweeps: Sequence[Sweep]) -> None:
        """Trials are coming. Its slow imports can overlap with Ray's start."""
        self._orders.put({"do": "prepare", "pictures": any(map(has_pictures, sweeps))})

    def follow(self, sweep: Sweep, running: list[str]) -> None:
        """The sweep is saved, and the cells with these ids are about to run."""
        self._orders.put({"do": "follow", "sweep": sweep.name, "running": running})

    def changed(self, sweep: Sweep, cell: Cell, settled: bool) -> None:
        self._orders.put({"do": "settle" if settled else "update", "sweep": sweep.name, "cell": cell.id})

    def finish(self, advance: Callable[[int], None]) -> str | None:
        """Wait until MLflow has everything. If it cannot, return why."""
        self._orders.put({"do": "finish"})
        with remarking(
            f"MLflow at {self._address} is slow; after Ctrl-C, `marginlab sync` sends the rest"
        ) as patience:
            while "synced" in (report := self._reports.get()):
                if report["synced"]:
                    patience.renew()
                    advance(report["synced"])
        return report.get("fault")

    def _write_orders(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while order := self._orders.get():
                print(json.dumps(order), file=pipe, flush=True)

    def _read_reports(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for report in map(json.loads, pipe):
                if "warning" in report:
                    log.warning("%s", report["warning"])
                else:
                    self._reports.put(report)
        self._reports.put({"fault": "the process that feeds MLflow ended early"})
