"""Compiles the rules of a user's variant, and turns Numba's long errors into one line.

Unlike the built-in steps, a user's function may allocate arrays, and its indices are checked. Its machine
code is not cached on disk, since compiling takes only about a second.
"""

import linecache
import re
import warnings
from pathlib import Path
from typing import Any

import numba
from numba import types
from numba.core import errors, ir, rewrites

from optimizer.compiler import backend
from optimizer.compiler.capturing import is_library
from optimizer.compiler.jit import STEPS, Signature
from optimizer.compiler.references import Reference, numba_type
from optimizer.errors import InputError, source_location, unknown

_COLOURS = re.compile(r"\x1b\[[\d;]*m")
_CAUSES = {  # patterns in Numba's errors and our wording for them, the most specific first
    r"(self\.\w+ began as .*)": "{}",
    r"Untyped global name '(\w+)'": "compiled code cannot use {}",
    r"Unknown attribute '(\w+)' of type (\S+)": "{1} has no attribute {0} in compiled code",
    r"Cannot cast (.*?) to (\w+)": "{} is not a {}",
    r">>> (.*)": "compiled code cannot do {}",
    r"(Cannot unify .*?) for '": "a variable has two types: {}",
    r"((?:Cannot|Use of unsupported|Invalid|TypeError|missing|too many|got an unexpected) .*)": "{}",
}
_ADVICE = "To run it as plain Python, put `compiled = False` in the class."


_OPTIONS: Any = {
    "boundscheck": True,
    "error_model": "numpy",
    "no_cpython_wrapper": True,
    "no_cfunc_wrapper": True,
}


def mark(function: Any) -> Any:
    """Mark a function for compilation when a rule calls it. marginlab's own are short, so they are inlined."""
    return numba.njit(**_OPTIONS, forceinline=is_library(function.__code__.co_filename))(function)


def address_of(marked: Any, signature: Signature) -> int:
    """Compile a marked function whose first parameter is a struct, and return the address of its machine code."""
    backend.register(STEPS)
    *parameters, result = map(numba_type, signature)
    try:
        with warnings.catch_warnings(action="ignore", category=errors.NumbaWarning):
            marked.compile(tuple(parameters))
    except Exception as error:
        raise InputError(_in_one_line(error, marked.py_func, signature[0])) from None
    code = marked.overloads[tuple(parameters)]
    if types.unliteral(code.signature.return_type) != result:
        wanted = "change self and return nothing" if result == types.none else "return True or False"
        raise InputError(f"{source_location(marked.py_func)}: {marked.__name__} must {wanted}")
    return code.library.get_pointer_to_function(code.fndesc.llvm_func_name)


def _in_one_line(error: Exception, function: Any, owner: Any) -> str:
    """Return the user's file, line and most likely mistake from an error of Numba's."""
    report = _COLOURS.sub("", f"{type(error).__name__}: {error}")
    own = function.__code__
    # Numba names the innermost place first, and by a relative path.
    found = re.findall(r'(?:File "|" at )(.+?)(?:", line | \()(\d+)', report)
    places = [(file, int(line)) for file, line in found if not is_library(file)]
    file, line = next(iter(places), (own.co_filename, own.co_firstlineno))
    file = own.co_filename if Path(file).name == Path(own.co_filename).name else file
    source = linecache.getline(file, line).strip()
    place = f"{Path(file).name}, line {line}" + (f" (`{source}`)" if source else "")

    pattern = rf"Unknown attribute '(\w+)' of type {owner.__name__}\b|setattr: \({owner.__name__}\)\.(\w+)"
    if misspelt := re.search(pattern, report):
        known = [
            name
            for name in (*owner.FIELDS, *owner.METHODS, *owner.CONSTANTS, *owner.UNUSED)
            if name[0] != "_"
        ]
        return f"{place}: {unknown('attribute', misspelt[1] or misspelt[2], known)}. Your own are made in start()."
    causes = (
        text.format(*match.groups()) for said, text in _CAUSES.items() if (match := re.search(said, report))
    )
    return f"{place}: {next(causes, report.strip().splitlines()[0])[:300]}. {_ADVICE}"


@rewrites.register_rewrite("after-inference")
class _NoSilentRounding(rewrites.Rewrite):
    """Rejects the assignment of a float to an integer field, which Numba would silently truncate."""

    def match(self, function: Any, block: Any, typemap: Any, calltypes: Any) -> bool:
        for assignment in block.find_insts(ir.SetAttr):
            owner = typemap[assignment.target.name]
            value = typemap[assignment.value.name]
            if isinstance(owner, Reference) and isinstance(value, types.Float):
                field = owner.cls.FIELDS[assignment.attr].annotation
                if field is not float:
                    cause = f"self.{assignment.attr} began as {field.__name__} and now gets a float; begin it as one"
                    raise errors.TypingError(cause, loc=assignment.loc)
        return False
