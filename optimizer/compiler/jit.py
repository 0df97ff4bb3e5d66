"""Marks functions for compilation (`@compiled`), and gives Python their machine code (`entry_point`).

A marked function, or *step*, stays a plain Python function, so it can be called, tested and debugged as one.
Steps work in arrays that Python owns and allocate nothing, so they are compiled without reference counting.
Fast-math is off, so that sums keep their order on every CPU.

A *routine* is a function pointer that is stored in a struct. It is either a `Bound` step or an `InPython`
callback.
"""

import ctypes
import functools
import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

from optimizer.compiler.versions import checking_numba

F = TypeVar("F", bound=Callable[..., Any])
Signature = tuple[Any, ...]  # the annotations of the parameters, and then of the result

STEPS: list[Callable[..., Any]] = []
_addresses: dict[tuple[Any, type], int] = {}


def compiled(function: F) -> F:
    """Let compiled code call this function."""
    STEPS.append(function)
    return function


def inlined(function: F) -> F:
    """Like `compiled`, but always inline the step. That is for one so short that a call would double its cost."""
    vars(function)["is_inlined"] = True
    return compiled(function)


@functools.cache
def entry_point(function: F) -> F:
    """Return the compiled `function`, for Python to call. Its arguments are not checked against their
    annotations.
    """
    return _machine_code(function, tuple(inspect.get_annotations(function).values()), True).entry_point


@dataclass(slots=True)
class Bound:
    """A routine that is a step with its first argument bound. It is compiled separately from its callers."""

    function: Callable[..., Any]
    state: Any

    def words(self, signature: Signature) -> tuple[int, int, int]:
        """Return the three addresses that a struct stores for this routine; see `structs.ROUTINE_WORDS`."""
        key: tuple[Any, Any] = self.function, type(self.state)
        if key not in _addresses:
            code = _machine_code(self.function, (key[1], *signature), False)
            _addresses[key] = code.library.get_pointer_to_function(code.fndesc.llvm_func_name)
        return _addresses[key], ctypes.addressof(self.state), 0

    def __call__(self, *arguments: Any) -> Any:
        return self.function(self.state, *arguments)


@dataclass(slots=True)
class InPython:
    """A routine that calls back into Python. The function receives only those arguments that are numbers."""

    function: Callable[..., Any]

    def words(self, signature: Signature) -> tuple[int, int, int]:
        return 0, 0, id(self.function)

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*(number for number in arguments if isinstance(number, int | float)))


@functools.cache
def _machine_code(function: Callable[..., Any], signature: Signature, for_python: bool) -> Any:
    with checking_numba():
        from optimizer.compiler import backend

        return backend.load_or_compile(function, signature, for_python, STEPS)
