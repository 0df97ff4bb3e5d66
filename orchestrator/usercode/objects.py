"""A problem or an optimizer that was handed over in Python, as code that can be sent and stored."""

import sys
from pathlib import Path
from typing import Any

import cloudpickle

from optimizer.errors import InputError
from orchestrator.usercode.contents import is_installed
from orchestrator.usercode.fingerprint import Fingerprint
from orchestrator.usercode.sources import Code


def name_of(thing: Any, fallback: str) -> str:
    named = getattr(thing, "objective", thing)
    name = getattr(getattr(named, "func", named), "__name__", type(named).__name__)
    return name if name.isidentifier() else fallback


def code_of(thing: Any, name: str) -> Code:
    """The user's modules go along as they are in memory, which may not be as they are on disk."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = []
    try:
        fingerprint = Fingerprint(thing)
        modules = [module for module in fingerprint.modules if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(thing)
    except Exception as error:
        raise InputError(
            f"{name} cannot be sent to the workers: {error}. Make such things inside the function"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    search_path = [str(Path(entry).absolute()) for entry in sys.path if not is_installed(entry or ".")]
    return Code(str(Path.cwd()), "", {}, fingerprint.digest, search_path, pickled)
