"""Which of two evaluations is better, when there are constraints. Methods get that as one number.

Feasible points come first, by their values, and the others after them, by their violations (Deb, 2000).
"""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.errors import InputError, first_few, objective_value

log = logging.getLogger(__name__)

NONE = np.empty(0)
INFEASIBLE = 1e104  # and above. Far from overflow, since other people's optimizers do sums with values.
_SQUEEZED = 1e100  # greater values lie between here and there, in their order
_EXPONENTS = 750  # the logarithm of a positive float is within this of zero


class Evaluation(float):
    """As a number it is a point's fitness: lower is better. Without constraints that is its value."""

    value: float  # NaN if a known constraint kept the objective from being called
    constraints: Floats  # the known ones and then the measured ones; NaN where one was not measured
    violation: float  # the sum of those above zero


class Ranking:
    def __init__(self) -> None:
        self.known: int | None = None  # how many there are of each kind, once that has shown
        self.measured: int | None = None
        self._units = NONE
        self._is_fixed = np.empty(0, bool)

    @property
    def is_constrained(self) -> bool:
        return bool(self.known or self.measured)

    def read_known(self, returned: Any) -> Floats:
        constraints = read_constraints(returned)
        if len(constraints) == 1 and math.isnan(constraints[0]):  # a failure may come as a bare NaN
            return np.full(self.known or 1, np.nan)
        if self.known not in (None, len(constraints)):
            raise InputError(f"`constraints` gave {len(constraints)} numbers, and {self.known} before")
        self.known = len(constraints)
        return constraints

    def read(self, returned: Any) -> tuple[float, Floats]:
        """The value and the measured constraints in what an objective returned."""
        value, measured = split(returned)
        if (
            self.measured is None
            and len(measured)
            and isinstance(returned, tuple | list)
            and isinstance(returned[1], Mapping)
        ):
            log.warning(
                "the objective returned a dict beside its value, which is read as the constraints %s. "
                "If those are only notes, return the value alone",
                first_few(f"{name} ≤ 0" for name in returned[1]),
            )
        if len(measured) or math.isfinite(value):  # a failure may come without constraints
            if self.measured not in (None, len(measured)):
                raise InputError(
                    f"the objective returned {len(measured)} constraints, and {self.measured} before"
                )
            self.measured = len(measured)
        return value, measured

    def judge(self, value: float, known: Floats, measured: Floats | None) -> Evaluation:
        """`measured` is None if the objective was not called."""
        if not (len(known) or self.measured):
            return unconstrained(value)
        constraints = np.full(len(known) + (self.measured or 0), np.nan)
        constraints[: len(known)] = known
        if measured is not None and len(measured):
            constraints[len(known) :] = measured
        self._note_units(constraints)
        excess = np.maximum(known if measured is None else constraints, 0.0)
        # Breaking a known constraint is worse than breaking any measured ones.
        tier, counted = (3, len(known)) if (known > 0).any() else (1, len(excess))
        if not excess.any():
            return _evaluation(_squeezed(value), value, constraints, 0.0)
        with np.errstate(over="ignore"):
            violation = excess.sum()
            relative = (excess[:counted] / self._units[:counted]).sum()
        if not relative < math.inf:
            return _evaluation(math.inf, value, constraints, violation if violation > 0 else math.inf)
        level = 1 + _EXPONENTS * tier + math.log(max(relative, 1e-320))
        return _evaluation(INFEASIBLE * level, value, constraints, float(violation))

    def _note_units(self, constraints: Floats) -> None:
        """A constraint's unit is its greatest size up to its first violation, so no fitness ever changes."""
        if new := len(constraints) - len(self._units):
            self._units = np.append(self._units, np.full(new, 5e-324))
            self._is_fixed = np.append(self._is_fixed, np.zeros(new, bool))
        open_ = ~self._is_fixed & np.isfinite(constraints)
        self._units[open_] = np.maximum(self._units[open_], abs(constraints[open_]))
        self._is_fixed |= open_ & (constraints > 0)


def unconstrained(value: float) -> Evaluation:
    return _evaluation(math.inf if math.isnan(value) else value, float(value), NONE, 0.0)


def split(returned: Any) -> tuple[float, Floats]:
    if isinstance(returned, Evaluation):
        return returned.value, returned.constraints
    is_pair = isinstance(returned, tuple | list) and len(returned) == 2
    # A list of two numbers is more likely meant as two objectives.
    if is_pair and (isinstance(returned, tuple) or hasattr(returned[1], "__len__")):
        return objective_value(returned[0]), _numbers(returned[1], "the objective")
    return objective_value(returned), NONE


def read_constraints(returned: Any) -> Floats:
    return _numbers(returned, "the function `constraints`")


def _numbers(constraints: Any, source: str) -> Floats:
    try:
        listed = list(constraints.values()) if isinstance(constraints, Mapping) else constraints
        if isinstance(listed, list | tuple) and any(
            isinstance(part, list | tuple | np.ndarray) for part in listed
        ):
            return np.concatenate([_numbers(part, source) for part in listed])
        if np.ma.isMaskedArray(listed):
            listed = np.ma.filled(listed.astype(float), np.nan)
        if (array := np.asarray(listed)).dtype.kind in "biuf":
            return array.astype(float).ravel()
        return np.array([objective_value(number) for number in array.flat])
    except ValueError:
        raise InputError(
            f"{source} must give constraints as a list of numbers, feasible at ≤ 0, not {constraints!r}"
        ) from None


def _squeezed(value: float) -> float:
    if value <= _SQUEEZED:
        return value
    return _SQUEEZED * (1 + (math.log(value / _SQUEEZED) if value < math.inf else _EXPONENTS))


def _evaluation(fitness: float, value: float, constraints: Floats, violation: float) -> Evaluation:
    evaluation = Evaluation(fitness)
    evaluation.value = value
    evaluation.constraints = constraints
    evaluation.violation = violation
    return evaluation
