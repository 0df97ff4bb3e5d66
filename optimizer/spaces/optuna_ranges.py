"""Optuna's distributions as our variables. A value's number here is its internal representation there."""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from optimizer.errors import InputError
from optimizer.spaces.variables import Categorical, Integer, Real, Variable

Distributions = dict[str, BaseDistribution]

_SETTLED = 5  # trials in a row with one range, after which the earlier ranges are forgotten


class Ranges:
    """Every parameter that some trial has had, with a range that holds those of its trials."""

    def __init__(self) -> None:
        self.current: Distributions = {}
        self._latest: dict[str, deque[BaseDistribution]] = defaultdict(_window)

    def note(self, distributions: Mapping[str, BaseDistribution]) -> None:
        for name, new in distributions.items():
            (latest := self._latest[name]).append(new)
            self.current[name] = new if latest.count(new) == len(latest) else _hull(self.current[name], new)


def _window() -> deque[BaseDistribution]:
    return deque(maxlen=_SETTLED)


def _hull(old: Any, new: Any) -> BaseDistribution:
    if type(old) is not type(new) or isinstance(new, CategoricalDistribution) or old.log != new.log:
        return new
    step = new.step
    if old.step != step or (step and abs(math.remainder(new.low - old.low, step)) > 1e-8 * step):
        step = 1 if isinstance(new, IntDistribution) else None
    return type(new)(min(old.low, new.low), max(old.high, new.high), log=new.log, step=step)


def is_searchable(distribution: BaseDistribution) -> bool:
    """Not if it has one value, or a range past our limits, such as that of a 64-bit seed."""
    try:
        variable_of(distribution).axis()
    except InputError:
        return False
    return not distribution.single()


def variable_of(distribution: Any) -> Variable:
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)


def number_of(distribution: Any, value: Any) -> float | None:
    """None if the value is out of its range."""
    try:
        number = distribution.to_internal_repr(value)
    except ValueError:
        return None
    is_inside = isinstance(distribution, CategoricalDistribution) or (
        distribution.low <= number <= distribution.high
    )
    return number if is_inside else None


def nearest_value(distribution: Any, number: float) -> Any:
    if isinstance(distribution, CategoricalDistribution):
        return distribution.to_external_repr(number)
    if distribution.step:
        axis = variable_of(distribution).axis()
        number = axis.number(round(axis.level(number)))
    return distribution.to_external_repr(float(min(max(number, distribution.low), distribution.high)))
