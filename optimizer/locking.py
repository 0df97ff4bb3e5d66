"""Locks between processes, also on a disk that several machines share.

The first choice is `flock`, which ends with its process. (`lockf` would end as soon as a user's code opens and
closes the same file.) Some network disks refuse `flock`, and others grant it on each machine separately.
There a lock is a lease: it lasts while its holder renews it (Gray and Cheriton, 1989).
"""

import contextlib
import errno
import math
import os
import secrets
import shutil
import socket
import threading
import time
import weakref
from pathlib import Path
from typing import IO, Self

RENEWAL_SECONDS = 2.0
LEASE_SECONDS = 30.0

_POLL_SECONDS = 0.1
_FLOCKED: weakref.WeakSet[IO[bytes]] = weakref.WeakSet()


def try_flock(file: IO[bytes], shared: bool = False) -> bool | None:
    """Lock a file until it is closed. Returns False if another has the lock, and None on a disk without locks."""
    try:
        import fcntl

        fcntl.flock(file, (fcntl.LOCK_SH if shared else fcntl.LOCK_EX) | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    except (ImportError, OSError):
        return None
    _FLOCKED.add(file)
    return True


class Lock:
    """An exclusive lock that is named by a path. With `distrust_flock` it takes a lease even if `flock` succeeds."""

    def __init__(self, path: Path, distrust_flock: bool = False) -> None:
        self._path = path
        self._distrust_flock = distrust_flock
        self._lease = _Lease(path.with_name(f"{path.name}-lease"))
        self._held = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self.acquire()
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def acquire(self, timeout: float = math.inf) -> bool:
        """Wait for the lock for up to `timeout` seconds, and return whether it was taken."""
        deadline = time.monotonic() + timeout
        while not self._try_acquire():
            if time.monotonic() >= deadline:
                return False
            time.sleep(_POLL_SECONDS)
        return True

    def _try_acquire(self) -> bool:
        with contextlib.ExitStack() as stack:
            # NFS grants an exclusive lock only on a file that is open for writing.
            has_flock = try_flock(stack.enter_context(self._path.open("ab")))
            if has_flock is False:
                return False
            if has_flock is None or self._distrust_flock:
                if not self._lease.try_acquire():
                    return False
                stack.callback(self._lease.release)
            self._held = stack.pop_all()
        return True

    def release(self) -> None:
        self._held.close()

    @property
    def is_lost(self) -> bool:
        """Whether another process has taken over the lease, as can happen while this one is suspended."""
        return self._lease.is_lost()

    def is_taken(self) -> bool:
        """Return whether any process holds the lock, without writing anything."""
        with contextlib.suppress(OSError), self._path.open("rb") as file:
            if try_flock(file, shared=True) is False:
                return True
        return any(time.time() - renewed < LEASE_SECONDS for renewed in self._lease.holders().values())


class _Lease:
    """A lock in the form of a folder with one file, which is named for its holder and touched at each renewal.

    A folder can be renamed onto another only if that is empty, and NFS and Lustre rename atomically. An
    expired holder is removed by its own name, so a slow contender cannot remove its successor.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._own: Path | None = None
        self._released = threading.Event()
        self._renewed_at = 0.0
        self._first_seen: dict[tuple[str, float], float] = {}  # of each renewal by another holder

    def try_acquire(self) -> bool:
        self._remove_expired()
        name = f"{secrets.token_hex(4)}-{os.getpid()}-{socket.gethostname()}"
        draft = self._folder.with_name(f"{self._folder.name}-{name}")
        draft.mkdir()
        try:
            (draft / name).touch()
            draft.rename(self._folder)
        except OSError as error:
            # NFS can report a failure for a rename that it has made, so the result is checked below.
            if error.errno not in (errno.ENOTEMPTY, errno.EEXIST, errno.ENOENT):
                raise
        finally:
            shutil.rmtree(draft, ignore_errors=True)
        if not (self._folder / name).exists():
            return False
        self._own = self._folder / name
        self._renewed_at = time.time()
        self._released = threading.Event()
        threading.Thread(target=self._keep_renewing, args=[self._released], daemon=True).start()
        return True

    def release(self) -> None:
        self._released.set()
        own = self._own
        self._own = None
        if own:
            with contextlib.suppress(OSError):
                own.unlink()
                self._folder.rmdir()

    def is_lost(self) -> bool:
        return bool(self._own) and time.time() - self._renewed_at > 2 * RENEWAL_SECONDS and not self._renew()

    def holders(self) -> dict[str, float]:
        """Return the time of each holder's last renewal, by name. A holder that is known to be dead has the
        time 0.
        """
        found = {}
        with contextlib.suppress(OSError):
            for path in self._folder.iterdir():
                # Opening a file makes NFS fetch its attributes afresh.
                with path.open("rb") as file:
                    found[path.name] = 0.0 if _is_dead(path.name) else os.fstat(file.fileno()).st_mtime
        return found

    def _remove_expired(self) -> None:
        """Remove a holder that has not renewed in time, by this machine's clock, since the holder's may differ."""
        now = time.monotonic()
        for name, renewed in self.holders().items():
            if not renewed or now - self._first_seen.setdefault((name, renewed), now) > LEASE_SECONDS:
                (self._folder / name).unlink(missing_ok=True)
        with contextlib.suppress(OSError):
            self._folder.rmdir()  # Windows does not rename onto an empty folder

    def _keep_renewing(self, released: threading.Event) -> None:
        while not released.wait(RENEWAL_SECONDS):
            with contextlib.suppress(OSError):
                self._renew()

    def _renew(self) -> bool:
        try:
            os.utime(self._own or "")
        except FileNotFoundError:
            return False
        self._renewed_at = time.time()
        return True


def _is_dead(holder: str) -> bool:
    """Return whether a lease's holder is a process of this machine that has ended."""
    pid, _, host = holder.partition("-")[2].partition("-")
    if host == socket.gethostname() and os.name == "posix":
        try:
            os.kill(int(pid), 0)
        except OSError as error:
            return error.errno == errno.ESRCH
    return False


def _drop_inherited_locks() -> None:
    """Drop the locks that a forked child has inherited, since it might outlive its parent."""
    for file in _FLOCKED:
        if not file.closed:
            with Path(os.devnull).open("wb") as nothing:
                os.dup2(nothing.fileno(), file.fileno(), inheritable=False)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_drop_inherited_locks)
