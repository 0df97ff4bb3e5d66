"""Packs a problem or an optimizer that was passed as a Python object into `Code`, to be sent to workers and
stored.
"""

import functools
import inspect
import sys
from collections import deque
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import cloudpickle

from optimizer.compiler.capturing import names_in
from optimizer.errors import InputError
from orchestrator.usercode.contents import is_installed
from orchestrator.usercode.fingerprint import Fingerprint
from orchestrator.usercode.sources import Code

_MAX_SEARCHED = 10_000  # objects


def name_of(thing: Any, fallback: str) -> str:
    named = getattr(thing, "objective", thing)
    name = getattr(getattr(named, "func", named), "__name__", type(named).__name__)
    return name if name.isidentifier() else fallback


def code_of(thing: Any, name: str) -> Code:
    """Pickle an object. The user's modules go along as they are in memory, which may differ from their files."""
    registered = cloudpickle.list_registry_pickle_by_value()
    modules = []
    try:
        fingerprint = Fingerprint(thing)
        modules = [module for module in fingerprint.modules if module.__name__ not in registered]
        for module in modules:
            cloudpickle.register_pickle_by_value(module)
        pickled = cloudpickle.dumps(thing)
    except Exception as error:
        path = _path_to_unpicklable(thing, name)
        raise InputError(
            f"{name} cannot be sent to the workers: {error}{f', which is {path}' if path else ''}. Make it inside the "
            "function, leave it out with __getstate__, or put the code in a file and name it as FILE.py:NAME"
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
    search_path = [str(Path(entry).absolute()) for entry in sys.path if not is_installed(entry or ".")]
    return Code(str(Path.cwd()), "", {}, fingerprint.digest, search_path, pickled)


def _path_to_unpicklable(thing: Any, name: str) -> str | None:
    """Return an expression such as `sim.lock` for the innermost part of `thing` that cannot be pickled."""
    met = {id(thing): thing}
    path = None
    parts = deque(_parts(thing, name))
    while parts and len(met) < _MAX_SEARCHED:
        expression, part = parts.popleft()
        if id(part) not in met:
            met[id(part)] = part
            try:
                Fingerprint(part)
                cloudpickle.dumps(part)
            except Exception:
                path = expression
                parts = deque(_parts(part, expression))
    return path


def _parts(value: Any, path: str) -> Iterator[tuple[str, Any]]:
    """Yield what an object refers to, each with an expression for it."""
    if inspect.isfunction(value):
        scope = value.__globals__
        yield from ((name, scope[name]) for name in names_in(value.__code__) if name in scope)
        yield from inspect.getclosurevars(value).nonlocals.items()
        yield from ((name, own.default) for name, own in inspect.signature(value).parameters.items())
    elif inspect.ismethod(value):
        yield type(value.__self__).__name__, value.__self__
        yield path, value.__func__
    elif isinstance(value, functools.partial):
        yield from _parts({"func": value.func, "args": value.args, "keywords": value.keywords}, path)
    elif isinstance(value, dict):
        yield from ((f"{path}[{key!r}]", item) for key, item in value.items())
    elif isinstance(value, list | tuple):
        yield from ((f"{path}[{index}]", item) for index, item in enumerate(value))
    else:
        attributes = getattr(value, "__dict__", {})
        yield from (
            (f"{path}.{name}", item) for name, item in attributes.items() if not name.startswith("__")
        )
