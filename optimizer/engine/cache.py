"""Where machine code is kept, so that compiling is paid once on a machine.

Numba's own cache sits beside the source, which may be read-only, and watches one file, though an
entry point holds code from many. Ours is a folder named by all the sources and the CPU. Every
variant has a folder of its own, since processes that add to one index at once can corrupt it.
"""

import contextlib
import functools
import hashlib
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import llvmlite.binding
import numba
from numba.core.caching import UserProvidedCacheLocator


class Locator(UserProvidedCacheLocator):
    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        """No subfolder for the source's path: copies of one source share their machine code."""
        return ""


@contextlib.contextmanager
def caching(function: Callable[..., Any], variant: str) -> Iterator[None]:
    """Point Numba's cache at our folder while `function` is decorated, and no longer."""
    config: Any = numba.config
    users_own = config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES
    folder = _root() / _fingerprint(function.__module__.partition(".")[0]) / variant
    if not folder.exists() and sys.stderr and sys.stderr.isatty():
        print("marginlab is compiling, once on this machine; it may take half a minute", file=sys.stderr)
    config.CACHE_DIR = str(folder)
    config.CACHE_LOCATOR_CLASSES = f"{__name__}.{Locator.__name__}"
    try:
        yield
    finally:
        config.CACHE_DIR, config.CACHE_LOCATOR_CLASSES = users_own


@functools.cache
def _fingerprint(package: str) -> str:
    cpu = llvmlite.binding.get_host_cpu_name() + llvmlite.binding.get_host_cpu_features().flatten()
    digest = hashlib.sha256(f"{numba.__version__} {cpu}".encode())
    for name in sorted({"optimizer", package}):
        for path in sorted(Path(sys.modules[name].__path__[0]).rglob("*.py")):
            digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


@functools.cache
def _root() -> Path:
    root = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME") or "~/.cache"
    try:
        folder = Path(root).expanduser() / "marginlab"
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):
        # Private, since the cache is loaded with pickle.
        return Path(tempfile.mkdtemp(prefix="marginlab-"))
    return folder
