"""Benchmarks that time this checkout beside the earlier release, to catch regressions."""

import contextlib
import functools
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

from benchmarks.speed.command import grid, measured, scratch
from benchmarks.speed.scoring import Contestant, Scores, microseconds
from benchmarks.speed.versions import both_versions

_TRIALS_ON_REQUEST = """
import functools, os, sys
from benchmarks.speed import contestants
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})  # both on one core, since cores may differ in speed
compiled = functools.cache(contestants.compiled)
for name, n, seed in map(str.split, sys.stdin):
    run = compiled(name, int(n))
    print(sum(run(10 * int(seed) + k) for k in range(max(200 // int(n) - 2, 1))), flush=True)
"""
_RUNS_ON_REQUEST = """
import os, sys
import numpy as np
from optimizer import Integer, Real, Space, minimize
os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
for name, n, seed in map(str.split, sys.stdin):
    weights = np.geomspace(1, 1e4, int(n))
    space = Space([Real(-3, 5), Integer(-3, 5)] * (int(n) // 2))
    result = minimize(lambda x: float(weights @ (x * x)), space, seed=int(seed), optimizer=name)
    print(result.evaluations, flush=True)
"""


def evaluations(scores: Scores) -> None:
    """Compare an evaluation in a sweep, on ellipsoid-int with default traces, with the release's."""
    _compare_evaluations(scores, _TRIALS_ON_REQUEST, (20, 60))


def library(scores: Scores) -> None:
    """Compare an evaluation in `minimize`, with a cheap objective and a budget of 1000·N, with the release's."""
    _compare_evaluations(scores, _RUNS_ON_REQUEST, (2, 6, 20))


def _compare_evaluations(scores: Scores, program: str, dims: tuple[int, ...]) -> None:
    with both_versions() as versions, contextlib.ExitStack() as stack:
        pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        command = [sys.executable, "-c", program]
        servers = [
            stack.enter_context(subprocess.Popen(command, env=v.environment, **pipes)) for v in versions
        ]
        for n in dims:
            for name in ("elitist-cmawm", "cmawm", "auto"):
                contestants: dict[str, Contestant] = {
                    version.name: functools.partial(_request, server, name, n)
                    for version, server in zip(versions, servers, strict=True)
                }
                before, now = microseconds(contestants, seconds=0.03, rounds=31).values()
                # A tenth is within the noise of this measurement.
                scores.show(f"N = {n}: {name}", now / before, "×", most=1.5 if name == "auto" else 1.1)


def _request(server: Any, name: str, n: int, seed: int) -> int:
    print(name, n, seed, file=server.stdin, flush=True)
    return int(server.stdout.readline())


def sweeps(scores: Scores) -> None:
    """Compare whole commands on sphere-int at N = 20 with the release's, by the median of three runs."""
    readme = ["run", "--problem", "sphere-int", "--dim", "20", "--set", "alpha=0.25/N,1/N"]
    with both_versions() as versions, scratch(*versions) as folder:
        for name, arguments in (("the README's 2 cells of 50", readme), ("200 cells of 10", grid(200, 2000))):
            rounds = [
                [
                    measured(folder / name / f"{v.name}-{turn}", *arguments, version=v).seconds
                    for v in versions
                ]
                for turn in range(3)
            ]
            scores.compare(name, list(map(statistics.median, zip(*rounds, strict=True))), "s", 1)


def reproduce(scores: Scores) -> None:
    """Compare `marginlab reproduce` with the release's."""
    with both_versions() as versions, tempfile.TemporaryDirectory() as folder:
        seconds = []
        for version in versions:
            measured(Path(folder, "warm-up", version.name), "reproduce", "--quick", version=version)
            seconds.append(measured(Path(folder, version.name), "reproduce", version=version).seconds)
    scores.compare("the whole paper", seconds, "s", 1)
