"""It ends the workers of `processes` when their parent has ended, however it did. It is run by its path.

A worker cannot see to that itself, as its objective may be in compiled code that never yields to Python.
Each line of the input lists the workers that are alive.
"""

import contextlib
import os
import signal
import sys


def end(worker: int) -> None:
    """With its descendants. They are in its session, even if they have a process group of their own."""
    if not hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.kill(worker, signal.SIGTERM)
        return
    with contextlib.suppress(OSError):
        os.killpg(worker, signal.SIGKILL)
    with contextlib.suppress(OSError):  # only Linux lists its processes there
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):  # noqa: PTH208
            with contextlib.suppress(OSError):
                if os.getsid(pid) == worker:
                    os.kill(pid, signal.SIGKILL)


if __name__ == "__main__":
    alive: list[str] = []
    for line in sys.stdin:
        alive = line.split()
    for number in alive:
        end(int(number))
