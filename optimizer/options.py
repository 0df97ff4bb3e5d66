"""The options of an optimizer or a problem: how they are declared, and how given values are checked."""

import inspect
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from optimizer.errors import InputError, is_number, unknown, whole_number
from optimizer.spaces.space import Space

Options = dict[str, Any]
Check = Callable[[str, Any], Any]


@dataclass(frozen=True)
class ComputedDefault:
    """A default that depends on the space, and perhaps on the options declared before it."""

    text: str
    compute: Callable[[Space, Options], Any]


def of_dim(text: str, compute: Callable[[int], float]) -> ComputedDefault:
    """Return a default that is a function of the dimension N alone."""
    return ComputedDefault(text, lambda space, _: compute(max(space.dim, 1)))


@dataclass(frozen=True)
class Option:
    """An option. `check` takes its name and a value, and returns the value or raises an `InputError`."""

    name: str
    default: Any
    check: Check
    meaning: str


def within(interval: str) -> Check:
    """Return the check for a number in an interval that is written as in mathematics, such as "[0, 0.5)"."""
    low, high = map(float, interval[1:-1].split(","))

    def check(name: str, value: Any) -> float:
        if is_number(value) and low <= value <= high and abs(value) < math.inf:
            on_open_end = (value, interval[0]) == (low, "(") or (value, interval[-1]) == (high, ")")
            if not on_open_end:
                return float(value)
        raise InputError(f"{name} must be a number in {interval}, not {value!r}")

    return check


def count(least: int, most: int) -> Check:
    return lambda name, value: whole_number(name, value, least, most)


def one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> str:
        if str(value).lower() not in choices:
            raise unknown(f"value of {name}", str(value), choices)
        return value.lower()

    return check


def flag(name: str, value: Any) -> bool:
    if value not in (True, False):
        raise InputError(f"{name} must be true or false, not {value!r}")
    return bool(value)


def resolve(
    owner: str, options: Sequence[Option], takes_any: bool, space: Any, given: Mapping[str, Any]
) -> Options:
    """Return every option's checked value on this space.

    `owner` completes the error "unknown …", as in "option of cmawm". With `takes_any`, unknown names pass
    through.
    """
    names = [option.name for option in options]
    for name in given:
        if name not in names and not takes_any:
            raise unknown(owner, name, names)
    resolved: Options = {}
    for option in options:
        value = given.get(option.name, option.default)
        if isinstance(value, ComputedDefault):
            value = value.compute(space, resolved)
        resolved[option.name] = option.check(option.name, value)
    return resolved | {name: value for name, value in given.items() if name not in names}


class Keywords(NamedTuple):
    """The parameters that a user's function takes after its first."""

    names: list[str]
    options: tuple[Option, ...]  # those that a sweep can set: with a plain default, or with none
    takes_any: bool


def keywords_of(function: Callable[..., Any], supplied: Collection[str] = ()) -> Keywords:
    """Read the parameters of a user's function. Those in `supplied` are not options, since marginlab passes them."""

    def check(name: str, value: Any) -> Any:
        if value is inspect.Parameter.empty:
            raise InputError(f"{name} has no default, so it must be set")
        return value

    parameters = list(inspect.signature(function).parameters.values())
    named = [p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
    options = tuple(
        Option(p.name, p.default, check, "")
        for p in named
        if p.name not in supplied
        and (p.default is p.empty or isinstance(p.default, str | int | float | None))
    )
    return Keywords([p.name for p in named], options, any(p.kind == p.VAR_KEYWORD for p in parameters))
