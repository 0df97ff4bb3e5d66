"""The disk cache of machine code, so that the optimizers are compiled only once on a machine.

Numba's own cache will not do: it sits beside the source, which may be read-only; it watches one file, though
the code comes from many; and it fails on a damaged entry. This one has a folder for each version of the
sources and each kind of CPU. If an entry cannot be read or written, the code is compiled again and the run
goes on.
"""

import contextlib
import functools
import hashlib
import logging
import os
import re
import secrets
import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import platformdirs

from optimizer.compiler import IMPORTED_AT
from optimizer.locking import Lock

log = logging.getLogger(__name__)

# The most recently used folders are kept. Others are deleted once they have been unused for a day.
KEPT_FOLDERS = 8
_IDLE_SECONDS = 24 * 3600
_CHECKSUM_BYTES = 32
_LONGEST_WAIT_SECONDS = 90.0  # for another process to compile, since it may have been suspended
_POLL_SECONDS = 0.1


class CacheFile:
    """The file that holds the machine code of one function and signature, behind a checksum."""

    def __init__(self, function: Callable[..., Any], signature: str, machine: str) -> None:
        package = function.__module__.partition(".")[0]
        name = f"{function.__module__}.{function.__qualname__}-{_digest(signature.encode())}"
        self._path = root() / _fingerprint(package, machine) / name

    @contextlib.contextmanager
    def read_or_claim(self) -> Iterator[bytes | None]:
        """Yield the stored code, or None if the caller is to compile and `write` it within the block.

        Compiling takes hundreds of megabytes, so other processes that want the same code wait meanwhile.
        """
        lock = Lock(root() / f".{self._path.name}.lock")
        deadline = time.monotonic() + _LONGEST_WAIT_SECONDS
        content = self._read()
        if not content:
            _say_once("marginlab is compiling its optimizer, once on this machine; that takes some seconds")
            with contextlib.suppress(OSError):  # `write` will say what is wrong with the folder
                self._make_folder()
                # Not a plain wait for the lock, which all the waiting processes would have to take in turn.
                while time.monotonic() < deadline and not (self._read() or lock.acquire(_POLL_SECONDS)):
                    pass
            content = self._read()
        try:
            yield content
        finally:
            lock.release()

    def write(self, content: bytes) -> None:
        try:
            self._make_folder()
            with tempfile.TemporaryDirectory(dir=self._path.parent) as drafts:
                draft = Path(drafts, "draft")
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(self._path)
        except OSError as error:
            _say_once(
                f"marginlab cannot keep its compiled code in {root()} ({error.strerror}), so the next "
                "process will compile it again; NUMBA_CACHE_DIR can name another folder"
            )

    def _read(self) -> bytes | None:
        with contextlib.suppress(OSError):
            stored = self._path.read_bytes()
            content = stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(content).digest() == stored[:_CHECKSUM_BYTES]:
                with contextlib.suppress(OSError):
                    self._path.parent.touch()
                return content
        return None

    def _make_folder(self) -> None:
        folder = self._path.parent
        if not folder.exists():
            # Private, since the cache is loaded with pickle.
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            _prune(folder.parent)


@functools.cache
def _say_once(message: str) -> None:
    log.warning(message)


def root() -> Path:
    """Return the cache's folder."""
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    return Path(chosen, "marginlab") if chosen else platformdirs.user_cache_path("marginlab", appauthor=False)


def _prune(cache: Path) -> None:
    with contextlib.suppress(OSError):  # another process may be pruning too
        ours = [path for path in cache.iterdir() if re.fullmatch("[0-9a-f]{16}", path.name)]
        newest_first = sorted(((path.stat().st_mtime, path) for path in ours), reverse=True)
        for used, folder in newest_first[KEPT_FOLDERS:]:
            if time.time() - used > _IDLE_SECONDS:
                shutil.rmtree(folder, ignore_errors=True)


@functools.cache
def _fingerprint(package: str, machine: str) -> str:
    """Return a hash of the sources, the interpreter and the CPU, which names a folder of the cache."""
    folders = [Path(sys.modules[name].__path__[0]) for name in sorted({"optimizer", package})]
    paths = [path for folder in folders for path in sorted(folder.rglob("*.py"))]
    if any(IMPORTED_AT < path.stat().st_mtime <= time.time() for path in paths):
        # A file was edited after it was imported, so the code in memory must not be cached under the hash of
        # the files.
        return secrets.token_hex(8)
    return _digest(f"{sys.implementation.cache_tag} {machine}".encode(), *map(Path.read_bytes, paths))


def _digest(*parts: bytes) -> str:
    return hashlib.sha256(b"\0".join(parts)).hexdigest()[:16]
