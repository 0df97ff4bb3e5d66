"""Computes a digest of a problem or an optimizer that was passed to `orchestrator.run` as a live object.

The digest becomes part of a cell's id. It covers the object's data and its functions' bytecode, and not where
they were written. A pickle would not do, since its bytes differ between processes.
"""

import copyreg
import dis
import functools
import gc
import hashlib
import marshal
import sys
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from optimizer.compiler.capturing import names_in
from orchestrator.usercode.contents import is_installed

_PLAIN = (type(None), bool, int, float, complex, str, bytes)
_IGNORED_MEMBERS = {
    "__doc__",
    "__dict__",
    "__weakref__",
    "__module__",
    "__firstlineno__",
    "__annotations__",
    "__slotnames__",
    "_abc_impl",
}
_CACHED = type(functools.cache(abs))


class Fingerprint:
    """The `digest` of an object graph, and the user's `modules` in it. It raises for what cannot be pickled."""

    def __init__(self, value: Any) -> None:
        self.modules: set[ModuleType] = set()  # the user's own that it reached
        self._hash = hashlib.sha256()
        self._visited: dict[int, tuple[int, Any]] = {}  # holds each object, so that its id is not reused
        self._add(value)
        self.digest = self._hash.hexdigest()[:16]

    def _add(self, value: Any) -> None:
        if type(value) in _PLAIN:
            self._hash.update(marshal.dumps(value, 2))
        elif id(value) in self._visited:
            self._add(f"again {self._visited[id(value)][0]}")
        else:
            if not isinstance(value, tuple | frozenset | CodeType | np.generic | np.dtype):
                self._visited[id(value)] = len(self._visited), value
            for part in self._parts(value):
                self._add(part)
            self._hash.update(b")")

    def _parts(self, value: Any) -> Iterator[Any]:
        """Yield the values that stand for an object in the digest."""
        kind = type(value)
        yield kind.__name__
        if kind in (list, tuple):
            yield from [marshal.dumps(value, 2)] if set(map(type, value)).issubset(_PLAIN) else value
        elif kind is dict:
            yield from (tuple(value), tuple(value.values()))
        elif kind in (set, frozenset):
            yield from sorted(value, key=lambda item: Fingerprint(item).digest)
        elif kind is np.ndarray and not value.dtype.hasobject:
            self._hash.update(np.ascontiguousarray(value).reshape(-1).view(np.uint8).data)
            yield from (str(value.dtype), value.shape)
        elif kind is CodeType:
            yield _code_digest(value)
        elif isinstance(value, ModuleType):
            yield value.__name__
            yield from [contents_of(value)] if self._is_users(value.__name__) else ()
        elif kind is FunctionType and (self._is_users(value.__module__) or not _is_importable(value)):
            yield from self._function_parts(value)
        elif isinstance(value, type) and self._is_users(value.__module__):
            members = {name: member for name, member in vars(value).items() if name not in _IGNORED_MEMBERS}
            yield from (
                value.__name__,
                value.__bases__,
                {k: v for k, v in members.items() if not k.startswith("__dataclass")},
            )
        elif kind is FunctionType or isinstance(value, type):
            yield f"{value.__module__}.{value.__qualname__}"
        else:
            yield from self._object_parts(value)

    def _function_parts(self, function: FunctionType) -> Iterator[Any]:
        scope = function.__globals__
        yield from (function.__code__, function.__defaults__, function.__kwdefaults__, vars(function))
        yield {name: scope[name] for name in sorted(set(names_in(function.__code__))) if name in scope}
        for cell in function.__closure__ or ():
            yield from gc.get_referents(cell)  # a cell may be empty

    def _object_parts(self, value: Any) -> Iterator[Any]:
        if isinstance(value, property):
            yield from (value.fget, value.fset)
        elif isinstance(value, staticmethod | classmethod):
            yield value.__func__
        elif isinstance(value, functools.cached_property):
            yield value.func
        elif isinstance(value, _CACHED):
            yield from (value.__wrapped__, value.cache_info().currsize and value.cache_info())
        elif isinstance(getattr(value, "py_func", None), FunctionType):
            yield from (value.py_func, repr(getattr(value, "targetoptions", None)))  # compiled by Numba
        elif type(value).__name__ in ("getset_descriptor", "member_descriptor", "mappingproxy"):
            yield dict(value) if hasattr(value, "keys") else value.__name__
        else:
            reduce: Any = copyreg.dispatch_table.get(type(value), lambda value: value.__reduce_ex__(4))
            reduced = reduce(value)
            yield from (
                [reduced]
                if isinstance(reduced, str)
                else (list(part) if isinstance(part, Iterator) else part for part in reduced)
            )

    def _is_users(self, name: str | None) -> bool:
        module = sys.modules.get(name or "")
        if module is None or name == "__main__":
            return True
        places = [getattr(module, "__file__", None), *getattr(module, "__path__", ())]
        if is_users := any(place and not is_installed(place) for place in places):
            self.modules.add(module)
        return is_users


def contents_of(module: ModuleType) -> dict[str, Any]:
    return {name: value for name, value in vars(module).items() if not name.startswith("__")}


def _is_importable(function: FunctionType) -> bool:
    return "<" not in function.__qualname__


@functools.lru_cache(4096)
def _code_digest(code: CodeType) -> str:
    """Hash the instructions with their constants resolved, since a docstring shifts the constants' indices."""
    steps = [
        (step.opname, step.argval if step.opcode in dis.hasconst else step.argrepr or step.arg)
        for step in dis.get_instructions(code)
    ]
    return Fingerprint(
        [code.co_varnames, code.co_argcount, code.co_kwonlyargcount, code.co_exceptiontable, steps]
    ).digest
