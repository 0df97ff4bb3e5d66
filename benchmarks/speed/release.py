"""This checkout beside the first release, which is taken from git's history."""

import contextlib
import functools
import io
import os
import resource
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from benchmarks.speed.scoring import Contestant, Scores, microseconds

RELEASE = "a8acff1"
_CHECKOUT = Path(__file__).parents[2]

_FIRST_USE = """
from optimizer import Integer, Real, Space, minimize
minimize(lambda x: x @ x, Space([Real(), Integer(0, 9)]), 5000, seed=0)
"""
_TRIALS_ON_REQUEST = """
import functools, os, sys
from benchmarks.speed import contestants
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # both on one core, since cores may differ in speed
compiled = functools.cache(contestants.compiled)
for name, n, seed in map(str.split, sys.stdin):
    run = compiled(name, int(n))
    print(sum(run(10 * int(seed) + k) for k in range(max(200 // int(n) - 2, 1))), flush=True)
"""


@dataclass(frozen=True)
class Version:
    name: str
    source: Path

    @property
    def environment(self) -> dict[str, str]:
        own = {
            key: value
            for key, value in os.environ.items()
            if key not in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI")
        }
        return own | {"PYTHONPATH": str(self.source), "PYTHONSAFEPATH": "1"}


NOW = Version("now", _CHECKOUT)


@contextlib.contextmanager
def both_versions() -> Iterator[tuple[Version, Version]]:
    archive = subprocess.run(["git", "archive", RELEASE], cwd=_CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this part needs a clone whose history has the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Version("the release", Path(folder)), NOW


def first_use(scores: Scores) -> None:
    """the processor time of the first `minimize` on a machine"""
    seconds = []
    with both_versions() as versions:
        for version in versions:
            with tempfile.TemporaryDirectory() as empty:
                before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
                environment = version.environment | {"NUMBA_CACHE_DIR": empty}
                subprocess.run(
                    [sys.executable, "-c", _FIRST_USE], env=environment, check=True, capture_output=True
                )
                seconds.append(sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before)
            scores.show(version.name, seconds[-1], "s")
    scores.show("now, as a share of the release's", 100 * seconds[1] / seconds[0], "%", most=40)


def evaluations(scores: Scores) -> None:
    """an evaluation on ellipsoid-int, with default traces, over the release's"""
    with both_versions() as versions, contextlib.ExitStack() as stack:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", _TRIALS_ON_REQUEST]
        servers = [
            stack.enter_context(subprocess.Popen(command, env=v.environment, **pipes)) for v in versions
        ]
        for n in (20, 60):
            for name in ("elitist-cmawm", "cmawm", "auto"):
                contestants: dict[str, Contestant] = {
                    version.name: functools.partial(_request, server, name, n)
                    for version, server in zip(versions, servers, strict=True)
                }
                before, now = microseconds(contestants, seconds=0.03, rounds=61).values()
                scores.show(f"N = {n}: {name}", now / before, "×", most=1.1)


def _request(server: Any, name: str, n: int, seed: int) -> int:
    print(name, n, seed, file=server.stdin, flush=True)
    return int(server.stdout.readline())
