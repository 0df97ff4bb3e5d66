"""Checks for the optional packages that only some problems and peer optimizers need."""

import importlib.util

from optimizer.errors import InputError


def require(module: str, extra: str, needed_by: str) -> None:
    """Raise an error that names the extra to install, unless the module can be imported."""
    if importlib.util.find_spec(module) is None:
        raise InputError(f"{needed_by} needs the package {module}: pip install 'marginlab[{extra}]'")
