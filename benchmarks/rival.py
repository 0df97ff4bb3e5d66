"""Optimizers that we did not write. They run in Python, under our counter and our seeds."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

from optimizer.domain import Start
from optimizer.errors import InputError
from optimizer.options import Method, Option, Options
from optimizer.space import Point, Space

_SUPPLIED = ("seed", "x0", "budget")  # passed to a user's optimizer if its signature names them


class AskTell(Protocol):
    """It may also have an attribute `stop_reason`, and ends the trial by making that truthy."""

    def ask(self) -> Point: ...

    def tell(self, x: Point, value: float, /) -> None: ...


@dataclass(frozen=True)
class Setting:
    """What a rival may know about its trial."""

    space: Space
    start: Start
    seed: int
    budget: int
    options: Options


@dataclass(frozen=True)
class Rival(Method):
    module: str = "benchmarks.bystander"
    _: KW_ONLY
    make: Callable[[Setting], AskTell]
    takes_any_option: bool = False

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        declared = {option.name for option in self.options}
        extra = [_unchecked(name, None) for name in given if self.takes_any_option and name not in declared]
        return Method.resolve(replace(self, options=(*self.options, *extra)), space, given)


def _unchecked(name: str, default: Any) -> Option:
    def check(name: str, value: Any) -> Any:
        if value is inspect.Parameter.empty:
            raise InputError(f"the option {name} has no default, so the sweep must set it")
        return value

    return Option(name, default, check, "")


def users_rival(name: str, factory: Any) -> Rival:
    """`factory(space, seed=…, **options)` makes an ask/tell object. Its keywords are its options."""
    if not callable(factory):
        raise InputError(f"{name} must be a class or a function that makes an optimizer, not {factory!r}")
    parameters = list(inspect.signature(factory).parameters.values())
    if not parameters:
        raise InputError(f"{name} must take the space as its first argument")
    named = {p.name: p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)

    def make(setting: Setting) -> AskTell:
        from benchmarks.bystander import nearest_point

        supplied = {"seed": setting.seed, "budget": setting.budget}
        if "x0" in named:
            supplied["x0"] = nearest_point(setting.space, setting.start.mean)
        wanted = {
            key: value for key, value in supplied.items() if key in named or (takes_any and key == "seed")
        }
        return factory(setting.space, **wanted, **setting.options)

    options = tuple(
        _unchecked(p.name, p.default)
        for p in named.values()
        if p.name not in _SUPPLIED
        and (p.default is p.empty or isinstance(p.default, str | int | float | None))
    )
    return Rival(name, "a user's optimizer", options=options, make=make, takes_any_option=takes_any)
