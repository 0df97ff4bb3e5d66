"""How functions are compiled.

Steps (`kernel`, `inlined`) work in arrays that Python owns. They allocate nothing, so they are
compiled without reference counting, and without fast-math, so sums keep their order on every CPU.
Only the few entry points that Python calls are cached, each with all the steps that it uses.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload

from optimizer.engine.cache import caching

F = TypeVar("F", bound=Callable[..., Any])

_STEP: dict[str, Any] = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_INLINED: Any = {**_STEP, "forceinline": True, "no_cpython_wrapper": True}


def kernel(function: F) -> F:
    """A step over a few arrays and numbers. Python can call it too."""
    return cast(F, numba.njit(**_STEP)(function))


def inlined(function: F) -> F:
    """A step that is tiny, or takes a whole state: copying its fields would cost more than the work."""
    return _only_when_compiled(function, lambda *_: function)


def generic(function: F) -> F:
    """An inlined step whose body is chosen by the class of its first argument, a named tuple.

    Bodies are added with `@implements(step, cls)`. The choice is made while compiling.
    """
    bodies = _BODIES[function] = {}
    return _only_when_compiled(function, lambda state, *_: bodies[state.instance_class])


def implements(step: Callable[..., Any], cls: type) -> Callable[[F], F]:
    def register(body: F) -> F:
        _BODIES[step][cls] = body
        return body

    return register


_BODIES: dict[Callable[..., Any], dict[type, Callable[..., Any]]] = {}


def _only_when_compiled(function: F, choose: Callable[..., Any]) -> F:
    overload(function, jit_options=_INLINED, strict=False)(choose)
    return function


_ENTRY_POINTS: dict[tuple[Any, ...], tuple[Any, Callable[..., Any]]] = {}


def entry_point(function: Callable[..., Any], variant: str, *example: Any, owns: bool = False) -> Any:
    """The machine code of `function` for arguments like `example`, called with no type checks.

    `variant` names the classes that decide the argument types. `owns` turns reference counting on.
    """
    key = function, variant
    if key not in _ENTRY_POINTS:
        with caching(function, variant):
            compiler = numba.njit(cache=True, **{**_STEP, "_nrt": owns})(function)
        _ENTRY_POINTS[key] = compiler, compiler.compile(tuple(map(numba.typeof, example)))
    return _ENTRY_POINTS[key][1]
