"""A subclass of `Variant` as a method: its options, and how a run of it begins."""

import functools
import inspect
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.catalog import ELITIST
from optimizer.compiler.jit import Bound, InPython
from optimizer.engine.protocol import Distribution, Method, Setting, Steps, steps_of
from optimizer.engine.random import seeded
from optimizer.errors import InputError, is_number
from optimizer.methods import elitist
from optimizer.methods.variants import steps
from optimizer.methods.variants.interface import RULES, Variant
from optimizer.methods.variants.rules import Rule, Rules, refuse
from optimizer.options import Option, flag, within

_SUPPLIED = {"seed", "x0", "name", "space", "budget"}  # `create` takes these itself


@dataclass(frozen=True, kw_only=True)
class VariantMethod(Method):
    rules: Rules

    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        domain, options = setting.domain, setting.options
        workings = steps.Workings(
            es=elitist.begin(domain, setting.start, options),
            domain=domain,
            rng=seeded(-1 - setting.seed),
            candidate=np.zeros(domain.size),
            pin_edges=options["edge_margin"] == "pin",
            surveyed_alpha=options["alpha"],
        )
        own = {option.name: options[option.name] for option in self.options[len(ELITIST.options) :]}
        state = self.rules.started(workings, own)
        routines: dict[str, Any] = {
            name: Rule(state, name)
            if name in self.rules.replaced
            else Bound(getattr(steps, f"published_{name}"), workings)
            for name in RULES
        }
        return steps_of(
            steps.Varied(workings=workings, refuse=InPython(functools.partial(refuse, state)), **routines)
        )


def variant_method(name: str, cls: type[Variant]) -> VariantMethod:
    published = {option.name: option for option in ELITIST.options}
    own = []
    for key, value in inspect.getmembers(cls, lambda value: not callable(value)):
        if key in published:
            published[key] = replace(published[key], default=value)
        elif key[0] != "_" and key != "compiled":
            own.append(_own_option(cls, key, value))
    summary = "a user's variant of the (1+1)"
    options = (*published.values(), *own)
    return VariantMethod(
        name,
        summary,
        steps.__name__,
        options,
        runs_python=not cls.compiled,
        proposer=ELITIST.proposer,
        rules=Rules(cls),
    )


def _own_option(cls: type, name: str, default: Any) -> Option:
    if name in _SUPPLIED or name in inspect.get_annotations(Variant):
        raise InputError(f"{cls.__name__}.{name} cannot be an option, since that name is taken")
    if isinstance(default, bool):
        return Option(name, default, flag, "")
    if not is_number(default):
        raise InputError(
            f"{cls.__name__}.{name} must be a number, True or False to be an option; set anything else in start()"
        )

    def check(name: str, value: Any) -> float:
        number = within("(-inf, inf)")(name, value)
        return int(number) if isinstance(default, int) and number.is_integer() else number

    return Option(name, default, check, "")
