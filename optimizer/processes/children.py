"""Starts Python child processes that end with their parent, even if that is killed. All our children start here."""

import contextlib
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from optimizer.processes import guard_process

Process = subprocess.Popen[Any]

# Batch systems and systemd send these to every process of a job, before or at its end.
_JOB_SIGNAL_NAMES = ("SIGTERM", "SIGINT", "SIGHUP", "SIGUSR1", "SIGUSR2")
JOB_SIGNALS = frozenset(getattr(signal, name) for name in _JOB_SIGNAL_NAMES if hasattr(signal, name))


class Children:
    """A group of child processes, with a guard process that ends them if this one cannot.

    The guard sends them `last_signal`; the default also kills their descendants. `scratch` is a new private
    folder. In the end that is removed, and any process that has it as its current folder is killed.
    """

    def __init__(self, last_signal: int = guard_process.KILL, scratch: Path | None = None) -> None:
        self._alive: set[Process] = set()
        self._lock = threading.Lock()
        self._is_closed = False
        arguments = [guard_process.__file__, str(os.getpid()), str(int(last_signal)), str(scratch or "")]
        self._guard = _start(["-I", "-S", *arguments], shielded=True, stdin=subprocess.PIPE, bufsize=0)

    def start(self, *arguments: str, shielded: bool = False, **popen: Any) -> Process:
        """Start Python with these arguments. A `shielded` child gets none of the `JOB_SIGNALS`."""
        with self._lock:
            if self._is_closed:
                raise ChildProcessError("the group of processes is closed")
            # -P keeps the current folder off the path, as it may hold a user's optimizer.py.
            process = _start(["-P", *arguments], shielded, **popen)
            self._alive.add(process)
            self.adopt(process.pid)
        return process

    def adopt(self, pid: int) -> None:
        """Have the guard end a process that was started otherwise. A fork may call this for itself."""
        self._tell_guard(pid)

    def kill(self, process: Process) -> None:
        """Kill a child with its descendants, and do not wait. Any thread may call this."""
        with self._lock:
            if process in self._alive:
                process.kill()
                guard_process.end(process.pid)
                self._alive.remove(process)
                self._tell_guard(-process.pid)

    def end(self, process: Process) -> int:
        """Kill what is left of a child, close its pipes and return its exit status."""
        self.kill(process)
        with contextlib.suppress(OSError), process:
            pass
        return process.wait()

    def close(self) -> None:
        with self._lock:
            self._is_closed = True
        for process in list(self._alive):
            self.kill(process)
            process.wait()
        if self._guard.stdin and not self._guard.stdin.closed:
            self._tell_guard(0)
            self._guard.communicate()

    def _tell_guard(self, number: int) -> None:
        assert self._guard.stdin
        with contextlib.suppress(OSError):  # someone has killed it
            self._guard.stdin.write(b"%+d\n" % number)


@contextlib.contextmanager
def child(*arguments: str, last_signal: int = guard_process.KILL, **popen: Any) -> Iterator[Process]:
    """Run one guarded child process for as long as the `with` block lasts."""
    with contextlib.closing(Children(last_signal)) as children:
        yield children.start(*arguments, **popen)


def _start(arguments: list[str], shielded: bool, **popen: Any) -> Process:
    """Start Python in a session of its own, so that Ctrl-C reaches only the parent, and descendants can be found."""
    with contextlib.ExitStack() as stack:
        if shielded and hasattr(signal, "pthread_sigmask"):  # a blocked signal stays blocked in a child
            blocked = signal.pthread_sigmask(signal.SIG_BLOCK, JOB_SIGNALS)
            stack.callback(signal.pthread_sigmask, signal.SIG_SETMASK, blocked)
        return subprocess.Popen([sys.executable, *arguments], start_new_session=True, **popen)
