"""Runs a marginlab command for the benchmarks, and measures the time and the memory of its processes."""

import contextlib
import re
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from benchmarks.speed.versions import NOW, Version

# The module of the process that writes to MLflow, today and in earlier versions.
_SYNC_MODULES = {"orchestrator.tracking.sync_worker", "orchestrator.tracking.feeder"}


@dataclass
class Usage:
    """What a command has used. The driver is the command's own process."""

    seconds: float = 0.0
    ended: float = 0.0
    driver_seconds: float = 0.0  # of processor time
    sync_seconds: float = 0.0  # likewise, of the process that writes to MLflow
    driver_megabytes: float = 0.0  # at the peak
    sync_megabytes: float = 0.0
    most_megabytes: float = 0.0  # of any process
    programs: set[str] = field(default_factory=set)
    workers: dict[int, float] = field(default_factory=dict)  # their processor time, by process id

    @property
    def worker_seconds(self) -> float:
        return sum(self.workers.values())


def measured(out: Path, *arguments: str, version: Version = NOW) -> Usage:
    """Run a marginlab command on that results folder."""
    return measured_program(["-m", "orchestrator", *arguments, "--out", str(out)], version)


def measured_program(arguments: list[str], version: Version = NOW) -> Usage:
    """Run Python with these arguments, and watch its processes."""
    usage = Usage()
    began = time.time()
    with tempfile.TemporaryFile("w+") as errors:
        driver = psutil.Popen(
            [sys.executable, *arguments], stdout=subprocess.DEVNULL, stderr=errors, env=version.environment
        )
        while driver.poll() is None:
            with contextlib.suppress(psutil.Error, OSError):
                _sample_usage(driver, usage)
            with contextlib.suppress(psutil.TimeoutExpired):
                driver.wait(0.2)
        if driver.returncode:
            errors.seek(0)
            sys.exit(f"{version.name}: `{' '.join(arguments)}` failed:\n{errors.read()[-2000:]}")
    usage.ended = time.time()
    usage.seconds = usage.ended - began
    return usage


def _sample_usage(driver: psutil.Process, usage: Usage) -> None:
    usage.driver_seconds = sum(driver.cpu_times()[:2])
    usage.driver_megabytes = max(usage.driver_megabytes, _peak_megabytes(driver))
    usage.most_megabytes = max(usage.most_megabytes, usage.driver_megabytes)
    for child in driver.children(recursive=True):
        name = child.name()
        peak = _peak_megabytes(child)
        usage.programs.add(name)
        usage.most_megabytes = max(usage.most_megabytes, peak)
        if name.startswith("ray::_task") or child.pid in usage.workers:
            usage.workers[child.pid] = sum(child.cpu_times()[:2])
        elif not _SYNC_MODULES.isdisjoint(child.cmdline()):
            usage.sync_seconds = sum(child.cpu_times()[:2])
            usage.sync_megabytes = max(usage.sync_megabytes, peak)


def _peak_megabytes(process: psutil.Process) -> float:
    """Return a process's peak resident size as Linux records it, since polling could miss the peak."""
    peak = re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{process.pid}/status").read_text())
    return int(peak[1]) * 1024 / 1e6 if peak else 0.0


def grid(cells: int, trials: int, problem: str = "sphere-int", dim: int = 20) -> list[str]:
    """Return the arguments of a sweep over α with so many cells, and so many trials in all."""
    alphas = ",".join(f"{0.2 + 1.2 * cell / cells:.5g}/N" for cell in range(cells))
    return f"run --problem {problem} --dim {dim} --set alpha={alphas} --trials {trials // cells}".split()


@contextlib.contextmanager
def scratch(*versions: Version) -> Iterator[Path]:
    """Yield a temporary folder, after a warm-up run of each version so that compiling is not timed."""
    with tempfile.TemporaryDirectory() as folder:
        for version in versions or [NOW]:
            measured(Path(folder, "warm-up", version.name), *grid(1, 1), version=version)
        yield Path(folder)
