"""Counts the cores that this process may use, and limits the threads of numerical libraries."""

import contextlib
import os
from collections.abc import Iterator
from pathlib import Path

_CGROUPS = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_THREAD_COUNTS = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
)


def thread_counts(threads: int) -> dict[str, str]:
    """Return the environment variables that limit the thread pools of OpenMP, BLAS and Numba."""
    return dict.fromkeys(_THREAD_COUNTS, str(threads))


def usable_cores() -> int:
    """Return the number of cores that the affinity mask and the control groups leave to this process."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return max(int(min([cores, *_quotas()])), 1)


def _quotas() -> Iterator[float]:
    """Yield the CPU quotas, in cores, of this process's control groups and of their ancestors."""
    lines = _OWN_CGROUPS.read_text().splitlines() if _OWN_CGROUPS.exists() else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        if not controllers or "cpu" in controllers.split(","):
            is_version_1 = bool(controllers)
            root = _CGROUPS / "cpu" if is_version_1 else _CGROUPS
            names = ["cpu.cfs_quota_us", "cpu.cfs_period_us"] if is_version_1 else ["cpu.max"]
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):  # a container sees its own group as the root
                with contextlib.suppress(OSError, ValueError):  # there is none, or it says "max"
                    quota, period = map(
                        int, " ".join((root / group / name).read_text() for name in names).split()
                    )
                    if quota > 0:
                        yield quota / period
