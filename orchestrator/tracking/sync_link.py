"""The driver's end of the process that writes to MLflow while a sweep runs.

It is a process and not a thread, so that a slow or dead MLflow cannot block the driver or hold its GIL, and
can always be stopped. The driver sends commands, and the process answers with reports, both as lines of JSON.
There is one report on connecting, then any number with the cells that are `left` after `finish`, and a last
one. A report's `fault` says what failed.
"""

import contextlib
import json
import logging
import os
import queue
import subprocess
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from optimizer.arrays import Integers
from optimizer.errors import InputError
from optimizer.processes.children import Children
from optimizer.processes.cores import thread_counts
from orchestrator import spelling
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address
from orchestrator.tracking.selection import has_pictures
from orchestrator.waiting import Progress, warn_if_slow

log = logging.getLogger(__name__)

_STOPPING_SECONDS = 5


@contextlib.contextmanager
def showing_what_is_left(address: Address, progress: Progress) -> Iterator[Callable[[int], None]]:
    """Yield a function that is told how many cells are left to send.

    It updates the progress bar, and warns if that number stops falling.
    """
    left = 0

    def report(now_left: int) -> None:
        nonlocal left
        if now_left > left:
            progress.stage("MLflow", now_left)
        elif now_left < left:
            slow.reset()
            progress.advance(left - now_left)
        left = now_left

    with warn_if_slow(f"MLflow at {address} is slow; after Ctrl-C, `marginlab sync` sends the rest") as slow:
        progress.stage("MLflow")
        yield report


class SyncLink:
    """Starts `sync_worker`, sends it commands and receives its reports."""

    def __init__(self, folder: Folder, address: Address, experiments: list[str]) -> None:
        self._children = Children()
        self._process = self._children.start(
            "-m",
            "orchestrator.tracking.sync_worker",
            shielded=True,  # from Ctrl-C, so that the driver can stop it cleanly
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            text=True,
            env=os.environ | thread_counts(1),  # the cores are for the trials
        )
        self._commands: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        self._reports: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
        self._address = address
        self._connected = False
        threading.Thread(target=self._write_commands, daemon=True).start()
        threading.Thread(target=self._read_reports, daemon=True).start()
        # Through the pipe, because anyone can read a command line and the URI may hold a password.
        setup: dict[str, Any] = {"root": str(folder.root), "uri": address.uri, "experiments": experiments}
        setup["keywords"] = spelling.uses_keywords()  # whether messages name Python keywords or flags
        self._commands.put(setup)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._commands.put({"do": "stop"})
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self._process.wait(_STOPPING_SECONDS if self._connected else 0)
        finally:
            self._children.close()
            self._commands.put(None)

    def wait_until_connected(self) -> None:
        if not self._connected:
            with warn_if_slow(f"MLflow at {self._address} has yet to answer"):
                if fault := self._reports.get().get("fault"):
                    raise InputError(fault)
        self._connected = True

    def prepare(self, sweeps: Sequence[Sweep]) -> None:
        """Say that trials are coming, so that the worker's slow imports overlap with Ray's start."""
        self._commands.put({"do": "prepare", "pictures": any(map(has_pictures, sweeps))})

    def follow(self, sweep: Sweep, running: Integers) -> None:
        """Say that the sweep is saved, and that the cells in these rows are about to run."""
        self._commands.put({"do": "follow", "sweep": sweep.name, "running": running.tolist()})

    def changed(self, sweep: Sweep, running: Integers, settled: Integers) -> None:
        """Report the cells that have new results: those in `running` have more trials to run, and those in
        `settled` do not.
        """
        self._commands.put(
            {"do": "change", "sweep": sweep.name, "running": running.tolist(), "settled": settled.tolist()}
        )

    def finish(self, progress: Progress) -> str | None:
        """Wait until MLflow has everything. If it cannot, return why."""
        self._commands.put({"do": "finish"})
        with showing_what_is_left(self._address, progress) as show:
            while "left" in (report := self._reports.get()):
                show(report["left"])
        return report.get("fault")

    def _write_commands(self) -> None:
        assert self._process.stdin
        with contextlib.suppress(OSError), self._process.stdin as pipe:
            while command := self._commands.get():
                print(json.dumps(command), file=pipe, flush=True)

    def _read_reports(self) -> None:
        assert self._process.stdout
        with self._process.stdout as pipe:
            for line in pipe:
                try:
                    report = dict(json.loads(line))
                except (ValueError, TypeError):
                    continue  # printed while Python started, as a sitecustomize module may
                if "warning" in report:
                    log.warning("%s", report["warning"])
                else:
                    self._reports.put(report)
        self._reports.put({"fault": "the process that writes to MLflow ended early"})
