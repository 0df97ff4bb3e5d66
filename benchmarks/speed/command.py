"""Measuring the command itself, from its start to its exit."""

import contextlib
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from benchmarks.speed.versions import NOW, Version


@dataclass
class Usage:
    seconds: float = 0.0
    ended: float = 0.0
    driver_seconds: float = 0.0  # of processor time
    feeder_seconds: float = 0.0
    driver_megabytes: float = 0.0
    feeder_megabytes: float = 0.0
    programs: set[str] = field(default_factory=set)


def measured(out: Path, *arguments: str, version: Version = NOW) -> Usage:
    command = [sys.executable, "-m", "orchestrator", *arguments, "--out", str(out)]
    usage, began = Usage(), time.time()
    with tempfile.TemporaryFile("w+") as said:
        driver = psutil.Popen(command, stdout=said, stderr=said, env=version.environment)
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error):
                _look(driver, usage)
            with contextlib.suppress(psutil.TimeoutExpired):
                driver.wait(0.2)
        if driver.returncode:
            said.seek(0)
            sys.exit(f"{version.name}: `marginlab {arguments[0]}` failed:\n{said.read()[-2000:]}")
    usage.ended = time.time()
    usage.seconds = usage.ended - began
    return usage


def _look(driver: psutil.Process, usage: Usage) -> None:
    usage.driver_seconds = sum(driver.cpu_times()[:2])
    usage.driver_megabytes = max(usage.driver_megabytes, driver.memory_info().rss / 1e6)
    for child in driver.children():
        usage.programs.add(child.name())
        if "orchestrator.tracking.feeder" in child.cmdline():
            usage.feeder_seconds = sum(child.cpu_times()[:2])
            usage.feeder_megabytes = max(usage.feeder_megabytes, child.memory_info().rss / 1e6)


def grid(cells: int, trials: int, problem: str = "sphere-int", dim: int = 20) -> list[str]:
    """The arguments that run so many trials in all."""
    alphas = ",".join(f"{0.2 + 1.2 * cell / cells:.5g}/N" for cell in range(cells))
    return f"run --problem {problem} --dim {dim} --set alpha={alphas} --trials {trials // cells}".split()


@contextlib.contextmanager
def scratch(*versions: Version) -> Iterator[Path]:
    with tempfile.TemporaryDirectory() as folder:
        for version in versions or [NOW]:
            measured(
                Path(folder, "warm-up", version.name), *grid(1, 1), version=version
            )  # compiling is not timed
        yield Path(folder)
