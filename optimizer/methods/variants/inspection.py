"""Reads a user's variant class: its functions, the rules that it replaces, its options and its traces."""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from types import CodeType, FunctionType, ModuleType
from typing import Any

from optimizer import scaled
from optimizer.compiler.capturing import is_library, names_in
from optimizer.engine.own_traces import checked_names
from optimizer.errors import InputError, is_number, source_location
from optimizer.methods.variants.family import family_of
from optimizer.methods.variants.interface import Base, PopulationVariant, Variant
from optimizer.options import ComputedDefault, Option, flag, within

_SUPPLIED = {"seed", "x0", "name", "space", "budget"}  # `create` takes these itself
_LIKE_A_RULE = 0.7  # an unused method whose name is this similar to a rule's is taken for a misspelling


class Inspection:
    """What a subclass of `Variant` or `PopulationVariant` defines. Making one raises for mistakes in the class."""

    def __init__(self, cls: type[Base]) -> None:
        if issubclass(cls, Variant) and issubclass(cls, PopulationVariant):
            raise InputError(f"{cls.__name__} cannot be both a Variant and a PopulationVariant")
        self.cls = cls
        self.family = family_of(cls)
        members = {name: inspect.getattr_static(cls, name) for name in dir(cls)}
        self.static = {name for name, member in members.items() if isinstance(member, staticmethod)}
        unwrapped = {name: getattr(member, "__func__", member) for name, member in members.items()}
        self.functions = {name: one for name, one in unwrapped.items() if isinstance(one, FunctionType)}
        self._own = {
            name: function
            for name, function in self.functions.items()
            if function is not getattr(self.family.base, name, None)
        }
        self._settings = {
            name: value
            for name, value in unwrapped.items()
            if name[0] != "_" and name != "compiled" and not callable(value)
        }
        has_traces = "traces" in self._settings and not isinstance(cls.traces, int | float)
        self.traces = checked_names(self._settings.pop("traces"), cls.__name__) if has_traces else ()
        self.replaced = [name for name in self.family.rules if self._is_rule(name)]
        roots = [name for name in ("start", *self.replaced, *self.traces) if name in self._own]
        self.mentioned = self._reached(roots) | {*roots, *self.traces}
        self._check_functions(has_effect=bool(set(roots) - set(self.traces)))

    def options(self) -> tuple[Option, ...]:
        """Return the method's options, with any defaults that the class sets, and then the class's own options."""
        options = {option.name: option for option in self.family.method.options}
        for name, default in self._settings.items():
            if name in options:
                options[name] = replace(options[name], default=_as_default(default))
            else:
                options[name] = self._own_option(name, default)
        return tuple(options.values())

    def _is_rule(self, name: str) -> bool:
        """Return whether the class replaces this rule.

        A method with a rule's name that the user's other methods call is a helper, unless that name is
        reserved.
        """
        if name not in self._own:
            return False
        others = (function for other, function in self._own.items() if other != name)
        return name in self.family.reserved or not any(name in names_in(one.__code__) for one in others)

    def _reached(self, roots: Iterable[str]) -> set[str]:
        """Return every name that the `roots` mention, directly or through the user's other functions."""
        names: set[str] = set()
        seen: set[FunctionType] = set()
        pending = [self._own[name] for name in roots]
        while pending:
            if (function := pending.pop()) not in seen:
                seen.add(function)
                found = {*names_in(function.__code__), *_texts_in(function.__code__)}
                names |= found
                pending += self._functions_named(found, function)
        return names

    def _functions_named(self, names: set[str], user: FunctionType) -> Iterator[FunctionType]:
        values = [user.__globals__.get(name) for name in names]
        values += inspect.getclosurevars(user).nonlocals.values()
        scopes = [*self.cls.__mro__, *(value for value in values if isinstance(value, ModuleType | type))]
        values += [vars(scope).get(name) for scope in scopes for name in names]
        packages = set(map(_package_of, self._own.values()))  # the variant may itself be installed
        for value in values:
            function = (
                getattr(value, "__func__", value) if isinstance(value, staticmethod | classmethod) else value
            )
            if isinstance(function, FunctionType) and (
                _package_of(function) in packages or not is_library(function.__code__.co_filename)
            ):
                yield function

    def _check_functions(self, has_effect: bool) -> None:
        for name, function in self._own.items():
            place = source_location(function)
            if name == "__init__":
                raise InputError(
                    f"{place}: options stand in the class's body, and the rest is set in start()"
                )
            ours = getattr(self.family.base, name, None)
            if isinstance(ours, FunctionType) and (name in self.family.reserved or name in self.replaced):
                if name in self.static or function.__code__.co_argcount != ours.__code__.co_argcount:
                    raise InputError(
                        f"{place}: it must be {name}({', '.join(inspect.signature(ours).parameters)})"
                    )
            elif name not in self.mentioned and not name.startswith("__"):
                self._report_unused(name, place, has_effect)

    def _report_unused(self, name: str, place: str, has_effect: bool) -> None:
        """Raise an error for an unused method that is probably meant as a rule, and otherwise warn of it."""
        rules = self.family.rules
        candidates = [rule for rule in (*rules, "start") if rule in self.family.reserved or not has_effect]
        near = difflib.get_close_matches(name.lower(), candidates, 1, _LIKE_A_RULE)
        hint = f"did you mean {near[0]}? " if near else ""
        message = f"{place}: nothing calls {name}; {hint}the rules are {', '.join(rules)}"
        if near or not has_effect:
            raise InputError(message)
        warnings.warn(message, stacklevel=1)

    def _own_option(self, name: str, default: Any) -> Option:
        owner = f"{self.cls.__name__}.{name}"
        if name in _SUPPLIED or name in self.family.reserved:
            raise InputError(f"{owner} cannot be an option, since that name is taken")
        if isinstance(default, bool):
            return Option(name, default, flag, "")
        if not (number := scaled.parse(default)):
            if isinstance(default, str):
                return Option(name, default, _text, "")
            raise InputError(
                f"{owner} must be a number, text, True or False to be an option; set anything else in start()"
            )
        # Like 2, "2*N" makes a whole-number option, and "2/N" does not.
        is_count = isinstance(default, int) or (
            isinstance(default, str) and number.power >= 0 and number.power % 1 == number.factor % 1 == 0
        )

        def check(name: str, value: Any) -> float:
            checked = within("(-inf, inf)")(name, value)
            return int(checked) if is_count and checked.is_integer() else checked

        return Option(name, _as_default(default), check, "")


def _as_default(value: Any) -> Any:
    """Return a default as it is, or as a formula if it depends on N, as "0.3/N" does."""
    number = None if is_number(value) else scaled.parse(value)
    return ComputedDefault(value, _AtDim(number)) if number else value


class _AtDim:
    def __init__(self, number: scaled.Scaled) -> None:
        self._number = number

    def __call__(self, space: Any, options: Any) -> float:
        return self._number.at(max(space.dim, 1))


def _text(name: str, value: Any) -> str:
    if not isinstance(value, str):
        raise InputError(f"{name} must be text that does not read as a number, not {value!r}")
    return value


def _package_of(function: FunctionType) -> str:
    return str(function.__module__).partition(".")[0]


def _texts_in(code: CodeType) -> Iterator[str]:
    """Yield the string constants that may be attribute names, as in getattr(self, "name")."""
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _texts_in(constant)
        elif isinstance(constant, str) and constant.isidentifier():
            yield constant
