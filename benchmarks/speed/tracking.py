"""Benchmarks of what it costs to send a sweep to MLflow, in the default database and on a server."""

import contextlib
import http.client
import math
import os
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import psutil

from benchmarks.speed.command import grid, measured, scratch
from benchmarks.speed.large_sweeps import REFERENCE
from benchmarks.speed.proxy import Proxy
from benchmarks.speed.scoring import Scores
from benchmarks.speed.versions import Version, both_versions

TRIALS = 50
CELLS = 100  # so many that no picture is drawn, and imports weigh little
TRIAL_SECONDS = 0.1
OVERVIEW_SECONDS = 20
DATABASE = "BENCH_DATABASE"  # the variable that names an empty PostgreSQL database


def default_database(scores: Scores) -> None:
    """Time sending cells of 50 trials to the default database."""
    with scratch() as folder:
        for dim in (20, 100):
            out = folder / str(dim)
            measured(out, *grid(CELLS, CELLS * TRIALS, dim=dim))
            shutil.rmtree(out / "artifacts")
            for path in out.glob("mlflow.db*"):
                path.unlink()
            seconds = _seconds_to_send(out) / CELLS
            scores.show(f"N = {dim}: a cell", seconds * 1e3, "ms")
            scores.show(
                f"N = {dim}: cores fed, with trials of 100 ms", TRIALS * TRIAL_SECONDS / seconds, least=100
            )


def servers(scores: Scores) -> None:
    """Measure an `mlflow server` while it receives 200 cells of 50 trials at N = 20."""
    _compare_on_a_server(scores, grid(200, 200 * TRIALS))


def reference_on_a_server(scores: Scores) -> None:
    """Measure an `mlflow server` while it receives the reference sweep. The earlier release needs about an hour."""
    _compare_on_a_server(scores, ["run", str(REFERENCE)])


def _compare_on_a_server(scores: Scores, command: list[str]) -> None:
    with both_versions() as versions, scratch(*versions) as folder:
        costs = [server_costs(folder / version.name, command, version) for version in versions]
    seconds, requests, _ = zip(*costs, strict=True)
    scores.compare("the server's processor time", seconds, "s", 5)
    scores.compare("requests", requests, "", 1)
    scores.show(
        "the overview is there after the last trial", costs[1].overview_seconds, "s", most=OVERVIEW_SECONDS
    )


class ServerCosts(NamedTuple):
    seconds: float
    requests: int
    overview_seconds: float


def server_costs(folder: Path, command: list[str], version: Version) -> ServerCosts:
    """Run a sweep against a new server: on SQLite, or on the empty database that `DATABASE` names."""
    folder.mkdir()
    requests: list[float] = []
    overview_times = [math.nan]

    def record_request(method: str, path: str, body: bytes) -> None:
        requests.append(time.time())
        if b"marginlab.overview" in body:  # the tag that marks it as sent
            overview_times.append(time.time())

    database = os.environ.get(DATABASE) or f"sqlite:///{folder}/server.db"
    with _server(database, folder) as (uri, server), Proxy(uri, record_request) as proxy:
        before = _processor_seconds(server)
        measured(
            folder / "out",
            *command,
            "--tracking-uri",
            proxy.uri,
            "--experiment",
            version.name,
            version=version,
        )
        seconds = _processor_seconds(server) - before
    last_trial = max(path.stat().st_mtime for path in folder.glob("out/traces/*/*.parquet"))
    return ServerCosts(seconds, len(requests), overview_times[-1] - last_trial)


def _processor_seconds(server: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in [server, *server.children(recursive=True)])


def _seconds_to_send(out: Path) -> float:
    """Return the time that `sync` needs to send a sweep, minus its time when nothing is left to send."""
    first, again = (measured(out, "sync").seconds for _ in range(2))
    return first - again


@contextlib.contextmanager
def _server(database: str, folder: Path) -> Iterator[tuple[str, psutil.Process]]:
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    command = [sys.executable, "-m", "mlflow", "server", "--host", "127.0.0.1", "--port", str(port)]
    command += ["--workers", "1", "--backend-store-uri", database, "--artifacts-destination", str(folder)]
    quiet = {
        "MLFLOW_DISABLE_TELEMETRY": "true",
        "MLFLOW_MODEL_CATALOG_URI": "",
        "MLFLOW_SERVER_ENABLE_JOB_EXECUTION": "false",
    }
    server = psutil.Popen(
        command, env=os.environ | quiet, cwd=folder, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL
    )
    try:
        while not _answers(port):
            if server.poll() is not None:
                sys.exit("`mlflow server` did not start")
            time.sleep(0.5)
        yield f"http://127.0.0.1:{port}", server
    finally:
        with contextlib.suppress(psutil.NoSuchProcess):
            for process in [server, *server.children(recursive=True)]:
                process.kill()


def _answers(port: int) -> bool:
    """Return whether the server answers. This also warms it up, which the first contestant would otherwise
    pay for.
    """
    with (
        contextlib.suppress(OSError),
        contextlib.closing(http.client.HTTPConnection("127.0.0.1", port)) as server,
    ):
        server.request("GET", "/api/2.0/mlflow/experiments/get?experiment_id=0")
        return server.getresponse().status == 200
    return False
