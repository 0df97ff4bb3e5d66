"""Makes a `Method` of a user's variant: it builds the state of a run, and rebuilds that state for a restart."""

import copy
import functools
from dataclasses import dataclass
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.compiler import structs
from optimizer.compiler.jit import InPython
from optimizer.engine.protocol import NO_ROUTINE, Distribution, Method, Setting, Steps, steps_of
from optimizer.methods.variants import controls
from optimizer.methods.variants.interface import Base
from optimizer.methods.variants.rules import MEASURE, RuleRoutine, Rules, raise_invalid_state


@dataclass(frozen=True, kw_only=True)
class VariantMethod(Method):
    """A published method with the rules that a user's class replaces."""

    rules: Rules

    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        rules = self.rules
        family = rules.family
        es = family.published.begin(setting.domain, setting.start, setting.options)
        context = family.steps.context_of(
            es, controls.begin(setting, rules.variant.mentioned), setting.options
        )
        own, assigned = self._start(context, setting)
        traced = np.full(len(rules.variant.traces), np.nan)
        state = rules.state(context, setting.budget, own | {"_traced": traced})
        for name, value in assigned.items():
            setattr(state, name, value)

        routines: dict[str, Any] = {
            "raise_invalid_state": InPython(functools.partial(raise_invalid_state, state)),
            "reinitialize": InPython(functools.partial(_reinitialize, state, setting, assigned)),
        }
        for name in family.rules:
            routines[f"has_{name}"] = name in rules.variant.replaced
            routines[name] = RuleRoutine(state, name) if name in rules.variant.replaced else NO_ROUTINE
        return steps_of(
            family.steps.VariantState(context=context, **routines),
            clock=context.controls.clock,
            traced=traced,
            measure=RuleRoutine(state, MEASURE) if len(traced) else NO_ROUTINE,
        )

    def traces_of(self, steps: Steps) -> tuple[str, ...]:
        return self.rules.variant.traces

    def _start(self, context: Any, setting: Setting) -> tuple[dict[str, Any], dict[str, Any]]:
        """Run the user's `start`. Return the variant's own attributes, and those of the method that it has
        assigned.
        """
        variant = self.rules.variant
        family = variant.family
        own = {
            option.name: setting.options[option.name] for option in self.options[len(family.method.options) :]
        }
        if variant.functions["start"] is Base.start:
            return own, {}
        shared = family.values(context, setting.budget)
        for holder, names in family.numbers.items():
            shared |= {name: getattr(shared[holder], name) for name in names}
        draft = variant.cls.__new__(variant.cls)
        # The class may have a default of the same name as one of our numbers, which must not hide that.
        given = own | {name: value for name, value in shared.items() if name in family.reserved}
        vars(draft).update(given, _shared=shared)
        with np.errstate(over="ignore"):  # the random generator's integers wrap around
            draft.start()
        # Copies, since the rules must not write into an array that other runs start from.
        changed = {
            name: copy.copy(value)
            for name, value in vars(draft).items()
            if name != "_shared" and not (name in given and value is given[name])
        }
        assigned = {name: changed.pop(name) for name in family.reserved & shared.keys() & changed.keys()}
        return own | changed, assigned


def _reinitialize(state: Any, setting: Setting, assigned: dict[str, Any]) -> None:
    """Reset the method to its initial state, at the mean that a rule has asked for. Structs keep their addresses."""
    rules = state._rules
    family = rules.family
    context = state._context
    shared = context.controls
    mean = np.append(shared.next_mean, setting.start.mean[len(shared.next_mean) :])
    options = setting.options | ({"population": shared.next_population} if shared.next_population else {})
    start = setting.start._replace(mean=mean, numbers=None)
    structs.overwrite(context.es, family.published.begin(setting.domain, start, options))
    structs.overwrite(context, family.steps.context_of(context.es, shared, options))
    structs.overwrite(
        state, rules.state(context, setting.budget, {name: getattr(state, name) for name in state._own})
    )
    shared.wants_restart = shared.has_new_mean = shared.reshaped = shared.broken = False
    for name, value in assigned.items():
        if name != "mean" and np.shape(value) in ((), np.shape(getattr(state, name))):
            setattr(state, name, value)


def variant_method(name: str, cls: type[Base]) -> VariantMethod:
    rules = Rules(cls)
    published = rules.family.method
    return VariantMethod(
        name,
        f"a user's variant of {published.name}",
        rules.family.steps.__name__,
        rules.variant.options(),
        runs_python=not cls.compiled,
        proposer=published.proposer,
        is_sequential=published.is_sequential,
        rules=rules,
    )
