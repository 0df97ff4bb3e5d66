"""A retry limit for each point of `minimize` that lasts across restarts, so that one fatal point cannot block
a run.

A point's *blame* is its weighted count of failures. A failure counts 1 if the point's worker dies, if its
evaluation hangs or raises, or if it runs in the main process when that dies. A failure that may well have
come from outside counts a quarter. At a blame of 2 the point counts as NaN.

With a journal, the blame is kept in a file beside it, which a clean end removes. Each line has a hash of a
point, its blame, and what the death of the process would add to that. Any other text is from `faulthandler`,
which writes there on SIGTERM or SIGHUP, even from compiled code. The running evaluations are then not to
blame.
"""

import contextlib
import faulthandler
import hashlib
import re
import signal
import threading
from pathlib import Path
from typing import BinaryIO

from optimizer.arrays import Floats

OWN_FAULT = 1.0
PERHAPS_ITS_FAULT = 0.25
FATAL = 2.0

_LINE = re.compile(rb"([0-9a-f]{16}) (\d+\.\d+) (\d+\.\d+)")
_MAX_BYTES = 1_000_000  # before the file is written afresh


class Attempts:
    """The blame of each point that has failed or is being evaluated."""

    def __init__(self, path: Path | None) -> None:
        self._path = path
        self._blame = _read(path) if path else {}
        self._suspects = {key for key, blame in self._blame.items() if blame >= OWN_FAULT}
        # Points that were under way at a crash without being suspects, until this run evaluates them. With
        # workers it may never ask for them again, so `close` forgets those that are left.
        self._not_retried = self._blame.keys() - self._suspects
        self._running: dict[bytes, float] = {}  # with the blame that the process's death would add
        self._file: BinaryIO | None = None
        self._signals: list[int] = []
        if path:
            with contextlib.suppress(OSError):  # the run does not depend on it
                self._file = path.open("ab", buffering=0)
                self._write_afresh()
                self._record_signals(self._file)

    def is_fatal(self, numbers: Floats) -> bool:
        return bool(self._blame) and self._blame.get(_key(numbers), 0.0) >= FATAL

    def is_suspect(self, numbers: Floats) -> bool:
        """Return whether an earlier run failed while it evaluated this point, perhaps among others."""
        return bool(self._suspects) and _key(numbers) in self._suspects

    def begin(self, numbers: Floats, blame_at_death: float) -> None:
        """Record that a point's evaluation starts, and the blame that it gets if this process dies meanwhile."""
        key = _key(numbers)
        self._not_retried.discard(key)
        self._running[key] = blame_at_death
        self._write(key)

    def fail(self, numbers: Floats, blame: float) -> None:
        key = _key(numbers)
        self._running.pop(key, None)
        self._blame[key] = self._blame.get(key, 0.0) + blame
        self._write(key)

    def finish(self, numbers: Floats) -> None:
        """Forget a point whose result has arrived."""
        key = _key(numbers)
        self._running.pop(key, None)
        self._blame.pop(key, None)
        self._suspects.discard(key)
        self._write(key)

    def close(self) -> None:
        for number in self._signals:
            handler = signal.getsignal(number)
            faulthandler.unregister(number)
            if handler is not None:
                signal.signal(number, handler)  # the user may have set it meanwhile
        self._running.clear()
        for key in self._not_retried:
            self._blame.pop(key, None)
        if self._file and self._path:
            with contextlib.suppress(OSError), self._file:
                self._write_afresh()
                if not self._blame:
                    self._path.unlink()

    def _record_signals(self, file: BinaryIO) -> None:
        if hasattr(faulthandler, "register") and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGTERM, signal.SIGHUP):
                if signal.getsignal(number) is not signal.SIG_IGN:
                    faulthandler.register(number, file, all_threads=True, chain=True)
                    self._signals.append(number)

    def _write(self, key: bytes) -> None:
        if self._file:
            with contextlib.suppress(OSError):
                self._file.write(self._line(key))
                if self._file.tell() > _MAX_BYTES:
                    self._write_afresh()

    def _write_afresh(self) -> None:
        assert self._file
        self._file.truncate(0)
        self._file.write(b"".join(map(self._line, self._blame | self._running)))

    def _line(self, key: bytes) -> bytes:
        return b"%s %.2f %.2f\n" % (key, self._blame.get(key, 0.0), self._running.get(key, 0.0))


def _key(numbers: Floats) -> bytes:
    return hashlib.blake2b(numbers.tobytes(), digest_size=8).hexdigest().encode()


def _read(path: Path) -> dict[bytes, float]:
    """Return the blame of each point in a file, with that for the death of the process that wrote it."""
    blame: dict[bytes, float] = {}
    at_death: dict[bytes, float] = {}
    with contextlib.suppress(OSError):
        for line in path.read_bytes().splitlines():
            if found := _LINE.fullmatch(line):
                blame[found[1]] = float(found[2])
                at_death[found[1]] = float(found[3])
            else:
                at_death.clear()
    totals = {key: own + at_death.get(key, 0.0) for key, own in blame.items()}
    return {key: total for key, total in totals.items() if total}
