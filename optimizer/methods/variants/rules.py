"""A variant's own rules, and the struct that they get as `self`."""

import copy
import ctypes
import difflib
import inspect
import math
from dataclasses import dataclass
from types import FunctionType
from typing import Annotated, Any

import numpy as np

from optimizer.arrays import Shape
from optimizer.compiler import structs
from optimizer.compiler.capturing import Capture
from optimizer.compiler.jit import Signature
from optimizer.errors import InputError, place_of
from optimizer.methods.elitist import Elitist
from optimizer.methods.variants.interface import ARRAYS, NUMBERS, RULES, Variant
from optimizer.methods.variants.steps import Workings

_machine_code: dict[Any, tuple[Any, int]] = {}  # by all that decides it: its struct, and its address


class Rules:
    def __init__(self, cls: type[Variant]) -> None:
        self.cls = cls
        self.functions = dict(inspect.getmembers(cls, inspect.isfunction))
        self.replaced = [name for name in RULES if self.functions[name] is not getattr(Variant, name)]
        self._check_names()
        self.key = tuple(self._captured()[0].key) if cls.compiled else None
        self._structs: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Rules, (self.cls,)

    def started(self, workings: Workings, options: dict[str, Any]) -> Any:
        """What the rules get as `self`, once `start` has run."""
        shared = _shared_values(workings) | {name: getattr(workings.es, name) for name in NUMBERS}
        draft = self.cls.__new__(self.cls)
        vars(draft).update(shared | options)
        with np.errstate(over="ignore"):  # our random numbers wrap around
            draft.start()
        # Copies, since the rules must not write into an array that other runs start from.
        state = self.state(
            workings, {name: copy.copy(value) for name, value in vars(draft).items() if name not in shared}
        )
        for name in (*NUMBERS, *ARRAYS):
            if vars(draft)[name] is not shared[name]:
                setattr(state, name, vars(draft)[name])
        return state

    def state(self, workings: Workings, own: dict[str, Any]) -> Any:
        values = _shared_values(workings) | own
        kinds = tuple((name, self._kind(name, value)) for name, value in values.items())
        if kinds not in self._structs:
            self._structs[kinds] = self._declared(kinds, list(own))
        return self._structs[kinds](**values)

    def address(self, struct: Any, name: str, signature: Signature) -> int:
        """Of a rule's machine code."""
        key = self.key, struct._kinds, name
        if key not in _machine_code:
            from optimizer.compiler.users_code import address_of, mark

            struct.METHODS = struct.METHODS or self._captured(mark)[1]
            _machine_code[key] = struct, address_of(struct.METHODS[name], (struct, *signature))
        return _machine_code[key][1]

    def _kind(self, name: str, value: Any) -> Any:
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim:
            return Shape(value.dtype, value.ndim)
        value = value.item() if isinstance(value, np.generic) else value
        if type(value) not in (bool, int, float, Workings, Elitist):
            place = place_of(self.functions["start"])
            raise InputError(
                f"{place}: self.{name} must be a number or a NumPy array of numbers, not {value!r}"
            )
        return type(value)

    def _declared(self, kinds: tuple[tuple[str, Any], ...], own: list[str]) -> Any:
        def reduce(state: Any) -> tuple[Any, ...]:
            return self.state, (state._workings, {name: getattr(state, name) for name in own})

        annotations = {
            name: Annotated[np.ndarray, kind] if isinstance(kind, Shape) else kind for name, kind in kinds
        }
        members = {name: function for name, function in self.functions.items() if name[:2] != "__"}
        cls = structs.declare(
            self.cls.__name__, annotations, members | {"__reduce__": reduce, "_rules": self, "_kinds": kinds}
        )
        for name in NUMBERS:
            structs.lend(cls, "_es", name)
        return cls

    def _captured(self, *mark: Any) -> tuple[Capture, dict[str, Any]]:
        """The replaced rules, and the methods that they reach."""
        capture = Capture(Variant, *mark)
        reached: dict[str, Any] = {}
        while pending := (capture.names & self.functions.keys() | {*self.replaced}) - reached.keys():
            reached |= {name: capture.function(self.functions[name]) for name in sorted(pending)}
        return capture, reached

    def _check_names(self) -> None:
        own = {name: f for name, f in self.functions.items() if f is not getattr(Variant, name, None)}
        mentioned = {name for function in own.values() for name in function.__code__.co_names}
        for name, function in own.items():
            wanted = getattr(Variant, name, None)
            if name == "__init__":
                raise InputError(
                    f"{place_of(function)}: options are numbers in the class's body, and the rest is set in start()"
                )
            if (
                isinstance(wanted, FunctionType)
                and function.__code__.co_argcount != wanted.__code__.co_argcount
            ):
                parameters = ", ".join(inspect.signature(wanted).parameters)
                raise InputError(f"{place_of(function)}: it must be {name}({parameters})")
            near = difflib.get_close_matches(name.lower(), [*RULES, "start"], 1, 0.7)
            if near and wanted is None and name not in mentioned:
                raise InputError(f"{place_of(function)}: nothing calls {name}; did you mean {near[0]}?")


def _shared_values(workings: Workings) -> dict[str, Any]:
    es, n = workings.es, workings.domain.normal
    arrays = {name: getattr(es, name)[:n] for name in ARRAYS}
    return {"_workings": workings, "_es": es, "n": n, "reals": workings.domain.reals, **arrays}


@dataclass
class Rule:
    """A routine. If its machine code raises, Python runs it again, for a traceback with the user's line."""

    state: Any
    name: str

    def words(self, signature: Signature) -> tuple[int, int, int]:
        rules = self.state._rules
        code = rules.address(type(self.state), self.name, signature) if rules.cls.compiled else 0
        return code, ctypes.addressof(self.state), id(self)

    def __call__(self, *arguments: Any) -> Any:
        function = getattr(type(self.state), self.name)
        with np.errstate(over="ignore"):  # our random numbers wrap around
            result = function(self.state, *arguments)
        if self.state._rules.cls.compiled:
            raise InputError(
                f"{place_of(function)}: {self.name} raised an error; `compiled = False` in the class shows it"
            )
        return result


def refuse(state: Any) -> None:
    """Say what the rules have left in no state to draw a candidate from."""
    if not 0 < state.sigma < math.inf:
        rule, cause = "step_size", f"sigma must stay positive and finite, and is {state.sigma}"
    elif not 0 <= state.alpha < 0.5:
        rule, cause = "margin", f"alpha must stay in [0, 0.5), and is {state.alpha}"
    else:
        rule, cause = (
            "margin",
            f"scaling must stay positive and finite, and mean finite: {state.scaling}, {state.mean}",
        )
    replaced = state._rules.replaced
    culprit = state._rules.functions[rule if rule in replaced else next(iter(replaced), "start")]
    raise InputError(f"{place_of(culprit)}: {cause}")
