"""The program that ends a process's `Children` once that process has ended, however it did.

A child cannot watch for that itself, as it may be in compiled code that never yields to Python. This file is run
by its path, without site-packages, so that it starts in milliseconds. Its arguments are the parent's id, the
signal for the children, and a scratch folder or nothing. A line of its input is `+PID` for a new
child, `-PID` for one that has gone, or zero to end at once.
"""

import contextlib
import os
import select
import shutil
import signal
import sys
from collections.abc import Callable, Iterator

KILL = getattr(signal, "SIGKILL", signal.SIGTERM)
_POLLING_SECONDS = 0.5


def end(child: int) -> None:
    """Kill a child with its descendants. They are in its session, even if they have a process group of their own."""
    if hasattr(os, "killpg"):
        with contextlib.suppress(OSError):
            os.killpg(child, KILL)
        _kill_all(lambda pid: os.getsid(pid) == child)


def _kill_all(is_ours: Callable[[int], bool]) -> None:
    with contextlib.suppress(OSError):  # only Linux lists its processes there
        for pid in map(int, filter(str.isdigit, os.listdir("/proc"))):  # noqa: PTH208
            with contextlib.suppress(OSError):
                if is_ours(pid):
                    os.kill(pid, KILL)


def _lines_until_the_end_of(parent: int) -> Iterator[bytes]:
    """Yield the lines of standard input until the parent ends.

    The input closes then, unless a fork of the parent still holds the pipe, so the parent's id is polled too.
    """
    unfinished = b""
    while True:
        if os.name == "posix" and not select.select([0], [], [], _POLLING_SECONDS)[0]:
            if os.getppid() != parent:
                return
        elif received := os.read(0, 4096):
            *lines, unfinished = (unfinished + received).split(b"\n")
            yield from lines
        else:
            return


def main(parent: int, last_signal: int, scratch: str) -> None:
    children: set[int] = set()
    for number in map(int, _lines_until_the_end_of(parent)):
        if number == 0:
            break
        if number > 0:
            children.add(number)
        else:
            children.discard(-number)
    for child in children:
        with contextlib.suppress(OSError):
            os.kill(child, last_signal)
    if last_signal == KILL:
        for child in children:
            end(child)
    if scratch:
        # The folder is private and new, so only our processes can have it as their working directory.
        _kill_all(lambda pid: os.readlink(f"/proc/{pid}/cwd") == scratch)  # noqa: PTH115
        shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    main(int(sys.argv[1]), int(sys.argv[2]), sys.argv[3])
