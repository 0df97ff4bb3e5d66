"""Describes the two kinds of variant, `Variant` and `PopulationVariant`, for the code that compiles their rules."""

import inspect
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType
from typing import Any

import numpy as np

from optimizer.catalog import CMAWM, ELITIST
from optimizer.engine.protocol import Method
from optimizer.methods import cmawm, elitist
from optimizer.methods.variants import one_plus_one, population
from optimizer.methods.variants.interface import Base, PopulationVariant, Variant

# These names of `Variant` always have their documented meaning. A subclass may use any other for a purpose of
# its own, since it may have been written before `Variant` had that name.
_RESERVED_BY_VARIANT = frozenset(
    {"n", "reals", "sigma", "p_succ", "f_mean", "mean", "y", "path", "scaling"}
    | {"alpha", "damping", "p_target", "c_p", "c_c", "c_1", "p_thresh"}
    | {"start", "success", "step_size", "covariance", "margin"}
    | {"update_covariance", "needed_scaling", "at_edge", "uniform"}
)


@dataclass(frozen=True)
class Family:
    """One kind of variant: the published method behind it, its rules, and where a rule finds the method's state."""

    base: type[Base]
    method: Method
    published: ModuleType  # with that method's `begin`
    steps: ModuleType  # with `VariantState`, `context_of` and `arrays_of`
    rules: tuple[str, ...]  # in the order in which they run
    # The public numbers, grouped by the field of a rule's `self` that holds their struct.
    numbers: dict[str, tuple[str, ...]]

    @cached_property
    def attributes(self) -> list[str]:
        """The names of the base class's public numbers and arrays."""
        names = [*inspect.get_annotations(Base), *inspect.get_annotations(self.base)]
        return [name for name in names if name[0] != "_" and name != "traces"]

    @cached_property
    def reserved(self) -> frozenset[str]:
        """The names that a subclass cannot use for a purpose of its own."""
        if self.base is Variant:
            return _RESERVED_BY_VARIANT
        methods = (name for name, _ in inspect.getmembers(self.base, inspect.isfunction))
        return frozenset([*self.attributes, *methods])

    def values(self, context: Any, budget: int) -> dict[str, Any]:
        """Return the fields of a rule's `self`, apart from the user's own."""
        controls = context.controls
        domain = controls.domain
        n = domain.n_ordered
        arrays = self.steps.arrays_of(context) | {"candidate": controls.candidate}
        values = {
            "_context": context,
            "_es": context.es,
            "_controls": controls,
            "_clock": controls.clock,
            "n": n,
            "reals": domain.n_continuous,
            "budget": budget,
            "_budget": budget,
            # Copies, since other runs share the domain.
            "low": np.array(domain.low[:n]),
            "high": np.array(domain.high[:n]),
            **{name: array[:n] for name, array in arrays.items()},
        }
        if self.base is PopulationVariant:
            values |= {"w": context.es.weights, "population": len(context.es.weights)}
        return values


_SHARED_NUMBERS = {"_controls": ("f",), "_clock": ("evaluations",)}
_RATES = ("sigma", "alpha", "damping", "c_c", "c_1")

FAMILIES = (
    Family(
        Variant,
        ELITIST,
        elitist,
        one_plus_one,
        ("sample", "success", "step_size", "covariance", "margin", "restarts"),
        _SHARED_NUMBERS | {"_es": (*_RATES, "p_succ", "f_mean", "p_target", "c_p", "p_thresh")},
    ),
    Family(
        PopulationVariant,
        CMAWM,
        cmawm,
        population,
        ("sample", "weights", "step_size", "covariance", "margin", "restarts"),
        _SHARED_NUMBERS
        | {
            "_es": (*_RATES, "generation", "mu_eff", "c_mu", "c_sigma", "expected_norm", "stalled"),
            "_context": ("index",),
        },
    ),
)


def family_of(cls: type[Base]) -> Family:
    return next(family for family in FAMILIES if issubclass(cls, family.base))
