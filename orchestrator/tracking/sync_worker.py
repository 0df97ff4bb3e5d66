"""The process that copies results from the store to MLflow while a sweep runs. `sync_link` starts and
commands it.
"""

import contextlib
import importlib
import json
import logging
import os
import queue
import sys
import threading
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from orchestrator import spelling
from orchestrator.collecting import RARE, collecting_every
from orchestrator.store.folder import Folder
from orchestrator.store.sweeps import load_sweep
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.runs import TrackingError
from orchestrator.tracking.sync_queue import SyncQueue, check_access

_commands: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
_reports = sys.stdout


def _report(**content: Any) -> None:
    _reports.write(json.dumps(content) + "\n")
    _reports.flush()


class _ReportingHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _report(warning=record.getMessage())


def main(setup: dict[str, Any]) -> str | None:
    """Execute commands until one says to stop or to finish. Return why MLflow is behind, if it is."""
    folder = Folder(Path(setup["root"]))
    address = Address.choose(folder, setup["uri"])
    try:
        client = connect(folder, address)
        check_access(client, folder, setup["experiments"])
    except (InputError, OSError) as error:
        return str(error)
    except TrackingError as error:
        remedy = f"; if {DATABASE} is damaged, delete it and it will be rebuilt" if address.is_default else ""
        return f"cannot use {error}{remedy}"
    _report(connected=True)

    sync_queue = SyncQueue(folder, client)
    pause = 0.0
    while True:
        with contextlib.suppress(queue.Empty):
            while command := _commands.get(timeout=pause):
                pause = 0.0
                if command["do"] == "stop":
                    sync_queue.close()
                    return "stopped"
                if command["do"] == "finish":  # only "stop" can follow
                    return sync_queue.finish(lambda count: _report(left=count), _commands.empty)
                _execute(command, sync_queue, folder)
        pause = 0.0 if sync_queue.send_some() else 0.25


def _execute(command: dict[str, Any], sync_queue: SyncQueue, folder: Folder) -> None:
    if command["do"] == "prepare":
        for module in ("pandas", *(["orchestrator.report.trace_figure"] if command["pictures"] else [])):
            importlib.import_module(module)  # PyArrow would import the first at its first array
    elif command["do"] == "follow":
        sync_queue.follow(load_sweep(folder, command["sweep"]), command["running"])
    else:
        sync_queue.changed(command["sweep"], command["running"], command["settled"])


def _listen() -> None:
    for line in sys.stdin:
        _commands.put(json.loads(line))
    os._exit(1)  # the driver was killed, and its lock on the folder is gone


if __name__ == "__main__":
    sys.stdout = sys.stderr
    logging.getLogger("orchestrator").addHandler(_ReportingHandler())
    logging.getLogger("orchestrator").propagate = False
    threading.Thread(target=_listen, daemon=True).start()
    _setup = _commands.get()
    with collecting_every(RARE), spelling.as_keywords(_setup["keywords"]):
        _report(fault=main(_setup))
    os._exit(0)  # the listener still holds standard input
