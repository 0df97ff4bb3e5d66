"""Reads what an objective returns, and turns its value and constraints into one *fitness* for the methods.

Feasible points come first, by their values (Deb, 2000). The others follow by the sum of their violations,
each divided by its constraint's unit. So a method that knows nothing of constraints can handle them. *Known*
constraints are checked before an evaluation, and *measured* ones come with its value.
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
# Infeasible points have this fitness or more. It is far from overflow, since other libraries' optimizers add
# values.
INFEASIBLE = 1e104
# Feasible values above this are compressed, in order, to stay below `INFEASIBLE`.
_COMPRESSED_ABOVE = 1e100
_EXPONENTS = 750  # the logarithm of a positive float is within this of zero


class Evaluation(float):
    """A point's result. As a float it is the fitness, where lower is better; without constraints that is the
    value.
    """

    value: float  # NaN if a known constraint kept the objective from being called
    constraints: Floats  # the known ones and then the measured ones; NaN where one was not measured
    violation: float  # the sum of those above zero


class Ranking:
    """Computes the fitness of one run's evaluations, and checks that their numbers of constraints agree."""

    def __init__(self) -> None:
        # How many constraints there are of each kind; None until the first are seen.
        self.known: int | None = None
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
        """Return the value and the measured constraints in what an objective returned."""
        value, measured = split(returned)
        has_dict = isinstance(returned, tuple | list) and len(measured) and isinstance(returned[1], Mapping)
        if self.measured is None and has_dict:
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
        """Return the `Evaluation` of a value and its constraints. `measured` is None if the objective was not
        called.
        """
        if not (len(known) or self.measured):
            return unconstrained(value)
        constraints = np.full(len(known) + (self.measured or 0), np.nan)
        constraints[: len(known)] = known
        if measured is not None and len(measured):
            constraints[len(known) :] = measured
        self._update_units(constraints)
        excess = np.maximum(known if measured is None else constraints, 0.0)
        # Breaking a known constraint is worse than breaking any measured ones.
        breaks_known = (known > 0).any()
        tier = 3 if breaks_known else 1
        counted = len(known) if breaks_known else len(excess)
        if not excess.any():
            return _evaluation(_compressed(value), value, constraints, 0.0)
        with np.errstate(over="ignore"):
            violation = excess.sum()
            relative = (excess[:counted] / self._units[:counted]).sum()
        if not relative < math.inf:
            return _evaluation(math.inf, value, constraints, violation if violation > 0 else math.inf)
        # The logarithm lies within ±750, so tier 1 gives a level from 1 to 1501, and tier 3 one from 1501 to 3001.
        level = 1 + _EXPONENTS * tier + math.log(max(relative, 1e-320))
        return _evaluation(INFEASIBLE * level, value, constraints, float(violation))

    def _update_units(self, constraints: Floats) -> None:
        """Set each constraint's unit to the largest magnitude seen so far, and freeze it at the first violation.

        It is frozen so that the fitness of an earlier point never changes.
        """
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
    # (f, g) and [f, [g, …]] are a value with constraints. [a, b] is refused, as it probably means two
    # objectives.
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


def _compressed(value: float) -> float:
    if value <= _COMPRESSED_ABOVE:
        return value
    return _COMPRESSED_ABOVE * (1 + (math.log(value / _COMPRESSED_ABOVE) if value < math.inf else _EXPONENTS))


def _evaluation(fitness: float, value: float, constraints: Floats, violation: float) -> Evaluation:
    evaluation = Evaluation(fitness)
    evaluation.value = value
    evaluation.constraints = constraints
    evaluation.violation = violation
    return evaluation
