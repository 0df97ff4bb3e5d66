"""Turns an exception from a user's code into one line that names the user's file and line."""

import contextlib
import functools
import linecache
import sys
import traceback
from collections.abc import Iterator
from pathlib import Path
from types import CodeType

from optimizer.errors import InputError
from orchestrator.usercode.contents import is_installed

_loaded: set[str] = set()


def remember_source(file: str, source: str) -> CodeType:
    """Compile a user's source, and have tracebacks quote this text even if the file changes later."""
    _loaded.add(file)
    linecache.cache[file] = len(source), None, source.splitlines(keepends=True), file
    return _compiled(file, source)


@functools.lru_cache(256)
def _compiled(file: str, source: str) -> CodeType:
    return compile(source, file, "exec", dont_inherit=True)


@contextlib.contextmanager
def users_errors(doing: str) -> Iterator[None]:
    """Turn whatever a user's code raises into an `InputError`, and send what it prints to standard error."""
    try:
        with contextlib.redirect_stdout(sys.stderr):
            yield
    except (Exception, SystemExit) as error:
        raise InputError(f"{doing}: {describe_error(error)}") from None


def describe_error(error: BaseException) -> str:
    """Return an error as one line, with the last place in the user's own code that it passed through."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if frame.filename in _loaded
        or not (
            frame.filename.startswith("<frozen")
            or frame.filename == "<string>"
            or is_installed(frame.filename)
            or frame.filename.endswith((".pyx", ".pxi"))
        )
    ]
    place = f" ({Path(frames[-1].filename).name}, line {frames[-1].lineno})" if frames else ""
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{kind}{str(error)[:2000]}{place}"
