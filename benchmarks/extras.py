"""Packages that only some problems and rivals need."""

import importlib.util

from optimizer.errors import InputError


def require(module: str, extra: str, needed_by: str) -> None:
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{needed_by} needs the package {module}: pip install 'marginlab[{extra}]'")
