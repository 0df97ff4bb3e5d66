"""Compiles an entry point together with all the `@compiled` functions (steps) that it calls. `jit` is its caller.

By default, Numba optimizes every function and generates machine code for it, and does both again in each
caller. A step that lies five calls deep is then paid for five times. Here a step is only translated to LLVM
IR, and the linked whole is optimized once. That relies on Numba's internals, which `versions` checks.
"""

import functools
import pickle
from collections.abc import Callable, Iterable
from typing import Any

import llvmlite.binding as llvm
import numba
from numba import types
from numba.core import compiler
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler_lock import global_compiler_lock
from numba.core.registry import cpu_target
from numba.core.typing import templates
from numba.extending import lower_builtin

from optimizer.compiler import cache, intrinsics  # noqa: F401 (it registers them)
from optimizer.compiler.references import numba_type


class _Step(JITCodeLibrary):
    """A code library that keeps one step's LLVM IR unoptimized, and generates no machine code."""

    def _optimize_functions(self, module: Any) -> None:
        module.data_layout = self._codegen._data_layout

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _Whole(JITCodeLibrary):
    """A code library that optimizes an entry point and its linked steps in a single pass."""

    _optimize_functions = _Step._optimize_functions

    def _optimize_final_module(self) -> None:
        # With private linkage, LLVM may inline a step and change its calling convention. Internal linkage
        # would leave the step's name in the engine's symbol table, where later code would find it and call it
        # by the old convention.
        for function in self._final_module.functions:
            if function.linkage == llvm.Linkage.linkonce_odr:
                function.linkage = llvm.Linkage.private
        passes, builder = self._codegen._module_pass_manager()
        passes.run(self._final_module, builder)


@global_compiler_lock
def load_or_compile(
    function: Callable[..., Any], signature: tuple[Any, ...], for_python: bool, steps: Iterable[Any]
) -> Any:
    """Return Numba's `CompileResult`, from the cache if possible. It has an `entry_point` only if it is
    `for_python`.
    """
    *parameters, result = map(numba_type, signature)
    machine = numba.__version__, *cpu_target.target_context.codegen().magic_tuple()
    entry = cache.CacheFile(function, repr((parameters, for_python)), repr(machine))
    with entry.read_or_claim() as content:
        if content:
            return compiler.CompileResult._rebuild(cpu_target.target_context, *pickle.loads(content))
        register(steps)
        code = _translate(function, parameters, result, _Whole, for_python)
        entry.write(pickle.dumps(code._reduce()))
        return code


def _translate(function: Any, parameters: Any, result: Any, kind: type, for_python: bool = False) -> Any:
    flags: Any = compiler.Flags()
    flags.nrt = False
    flags.error_model = "numpy"
    flags.no_cfunc_wrapper = True
    flags.no_cpython_wrapper = not for_python
    flags.no_compile = kind is _Step
    flags.forceinline = kind is _Step and getattr(function, "is_inlined", False)
    flags.noalias = kind is _Whole  # no two arguments overlap, so loops need not load their bounds again
    context = cpu_target.target_context
    library = kind(context.codegen(), function.__qualname__)
    library.enable_object_caching()
    return compiler.compile_extra(
        cpu_target.typing_context, context, function, tuple(parameters), result, flags, {}, library
    )


def register(steps: Iterable[Callable[..., Any]]) -> None:
    for step in steps:
        _register(step)


@functools.cache
def _register(step: Callable[..., Any]) -> None:
    """Have Numba translate `step` where it is called, once for each set of argument types."""

    @functools.cache
    def translated(parameters: tuple[Any, ...]) -> Any:
        return _translate(step, parameters, None, _Step)

    @templates.infer_global(step)
    class _Typing(templates.AbstractTemplate):
        def generic(self, arguments: Any, keywords: Any) -> Any:
            return translated(tuple(map(types.unliteral, arguments))).signature

    @lower_builtin(step, types.VarArg(types.Any))
    def _call(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = translated(signature.args)
        context.add_linking_libs([code.library])
        return context.call_internal(builder, code.fndesc, signature, arguments)
