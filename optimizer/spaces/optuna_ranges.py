"""Converts Optuna's distributions to marginlab's variables, for `optuna_sampler`.

A `number` here is Optuna's internal representation of a value: a float, or a categorical's index.
"""

import math
from collections import defaultdict, deque
from collections.abc import Mapping
from typing import Any

from optuna.distributions import BaseDistribution, CategoricalDistribution, IntDistribution

from optimizer.errors import InputError
from optimizer.spaces.variables import Categorical, Integer, Real, Variable

Distributions = dict[str, BaseDistribution]

_TRIALS_TO_SETTLE = 5  # trials in a row with one range, after which the earlier ranges are forgotten


class Ranges:
    """Every parameter that some trial has had, with a range that covers those of its recent trials."""

    def __init__(self) -> None:
        self.current: Distributions = {}
        self._latest: dict[str, deque[BaseDistribution]] = defaultdict(_window)

    def add(self, distributions: Mapping[str, BaseDistribution]) -> None:
        for name, new in distributions.items():
            latest = self._latest[name]
            latest.append(new)
            is_settled = latest.count(new) == len(latest)
            self.current[name] = new if is_settled else _hull(self.current[name], new)


def _window() -> deque[BaseDistribution]:
    return deque(maxlen=_TRIALS_TO_SETTLE)


def _hull(old: Any, new: Any) -> BaseDistribution:
    """Return a distribution that covers both ranges, without their step if their grids differ.

    It is just `new` for a categorical, or if the two differ in their type or in `log`.
    """
    if type(old) is not type(new) or isinstance(new, CategoricalDistribution) or old.log != new.log:
        return new
    step = new.step
    if old.step != step or (step and abs(math.remainder(new.low - old.low, step)) > 1e-8 * step):
        step = 1 if isinstance(new, IntDistribution) else None
    return type(new)(min(old.low, new.low), max(old.high, new.high), log=new.log, step=step)


def is_searchable(distribution: BaseDistribution) -> bool:
    """Return False for a distribution with a single value, or with too wide a range, as a 64-bit seed has."""
    try:
        variable_of(distribution).axis()  # raises if the range is too wide
    except InputError:
        return False
    return not distribution.single()


def variable_of(distribution: Any) -> Variable:
    if isinstance(distribution, CategoricalDistribution):
        return Categorical(range(len(distribution.choices)))
    kind = Integer if isinstance(distribution, IntDistribution) else Real
    return kind(distribution.low, distribution.high, log=distribution.log, step=distribution.step)


def number_of(distribution: Any, value: Any) -> float | None:
    """Return a value's internal representation, or None if it is out of the distribution's range."""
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
