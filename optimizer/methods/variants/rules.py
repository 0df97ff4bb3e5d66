"""Compiles the rules of a user's variant, and builds the struct that they receive as `self`.

A *rule* is a method of the user's class that replaces one update of the published algorithm. The struct has a
field for each public attribute of the base class and for each of the user's own.
"""

import ctypes
import math
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np

from optimizer.arrays import ArraySpec
from optimizer.compiler import structs
from optimizer.compiler.capturing import Capture
from optimizer.compiler.jit import Signature
from optimizer.errors import InputError, source_location, unknown
from optimizer.methods.variants.inspection import Inspection
from optimizer.methods.variants.interface import Base

MEASURE = "_measure"  # a generated rule, which fills `_traced` with the variant's own traces

# The struct and the address of each compiled rule, by everything that its machine code depends on.
_machine_code: dict[Any, tuple[Any, int]] = {}


class Rules:
    """The rules of one variant class, for all its runs."""

    def __init__(self, cls: type[Base]) -> None:
        self.variant = Inspection(cls)
        self.family = self.variant.family
        self.is_compiled = cls.compiled
        self.functions = dict(self.variant.functions)
        self._roots = list(self.variant.replaced)
        if self.variant.traces:
            self.functions[MEASURE] = self._measuring_function()
            self._roots.append(MEASURE)
        self._key = None
        self._unused: set[str] = set()  # each field costs time at the start of a run
        if cls.compiled:
            capture = self._captured()[0]
            self._key = tuple(capture.key)
            self._unused = set(self.family.attributes) - capture.names - self.variant.mentioned
        self._structs: dict[Any, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Rules, (self.variant.cls,)

    def state(self, context: Any, budget: int, own: dict[str, Any]) -> Any:
        """Return the struct that the rules get as `self`. The user's `own` values hide built-in ones of the
        same names.
        """
        ours = self.family.values(context, budget)
        values = {
            name: ours[name] for name in ours if name not in self.functions and name not in self._unused
        } | own
        key = tuple(map(self._kind, own, own.values())), tuple(own)
        if key not in self._structs:
            self._structs[key] = self._declared(values, list(own))
        struct = self._structs[key]
        return struct(**{name: value for name, value in values.items() if name not in struct.CONSTANTS})

    def address(self, struct: Any, name: str, signature: Signature) -> int:
        """Return the address of a rule's machine code, which is compiled on first use."""
        key = self._key, struct._kinds, name
        if key not in _machine_code:
            from optimizer.compiler.users_code import address_of, mark

            reached = struct.METHODS or self._captured(mark)[1]
            struct.METHODS = {name: method for name, method in reached.items() if name not in struct._own}
            _machine_code[key] = struct, address_of(reached[name], (struct, *signature))
        return _machine_code[key][1]

    def _kind(self, name: str, value: Any) -> Any:
        """Return a field's type, or for text the text itself, since that is compiled in as a constant."""
        if isinstance(value, np.ndarray) and value.dtype.kind in "fiub" and value.ndim:
            return ArraySpec(value.dtype, value.ndim)
        value = value.item() if isinstance(value, np.generic) else value
        if type(value) in (bool, int, float) or isinstance(value, structs.Struct):
            return type(value)
        if isinstance(value, str):
            return value
        place = source_location(self.functions["start"])
        raise InputError(
            f"{place}: self.{name} must be a number, text or a NumPy array of numbers, not {value!r}"
        )

    def _declared(self, values: dict[str, Any], own: list[str]) -> Any:
        """Declare the struct class for these values, with the variant's functions as its methods."""

        def reduce(state: Any) -> tuple[Any, ...]:
            return self.state, (state._context, state._budget, {name: getattr(state, name) for name in own})

        kinds = {name: self._kind(name, value) for name, value in values.items()}
        texts = {name: kind for name, kind in kinds.items() if isinstance(kind, str)}
        annotations = {
            name: Annotated[np.ndarray, kind] if isinstance(kind, ArraySpec) else kind
            for name, kind in kinds.items()
            if name not in texts
        }
        members: dict[str, Any] = {
            name: staticmethod(function) if name in self.variant.static else function
            for name, function in self.functions.items()
            if name[:2] != "__" and name not in own
        }
        members |= texts | {"CONSTANTS": texts, "STATIC": self.variant.static, "UNUSED": sorted(self._unused)}
        members |= {"_rules": self, "_kinds": tuple(kinds.items()), "_own": own, "__reduce__": reduce}
        if not self.is_compiled:
            members["__setattr__"] = _set_known_attribute
        cls = structs.declare(self.variant.cls.__name__, annotations, members)
        for holder, names in self.family.numbers.items():
            for name in names:
                if name not in own and name not in self.functions:
                    structs.expose_field(cls, holder, name)
        self._check_traces(cls)
        return cls

    def _check_traces(self, struct: Any) -> None:
        numbers = [name for name, field in struct.FIELDS.items() if field.annotation in (bool, int, float)]
        for name in self.variant.traces:
            function = None if name in struct._own else self.functions.get(name)
            if function and function.__code__.co_argcount > (name not in self.variant.static):
                raise InputError(
                    f"{source_location(function)}: {name} is a trace, so it must take no argument"
                )
            if not function and name not in numbers:
                fault = (
                    f"{name} is not a number"
                    if name in dict(struct._kinds)
                    else unknown("number", name, numbers)
                )
                raise InputError(f"{struct.__name__}.traces names numbers on self, and methods: {fault}")

    def _measuring_function(self) -> Any:
        lines = [f"def {MEASURE}(self):"]
        for position, name in enumerate(self.variant.traces):
            call = "()" if name in self.functions else ""
            lines.append(f"    self._traced[{position}] = float(self.{name}{call})")
        scope: dict[str, Any] = {"__name__": __name__}
        # Each name is an identifier.
        exec(compile("\n".join(lines), f"{self.variant.cls.__name__}.traces", "exec"), scope)
        return scope[MEASURE]

    def _captured(self, *mark: Any) -> tuple[Capture, dict[str, Any]]:
        """Capture the replaced rules and the methods that they reach, and return the capture and those functions."""
        capture = Capture(Base, *mark)
        reached: dict[str, Any] = {}
        while pending := (capture.names & self.functions.keys() | {*self._roots}) - reached.keys():
            reached |= {name: capture.function(self.functions[name]) for name in sorted(pending)}
        capture.key.append(tuple(sorted(self.variant.static)))
        return capture, reached


def _set_known_attribute(state: Any, name: str, value: Any) -> None:
    """Refuse in plain Python what the compiler would refuse."""
    if name not in state.FIELDS and name != "_held":
        known = [field for field in state.FIELDS if field[0] != "_"]
        raise InputError(f"{unknown('attribute', name, known)}. Your own are made in start().")
    ctypes.Structure.__setattr__(state, name, value)


@dataclass
class RuleRoutine:
    """A rule as a function pointer. If its machine code raises, Python runs it again, to show the user's line."""

    state: Any
    name: str

    def words(self, signature: Signature) -> tuple[int, int, int]:
        rules = self.state._rules
        code = rules.address(type(self.state), self.name, signature) if rules.is_compiled else 0
        return code, ctypes.addressof(self.state), id(self)

    def __call__(self, *arguments: Any) -> Any:
        rules = self.state._rules
        function = rules.functions[self.name]
        try:
            with np.errstate(all="ignore"):  # as in compiled code
                result = function(self.state, *arguments)
        except InputError as error:
            raise InputError(f"{source_location(function)}: {error}") from None
        if rules.is_compiled:
            raise InputError(
                f"{source_location(function)}: {self.name} raised an error; `compiled = False` in the class shows it"
            )
        return result


def raise_invalid_state(state: Any) -> None:
    """Raise an error that says which value the rules have made invalid, and which rule is the likely cause."""
    rules = state._rules
    ours = rules.family.values(state._context, state._budget)
    es = state._es
    if not 0 < es.sigma < math.inf:
        rule = "step_size"
        cause = f"sigma must stay positive and finite, and is {es.sigma}"
    elif not 0 <= es.alpha < 0.5:
        rule = "margin"
        cause = f"alpha must stay in [0, 0.5), and is {es.alpha}"
    elif not np.isfinite(ours["z"]).all():
        rule = "sample"
        cause = f"z must be finite, and is {ours['z']}"
    elif "w" in ours and not (np.isfinite(ours["w"]).all() and ours["w"].max() > 0):
        rule = "weights"
        cause = f"w must be finite, with a positive weight, and is {ours['w']}"
    else:
        rule = "margin"
        cause = f"scaling must stay positive and finite, and mean finite: {ours['scaling']}, {ours['mean']}"
    replaced = rules.variant.replaced
    culprit = rules.functions[rule if rule in replaced else next(iter(replaced), "start")]
    raise InputError(f"{source_location(culprit)}: {cause}")
