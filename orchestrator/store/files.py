"""Single files: written whole or not at all, and refused clearly if damaged or too new."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from optimizer.errors import InputError

FORMAT = 2
FORMAT_KEY = b"marginlab.format"
UNFINISHED = ".unfinished-"  # pandas and PyArrow skip names that start with a dot


class Unreadable(InputError):
    pass


class Damaged(Unreadable):
    def __init__(self, path: Path, cause: object) -> None:
        super().__init__(f"{path} is damaged ({str(cause).strip()[:120]})")


class TooNew(Unreadable):
    def __init__(self, path: Path, version: int) -> None:
        super().__init__(f"{path} has format {version}, and this marginlab reads up to {FORMAT}; upgrade it")


def unfinished(path: Path) -> Path:
    """Where `path` is written before it gets its name. Not even a glob for *.parquet sees it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    return path.with_name(f"{UNFINISHED}{path.stem}-{os.getpid()}")


def suspect_mark(path: Path) -> Path:
    """An empty file that asks the next writer to check `path` in full."""
    return path.with_name(f".suspect-{path.stem}")


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """`durable` waits for the disk. It is for files that cannot simply be computed again."""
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
    """A second name for a file, or a copy where the disk has no such thing."""
    Path(target).parent.mkdir(parents=True, exist_ok=True)
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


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
    """Errors while it is being read count as damage too: every page has a checksum."""
    with pa.OSFile(str(path)) as source:
        try:
            file = pq.ParquetFile(source, page_checksum_verification=True, pre_buffer=False)
            version = int((file.metadata.metadata or {})[FORMAT_KEY])
            if version > FORMAT:
                raise TooNew(path, version)
            yield file
        except TooNew:
            raise
        except (pa.ArrowException, OSError, KeyError, ValueError) as error:
            with contextlib.suppress(OSError):
                suspect_mark(path).touch()
            raise Damaged(path, error) from None


def read_parquet(path: Path, columns: list[str] | None = None) -> pa.Table:
    with open_parquet(path) as file:
        return file.read(columns, use_threads=False)  # without those that it lacks
