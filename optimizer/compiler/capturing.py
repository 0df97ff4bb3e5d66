"""Takes a snapshot of a variant's functions and of all that they refer to, so that Numba can compile them."""

import builtins
import dis
import random
import sys
import sysconfig
from collections.abc import Callable, Iterator
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from optimizer.compiler.jit import STEPS
from optimizer.errors import InputError, source_location

_KNOWN_TO_NUMBA = {"builtins", "cmath", "math", "numba", "numpy", "operator"}


class Capture:
    """Copies of a user's functions, each with a private copy of the globals that it uses.

    Numba freezes the globals that a function reads, and calls only functions that are marked for compilation.
    So in each copy's globals, the user's helper functions have been passed through `mark`. Two captures with
    the same `key` compile to the same code.
    """

    def __init__(self, family: type, mark: Callable[[Any], Any] = lambda function: function) -> None:
        """Start an empty capture, which treats subclasses of `family` like modules, as namespaces of functions."""
        self._family = family
        self._mark = mark
        self._copies: dict[FunctionType, Any] = {}
        self.names: set[str] = set()  # every global and attribute that the functions mention
        self.key: list[Any] = []

    def function(self, original: FunctionType) -> Any:
        """Return the marked copy of a function, and capture whatever it refers to."""
        if original not in self._copies:
            code = original.__code__
            names = sorted(set(names_in(original.__code__)))
            scope: dict[str, Any] = {"__name__": original.__module__}
            cells = tuple(CellType() for _ in original.__closure__ or ())
            self._copies[original] = self._mark(FunctionType(code, scope, None, original.__defaults__, cells))
            self.names.update(names)
            self.key += [code, code.co_filename, _content(original.__defaults__)]
            if "super" in names:
                raise InputError(
                    f"{source_location(original)}: in place of super().{code.co_name}(…), "
                    f"name the base class, as in Variant.{code.co_name}(self, …)"
                )
            for name in names:
                if name in original.__globals__:
                    scope[name] = self._value(original.__globals__[name], names, original)
            _check_globals(original)
            for cell, source in zip(cells, original.__closure__ or (), strict=True):
                cell.cell_contents = self._value(source.cell_contents, names, original)
        return self._copies[original]

    def _value(self, value: Any, names: list[str], user: FunctionType) -> Any:
        """Return what stands for a global or closure value in the copy of the function `user`."""
        generators = random.Random | np.random.RandomState
        if (
            value is random
            or value is np.random
            or (value is np and "random" in names)
            or isinstance(getattr(value, "__self__", None), generators)
        ):
            raise InputError(
                f"{source_location(user)}: these random numbers would not follow the seed; "
                "use self.uniform() or self.normal()"
            )
        home = value.__name__ if isinstance(value, ModuleType) else getattr(value, "__module__", None)
        if str(home).partition(".")[0] not in _KNOWN_TO_NUMBA:
            if isinstance(value, FunctionType) and value not in STEPS and not _is_standard(value):
                return self.function(value)
            if isinstance(value, ModuleType) or (isinstance(value, type) and issubclass(value, self._family)):
                namespace = ModuleType(value.__name__)
                for name in filter(lambda name: hasattr(value, name), names):
                    others = [other for other in names if other != name]
                    setattr(namespace, name, self._value(getattr(value, name), others, user))
                return namespace
        self.key.append(_content(value))
        return value


def _content(value: Any) -> Any:
    """Return a key that tells constants apart. `repr` alone would leave out the middle of a long array."""
    if isinstance(value, np.ndarray | np.generic):
        return value.tobytes(), value.shape, value.dtype
    if isinstance(value, tuple | list):
        return repr(type(value)), getattr(value, "_fields", None), *map(_content, value)
    return repr(value)


def _is_standard(function: FunctionType) -> bool:
    return str(function.__module__).partition(".")[0] in sys.stdlib_module_names


def is_library(file: str) -> bool:
    """Return whether a file belongs to marginlab, to the standard library or to an installed package."""
    folders = Path(__file__).parents[1], *map(sysconfig.get_path, ("stdlib", "purelib", "platlib"))
    return any(Path(file).resolve().is_relative_to(Path(str(folder)).resolve()) for folder in folders)


def _check_globals(function: FunctionType) -> None:
    """Raise an error with the line of any undefined global name, which Numba would not give."""
    for step in dis.get_instructions(function):
        if (
            step.opname == "LOAD_GLOBAL"
            and step.argval not in function.__globals__
            and not hasattr(builtins, step.argval)
        ):
            line = step.positions and step.positions.lineno
            raise InputError(
                f"{Path(function.__code__.co_filename).name}, line {line}: name {step.argval!r} is not defined"
            )


def names_in(code: CodeType) -> Iterator[str]:
    """Yield every global and attribute name that a code object mentions, nested functions included."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from names_in(constant)
