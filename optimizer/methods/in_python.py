"""Optimizers that we did not write. They run in Python, under our counter and our seeds."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

from optimizer.arrays import Floats
from optimizer.compiler.jit import InPython
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.protocol import Distribution, Method, Setting, Steps
from optimizer.errors import InputError
from optimizer.options import Option, Options
from optimizer.spaces.codec import Point
from optimizer.spaces.space import Space, codec_of
from optimizer.stops import Stop

_SUPPLIED = ("seed", "x0", "budget")  # passed to a user's optimizer if its signature names them


class AskTell(Protocol):
    """It may also have an attribute `stop_reason`, and ends the trial by making that truthy."""

    def ask(self) -> Point: ...

    def tell(self, x: Point, value: float, /) -> None: ...


@dataclass(frozen=True)
class PythonMethod(Method):
    module: str = __name__
    _: KW_ONLY
    make: Callable[[Setting], AskTell]
    runs_python: bool = True

    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        adapter = _Adapter(self.make(setting), setting, numbers, distribution)
        propose, learn, describe = (
            InPython(adapter.propose),
            InPython(adapter.learn),
            InPython(adapter.describe),
        )
        return Steps(propose=propose, learn=learn, adopt=learn, describe=describe, in_python=True)

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        declared = {option.name for option in self.options}
        extra = [_unchecked(name, None) for name in given if self.takes_any_option and name not in declared]
        return Method.resolve(replace(self, options=(*self.options, *extra)), space, given)


class _Adapter:
    """An ask/tell object as a method's steps."""

    def __init__(
        self, search: AskTell, setting: Setting, numbers: Floats, distribution: Distribution
    ) -> None:
        self._search, self._codec = search, codec_of(setting.space)
        self._numbers, self._distribution = numbers, distribution

    def propose(self) -> None:
        self._asked = self._search.ask()
        try:
            self._numbers[:] = self._codec.numbers(self._asked)
        except InputError as error:
            raise InputError(f"the optimizer asked for a point outside the space: {error}") from None

    def learn(self, value: float) -> Stop:
        self._search.tell(self._asked, value)
        return Stop.GAVE_UP if getattr(self._search, "stop_reason", None) else Stop.RUNNING

    def describe(self) -> None:
        pass


def _unchecked(name: str, default: Any) -> Option:
    def check(name: str, value: Any) -> Any:
        if value is inspect.Parameter.empty:
            raise InputError(f"the option {name} has no default, so the sweep must set it")
        return value

    return Option(name, default, check, "")


def users_method(name: str, factory: Any) -> PythonMethod:
    """`factory(space, seed=…, **options)` makes an ask/tell object. Its keywords are its options."""
    if not callable(factory):
        raise InputError(f"{name} must be a class or a function that makes an optimizer, not {factory!r}")
    parameters = list(inspect.signature(factory).parameters.values())
    if not parameters:
        raise InputError(f"{name} must take the space as its first argument")
    named = {p.name: p for p in parameters[1:] if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
    takes_any = any(p.kind == p.VAR_KEYWORD for p in parameters)

    def make(setting: Setting) -> AskTell:
        supplied = {"seed": setting.seed, "budget": setting.budget}
        if "x0" in named:
            supplied["x0"] = codec_of(setting.space).point(
                nearest_numbers(setting.domain, setting.start.mean)
            )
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
    return PythonMethod(name, "a user's optimizer", options=options, make=make, takes_any_option=takes_any)
