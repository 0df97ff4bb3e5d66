"""Records which files a user's code reads, through Python's audit events, so that a change to one outdates
its trials.

A file that the code writes, itself or through another program, counts as its output and not as an input.
"""

import contextlib
import os
import re
import sys
import tempfile
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from optimizer.compiler import cache
from orchestrator.usercode.contents import LISTING, file_digest, file_state, is_installed

_WRITING = os.O_WRONLY | os.O_CREAT | os.O_TRUNC | os.O_APPEND
_SYSTEM = ("/bin/", "/dev/", "/etc/", "/lib", "/proc/", "/run/", "/sbin/", "/sys/", "/usr/")
_CLOCK_SLACK_NS = 20_000_000  # a file's time is coarser than the clock


@dataclass
class Seen:
    """The files and the libraries that some code has used."""

    files: dict[str, str] = field(default_factory=dict)  # the digest of each input, by its absolute path
    outputs: set[str] = field(default_factory=set)
    libraries: set[str] = field(default_factory=set)  # top-level modules

    def union(self, other: "Seen") -> "Seen":
        return Seen(self.files | other.files, self.outputs | other.outputs, self.libraries | other.libraries)


class Watcher:
    """Collects what a user's code uses while it runs within `watching`."""

    def __init__(self, homes: list[str]) -> None:
        """Start with nothing seen. A file below one of `homes` counts as the user's, even in a system folder."""
        self._homes = tuple(os.path.join(home, "") for home in homes if Path(home).parent != Path(home))  # noqa: PTH118
        self._ignored = str(cache.root()), f"{Path.home()}{os.sep}.", os.path.join(sys.prefix, "bin", "")  # noqa: PTH118
        self._seen = Seen()
        self._perhaps_written: dict[str, Any] = {}  # with each one's state when it was read
        self._listed: set[str] = set()
        self._process = os.getpid()
        self._from_children: Any = None
        self.restart_clock()

    def restart_clock(self) -> None:
        """Treat any file that appears or changes from now on as made by the code."""
        self._since = time.time_ns() - _CLOCK_SLACK_NS

    def read(self, path: Any, perhaps_written: bool = False, surely_input: bool = False) -> None:
        """Record a file as an input, unless it is not the user's or the code has made it."""
        if (file := self._users_path(path)) is None or file in self._seen.outputs:
            return
        state = file_state(file)
        if os.getpid() != self._process:
            os.write(self._from_children.fileno(), os.fsencode(file) + b"\0")
            return
        is_new = state is not None and self._since <= state[0] <= time.time_ns()
        if surely_input or file in self._seen.files or not is_new:
            if perhaps_written:
                self._perhaps_written.setdefault(file, state)
            self._seen.files[file] = file_digest(file)

    def imported(self, path: str, digest: str) -> None:
        self._seen.files[path] = digest

    def listed(self, folder: Path) -> None:
        self._listed.add(str(folder.absolute()))

    def loaded_library(self, name: str) -> None:
        self._seen.libraries.add(name)

    def report(self) -> Seen:
        """Return all that has been seen so far, also by forked children."""
        seen = self._seen
        if self._from_children:
            self._from_children.seek(0)
            for path in filter(None, self._from_children.read().split(b"\0")):
                self.read(path)
            self._from_children.truncate(0)
        seen.outputs |= {file for file, state in self._perhaps_written.items() if file_state(file) != state}
        files = {file: digest for file, digest in seen.files.items() if file not in seen.outputs}
        # A folder that was listed matters for the kinds of file that were read from it.
        for file in [Path(file) for file in files if str(Path(file).parent) in self._listed]:
            if file.suffix not in ("", ".py") and not any(
                Path(made).match(str(file.with_stem(LISTING))) for made in seen.outputs
            ):
                files[str(file.with_stem(LISTING))] = file_digest(str(file.with_stem(LISTING)))
        return Seen(files, set(seen.outputs), set(seen.libraries))

    def before_fork(self) -> None:
        """Open a file through which forked children report what they read."""
        if self._from_children is None:
            self._from_children = tempfile.TemporaryFile("a+b", buffering=0)  # noqa: SIM115

    def on_event(self, event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and arguments[2] & _WRITING:
            self._wrote(arguments[0])
        elif event == "open" and "__pycache__" in str(arguments[0]) and str(arguments[0]).endswith(".pyc"):
            # Hide the bytecode cache. Python would read it instead of the source, and would miss an edit that
            # kept the file's size and the second of its time.
            if self._users_path(Path(arguments[0]).parent.parent):
                raise FileNotFoundError(arguments[0])
        elif event == "open":
            self.read(arguments[0], perhaps_written=bool(arguments[2] & os.O_RDWR))
        elif event == "os.rename":
            self._wrote(arguments[1])
        elif event in ("os.listdir", "os.scandir"):
            # Python lists folders to look for modules and their metadata.
            if "importlib" not in sys._getframe(2).f_code.co_filename and (
                folder := self._users_path(arguments[0] or ".")
            ):
                self._listed.add(folder)
        else:
            for word in _words(arguments[:2]):
                if file_state(word):
                    self.read(word, perhaps_written=True)

    def _wrote(self, path: Any) -> None:
        if file := self._users_path(path):
            self._seen.outputs.add(file)

    def _users_path(self, path: Any) -> str | None:
        """Return a path as an absolute one if it may be a user's file, and otherwise None."""
        if not isinstance(path, str | bytes | os.PathLike):
            return None
        file = os.path.abspath(os.fsdecode(path))  # noqa: PTH100 (links stay as they are)
        if file.startswith(self._ignored[0]) or "__pycache__" in file or is_installed(file):
            return None
        # Settings, caches and credentials are no data.
        is_foreign = file.startswith((*_SYSTEM, *self._ignored))
        is_at_home = any(file.startswith(home) and file[len(home) :][:1] != "." for home in self._homes)
        return None if is_foreign and not is_at_home else file


def _words(command: Any) -> Iterator[str]:
    """Yield whatever might be a path in a command line."""
    if isinstance(command, list | tuple):
        for part in command:
            yield from _words(part)
    elif isinstance(command, str | bytes | os.PathLike):
        yield (text := os.fsdecode(command))
        yield from re.findall(r"[^\s\"'<>=|;]+", text[:4096])


_EVENTS = {
    "open",
    "os.rename",
    "os.listdir",
    "os.scandir",
    "os.system",
    "subprocess.Popen",
    "sqlite3.connect",
    "ctypes.dlopen",
}
_active: list[Watcher] = []
_installed = False
_busy = threading.local()


@contextlib.contextmanager
def watching(watcher: Watcher) -> Iterator[None]:
    """Within the block, send this process's audit events to the watcher."""
    global _installed
    if not _installed:
        _installed = True
        sys.addaudithook(_on_event)  # it cannot be taken out again
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(before=lambda: _active[-1].before_fork() if _active else None)
    _active.append(watcher)
    try:
        yield
    finally:
        _active.remove(watcher)


def _on_event(event: str, arguments: tuple[Any, ...]) -> None:
    if event in _EVENTS and _active and not getattr(_busy, "now", False):
        _busy.now = True  # the watcher opens files too
        try:
            _active[-1].on_event(event, arguments)
        finally:
            _busy.now = False
