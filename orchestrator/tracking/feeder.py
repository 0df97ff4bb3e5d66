"""The process that feeds MLflow from the store. `feeder_link` starts it and gives it its orders."""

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
from orchestrator.collecting import RARE, collecting_every
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import DATABASE, Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.delivery import Delivery, check_access
from orchestrator.tracking.runs import TrackingError

_orders: queue.SimpleQueue[dict[str, Any]] = queue.SimpleQueue()
_reports = sys.stdout


def _report(**content: Any) -> None:
    _reports.write(json.dumps(content) + "\n")
    _reports.flush()


class _PassedOn(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        _report(warning=record.getMessage())


def main() -> str | None:
    """Until told to stop, or to finish and done with that. Returns why MLflow is behind, if it is."""
    setup = _orders.get()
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

    delivery, pause = Delivery(folder, client), 0.0
    while True:
        with contextlib.suppress(queue.Empty):
            while order := _orders.get(timeout=pause):
                pause = 0.0
                if order["do"] == "stop":
                    delivery.close()
                    return "stopped"
                if order["do"] == "finish":  # only an order to stop can follow
                    return delivery.finish(lambda count: _report(synced=count), _orders.empty)
                _obey(order, delivery, folder)
        pause = 0.0 if delivery.send_some() else 0.25


def _obey(order: dict[str, Any], delivery: Delivery, folder: Folder) -> None:
    if order["do"] == "prepare":
        for module in ("pandas", *(["orchestrator.report.trace_figure"] if order["pictures"] else [])):
            importlib.import_module(module)  # PyArrow would import the first at its first array
    elif order["do"] == "follow":
        delivery.follow(folder.sweep(order["sweep"]), order["running"])
    else:
        (delivery.settle if order["do"] == "settle" else delivery.update)((order["sweep"], order["cell"]))


def _listen() -> None:
    for line in sys.stdin:
        _orders.put(json.loads(line))
    os._exit(1)  # the driver was killed, and its lock on the folder is gone


if __name__ == "__main__":
    sys.stdout = sys.stderr
    logging.getLogger("orchestrator").addHandler(_PassedOn())
    logging.getLogger("orchestrator").propagate = False
    threading.Thread(target=_listen, daemon=True).start()
    with collecting_every(RARE):
        _report(fault=main())
    os._exit(0)  # the listener still holds standard input
