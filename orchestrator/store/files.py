"""Reads and writes the single files of a results folder: atomically, and with a clear error if one is damaged
or too new.
"""

import contextlib
import ctypes
import errno
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from optimizer.errors import InputError

FORMAT = 3
FORMAT_KEY = b"marginlab.format"
UNFINISHED = ".unfinished-"  # pandas and PyArrow skip names that start with a dot

_AT_FDCWD = -100  # this and the next are Linux's, from renameat2(2)
_RENAME_EXCHANGE = 2


class Unreadable(InputError):
    """A stored file is damaged, or has a newer format."""


class Damaged(Unreadable):
    def __init__(self, path: Path, cause: object) -> None:
        self.path = path
        super().__init__(f"{path} is damaged ({str(cause).strip()[:120]})")


class TooNew(Unreadable):
    def __init__(self, path: Path, version: int) -> None:
        super().__init__(f"{path} has format {version}, and this marginlab reads up to {FORMAT}; upgrade it")


def unfinished(path: Path) -> Path:
    """Return a hidden path at which to write `path` before it gets its name. A glob for *.parquet skips it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{UNFINISHED}{path.stem}-{os.getpid()}")


def suspect_mark(path: Path) -> Path:
    """Return the path of the empty file that asks the next writer to check `path` in full."""
    return path.with_name(f".suspect-{path.stem}")


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """Write a file whole or not at all. `durable` also waits for the disk, to survive a power cut."""
    draft = unfinished(path)
    try:
        with draft.open("wb") as stream:
            stream.write(content)
            if durable:
                stream.flush()
                os.fsync(stream.fileno())
        draft.replace(path)
    except BaseException:
        draft.unlink(missing_ok=True)
        raise


def link(source: str | Path, target: str | Path) -> None:
    """Make a hard link, or a copy on a disk that has no links."""
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one atomic step. Returns False where the system cannot, such as on NFS."""
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None) if os.name == "posix" else None
    arguments = (_AT_FDCWD, os.fsencode(first), _AT_FDCWD, os.fsencode(second), _RENAME_EXCHANGE)
    return renameat2 is not None and renameat2(*arguments) == 0


def write_json(path: Path, content: dict[str, Any], durable: bool = False) -> None:
    write_atomically(path, json.dumps({"format": FORMAT, **content}).encode(), durable)


def read_json(path: Path) -> dict[str, Any]:
    try:
        content = json.loads(path.read_bytes())
        version = int(content.pop("format"))
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise Damaged(path, error) from None
    if version > FORMAT:
        raise TooNew(path, version)
    return content


@contextlib.contextmanager
def open_parquet(path: Path) -> Iterator[pq.ParquetFile]:
    """Open a stored file. Every page has a checksum, so an error within the block also counts as damage."""
    with _stale_as_missing(), pa.OSFile(str(path)) as source:
        try:
            file = pq.ParquetFile(source, page_checksum_verification=True, pre_buffer=False)
            version = int((file.metadata.metadata or {})[FORMAT_KEY])
            if version > FORMAT:
                raise TooNew(path, version)
            yield file
        except TooNew:
            raise
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            if getattr(error, "errno", None) == errno.ESTALE:
                raise
            raise Damaged(path, error) from None


@contextlib.contextmanager
def _stale_as_missing() -> Iterator[None]:
    """Report NFS's error ESTALE, for an open file that another machine has deleted, as a missing file."""
    try:
        yield
    except OSError as error:
        if error.errno == errno.ESTALE:
            raise FileNotFoundError(errno.ENOENT, os.strerror(errno.ENOENT)) from None
        raise


def read_parquet(path: Path, columns: list[str] | None = None) -> pa.Table:
    """Read a stored file, without those of the columns that it lacks."""
    with open_parquet(path) as file:
        return file.read(columns, use_threads=False)
