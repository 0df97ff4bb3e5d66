"""A lock on an open file, which lasts until that is closed or its process ends.

It is `flock`'s, since `lockf`'s ends as soon as the user's own code opens and closes the same file.
"""

import contextlib
import os
import weakref
from pathlib import Path
from typing import IO

_FILES: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def locked(file: IO[bytes]) -> bool:
    """False if another has the lock. Where there are no locks, as on some network disks, nobody has."""
    with contextlib.suppress(ImportError, OSError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        _FILES.add(file)
    return True


def _let_go() -> None:
    """A forked child shares its parent's locks, and might outlive it."""
    for file in _FILES:
        if not file.closed:
            with Path(os.devnull).open("wb") as nothing:
                os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_let_go)
