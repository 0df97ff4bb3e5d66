"""Tells a user's files from installed ones, and computes the digests by which a change to one is noticed."""

import ast
import functools
import hashlib
import os
import stat
import sysconfig
from importlib import resources
from pathlib import Path

OUR_PACKAGES = ("optimizer", "benchmarks", "orchestrator")
# On a cluster's workers each lies in a place of its own.
OUR_FOLDERS = {name: Path(str(resources.files(name))).resolve() for name in OUR_PACKAGES}
ABSENT = "absent"
LISTING = "*"  # "data/*.csv" stands for the names of such files

_FOLDERS = [Path(sysconfig.get_path("stdlib")).resolve(), *OUR_FOLDERS.values()]
_LIBRARY_FOLDERS = tuple(f"{folder}{os.sep}" for folder in _FOLDERS)


@functools.cache
def is_installed(path: str) -> bool:
    """Return whether a path belongs to Python, to marginlab or to an installed library."""
    real = os.path.realpath(path)
    is_among_packages = not {"site-packages", "dist-packages"}.isdisjoint(Path(real).parts)
    return is_among_packages or f"{real}{os.sep}".startswith(_LIBRARY_FOLDERS)


def short_hash(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


@functools.lru_cache(1024)
def ast_digest(source: str | bytes) -> str:
    """Return a digest of Python code that ignores its comments, its layout and the docstrings that it does
    not read.
    """
    try:
        tree = ast.parse(source)
    except (SyntaxError, ValueError):
        return short_hash(source.encode() if isinstance(source, str) else source)
    return short_hash(ast.unparse(without_docstrings(tree)).encode())


def without_docstrings(tree: ast.Module) -> ast.Module:
    """Remove a module's docstrings in place, unless it reads any."""
    if "__doc__" not in ast.unparse(tree):
        for node in ast.walk(tree):
            if (
                isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
                and ast.get_docstring(node) is not None
            ):
                node.body = node.body[1:] or ([] if isinstance(node, ast.Module) else [ast.Pass()])
    return tree


def content_digest(path: str, content: bytes) -> str:
    return ast_digest(content) if path.endswith(".py") else short_hash(content)


def file_digest(path: str) -> str:
    """Return the digest of a file's content, or of the list of names for a path such as "data/*.csv"."""
    file = Path(path)
    if file.stem == LISTING:
        names = sorted(found.name for found in file.parent.glob(f"[!.]*{file.suffix}"))
        return short_hash(os.fsencode("/".join(names)))
    state = file_state(path)
    return ABSENT if state is None else _digest_at(path, state)


def file_state(path: str) -> tuple[int, ...] | None:
    """Return a value that changes when a file is written, or None unless it is a readable regular file."""
    try:
        status = os.stat(path)  # noqa: PTH116 (once for each read)
    except (OSError, ValueError):
        return None
    is_readable = stat.S_ISREG(status.st_mode) and os.access(path, os.R_OK)
    return (status.st_mtime_ns, status.st_ctime_ns, status.st_size, status.st_ino) if is_readable else None


@functools.lru_cache(2**16)
def _digest_at(path: str, state: tuple[int, ...]) -> str:
    try:
        with Path(path).open("rb") as stream:
            return (
                ast_digest(stream.read())
                if path.endswith(".py")
                else hashlib.file_digest(stream, "sha256").hexdigest()[:16]
            )
    except OSError:
        return ABSENT
