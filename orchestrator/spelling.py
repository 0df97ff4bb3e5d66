"""Names an argument in a message as the user would write it: as a flag, or in Python as a keyword."""

import contextlib
import shlex
from collections.abc import Iterator
from pathlib import Path

from orchestrator.constants import DEFAULT_OUT

_FLAGS = {"options": "--set", "params": "--param"}  # those that are not named like their keywords
_as_keywords = False


@contextlib.contextmanager
def as_keywords(wanted: bool = True) -> Iterator[None]:
    """Within the block, spell arguments as keywords, for a caller in Python."""
    global _as_keywords
    before = _as_keywords
    _as_keywords = wanted
    try:
        yield
    finally:
        _as_keywords = before


def uses_keywords() -> bool:
    return _as_keywords


def argument(keyword: str, value: str | None = None) -> str:
    """Spell an argument, such as `--trace none` or `trace="none"`."""
    if _as_keywords:
        return f"{keyword}=" + ("…" if value is None else f'"{value}"')
    flag = _FLAGS.get(keyword, "--" + keyword.replace("_", "-"))
    return flag if value is None else f"{flag} {value}"


def argument_name(keyword: str, key: str | None = None) -> str:
    """Name the argument that an error is about, or one key of it, such as `--set alpha` or `options["alpha"]`."""
    if _as_keywords:
        return keyword if key is None else f'{keyword}["{key}"]'
    return argument(keyword, key)


def command_line(command: str, name: str, out: Path, tracking_uri: str | None = None, *flags: str) -> str:
    """Return a command about the same sweep and folder, for the user to copy."""
    words = ["marginlab", command]
    if out != DEFAULT_OUT:
        words += ["--out", str(out)]
    if tracking_uri:
        words += ["--tracking-uri", tracking_uri]
    return shlex.join([*words, *flags, *(["--"] if name.startswith("-") else []), name])
