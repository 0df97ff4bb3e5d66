"""`MarginSampler`: `auto` as a sampler for Optuna.

The study is the only record: each sampler learns from the trials that it finds there, whoever ran them. When
the parameters or the constraints change, it starts a new search and replays the trials.
"""

import math
import threading
import zlib
from collections import defaultdict
from typing import Any

import numpy as np

try:
    from optuna import Study
    from optuna.distributions import BaseDistribution, CategoricalDistribution
    from optuna.samplers import BaseSampler, RandomSampler
    from optuna.study import StudyDirection
    from optuna.trial import FrozenTrial, TrialState
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(f"MarginSampler needs Optuna 4 or newer: {error}", name=error.name) from None

from optimizer.arrays import Floats
from optimizer.ask_tell import checked_seed, checked_setting
from optimizer.catalog import AUTO, MODEL_DIM
from optimizer.driver.search import Search
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.proposer import Candidate
from optimizer.engine.run import UNLIMITED
from optimizer.errors import InputError
from optimizer.spaces.domain import coordinates
from optimizer.spaces.optuna_ranges import (
    Distributions,
    Ranges,
    is_searchable,
    nearest_value,
    number_of,
    variable_of,
)
from optimizer.spaces.space import Space

__all__ = ["MarginSampler"]

_MAX_REPEATS = 50  # in a row, before a trial is drawn at random


class MarginSampler(BaseSampler):
    """A sampler for Optuna that searches with `auto`. The study must have one objective.

    Parameters
    ----------
    seed : int, optional
        The default is a new one.

    Examples
    --------
    >>> import optuna
    >>> from optimizer.optuna_sampler import MarginSampler
    >>> study = optuna.create_study(sampler=MarginSampler(seed=0))
    >>> study.optimize(lambda trial: abs(trial.suggest_int("layers", 1, 8) - 3), n_trials=8)
    >>> study.best_params
    {'layers': 3}
    """

    _search: "_StudySearch | None"

    def __init__(self, seed: int | None = None) -> None:
        self._seed = checked_seed(seed)
        self._lock = threading.Lock()
        self._begin(None)

    def infer_relative_search_space(self, study: Study, trial: FrozenTrial) -> Distributions:
        with self._lock:
            self._read(study, trial)
            return {name: own for name, own in sorted(self._ranges.current.items()) if is_searchable(own)}

    def sample_relative(
        self, study: Study, trial: FrozenTrial, search_space: Distributions
    ) -> dict[str, Any]:
        with self._lock:
            running = self._read(study, trial)
            if not search_space:
                return {}
            constraints = sorted(self._constraints)
            search = self._search
            if not search or (search.space, search.constraints) != (search_space, constraints):
                search = self._search = _StudySearch(search_space, constraints, self._seed_for(trial))
            sign = -1.0 if study.direction == StudyDirection.MAXIMIZE else 1.0
            search.catch_up(list(self._finished.values()), sign)
            given = dict(search.ask(trial.number, running))
        return given or {name: self._at_random(study, trial, name, own) for name, own in search_space.items()}

    def sample_independent(
        self, study: Study, trial: FrozenTrial, param_name: str, param_distribution: BaseDistribution
    ) -> Any:
        """Sample a parameter that is new, or whose range in this trial lacks the value that was chosen for it."""
        _check_single_objective(study)
        if not isinstance(param_distribution, CategoricalDistribution) and is_searchable(param_distribution):
            with self._lock:
                given = self._search.given(trial.number) if self._search else {}
                if param_name in given:
                    given[param_name] = nearest_value(param_distribution, given[param_name])
                    return given[param_name]
            if trial.number == 0:
                return _middle(param_distribution)
        return self._at_random(study, trial, param_name, param_distribution)

    def _at_random(self, study: Study, trial: FrozenTrial, name: str, distribution: BaseDistribution) -> Any:
        return RandomSampler(self._seed_for(trial, name)).sample_independent(study, trial, name, distribution)

    def _begin(self, study_name: str | None) -> None:
        self._study_name = study_name
        self._ranges = Ranges()
        self._finished: dict[int, FrozenTrial] = {}  # by number, in the order in which they were seen
        self._constraints: set[str] = set()
        self._search = None

    def _read(self, study: Study, trial: FrozenTrial) -> list[FrozenTrial]:
        """Record the trials that have finished, and return those that are running."""
        _check_single_objective(study)
        if study.study_name != self._study_name or trial.number in self._finished:
            self._begin(study.study_name)
        unseen = [other for other in study.get_trials(deepcopy=False) if other.number not in self._finished]
        for other in unseen:
            if other.state.is_finished():
                self._finished[other.number] = other
                self._ranges.add(other.distributions)
                self._constraints.update(_constraints_of(other))
        return [other for other in unseen if other.state == TrialState.RUNNING]

    def _seed_for(self, trial: FrozenTrial, name: str = "") -> int:
        """Return a seed that depends on the trial's number, so that processes with one seed ask for different
        points.
        """
        entropy = [self._seed, trial.number, zlib.crc32(name.encode(errors="replace"))]
        return int(np.random.SeedSequence(entropy).generate_state(1)[0])

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_lock"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())


class _StudySearch:
    """A search over one set of parameters and constraints."""

    def __init__(self, space: Distributions, constraints: list[str], seed: int) -> None:
        self.space = dict(space)
        self.constraints = constraints
        ours = Space({name: variable_of(distribution) for name, distribution in space.items()})
        # A study does not tell its budget, and most are short.
        setting = checked_setting(AUTO, ours, seed, None, {"model": ours.dim <= MODEL_DIM}, UNLIMITED)
        self._search = Search(AUTO, setting)
        self._domain = setting.domain
        self._search.begin()
        self._middle = nearest_numbers(self._domain, setting.start.mean)
        self._asked: dict[int, tuple[Candidate, dict[str, Any]]] = {}  # by the trial's number
        self._told = 0
        self._branches = _Branches(set(space))

    def given(self, number: int) -> dict[str, Any]:
        return self._asked[number][1] if number in self._asked else {}

    def catch_up(self, finished: list[FrozenTrial], sign: float) -> None:
        for trial in finished[self._told :]:
            self._told += 1
            self._learn(trial, sign)

    def ask(self, number: int, running: list[FrozenTrial]) -> dict[str, Any]:
        """Return the parameters for a trial, or an empty dict if no untried point is found."""
        search = self._search
        others = (self._numbers(trial) for trial in running if trial.number not in self._asked)
        search.pending = [search.injected(numbers) for numbers in others if numbers is not None]
        search.pending += [candidate for candidate, _ in self._asked.values()]
        for _ in range(_MAX_REPEATS):
            if not (candidate := search.ask()):
                break
            pairs = zip(self.space.items(), candidate.numbers.tolist(), strict=True)
            given = {name: nearest_value(own, x) for (name, own), x in pairs}
            if (returned := self._branches.find(given)) is None:
                self._asked[number] = candidate, given
                break
            search.tell(candidate, *search.read(returned))
        return self.given(number)

    def _learn(self, trial: FrozenTrial, sign: float) -> None:
        returned: Any = math.nan
        if trial.state == TrialState.COMPLETE and trial.value is not None:
            measured = _constraints_of(trial)  # Optuna takes one that is missing to hold
            returned = sign * trial.value, [measured.get(name, 0.0) for name in self.constraints]
        self._branches.add(trial.params, returned)
        candidate, given = self._asked.pop(trial.number, (None, {}))
        # A queued trial's own values override ours.
        if candidate and all(given.get(name, value) == value for name, value in trial.params.items()):
            self._search.tell(candidate, *self._search.read(returned))
        elif (numbers := self._numbers(trial)) is not None:
            self._search.add(numbers, *self._search.read(returned))

    def _numbers(self, trial: FrozenTrial) -> Floats | None:
        """Return a trial's point, with mid-range values for missing parameters.

        It is None if the trial has none of the space's parameters, or lies outside the space.
        """
        numbers = [
            number_of(distribution, trial.params[name]) if name in trial.params else middle
            for (name, distribution), middle in zip(self.space.items(), self._middle, strict=True)
        ]
        if None in numbers or not self.space.keys() & trial.params.keys():
            return None
        return nearest_numbers(self._domain, coordinates(self._domain, np.array(numbers)))


class _Branches:
    """The results of trials that left some parameters out, as a conditional objective does.

    A point that differs from such a trial only in the unused parameters would repeat it.
    """

    def __init__(self, names: set[str]) -> None:
        self._names = names
        self._unseen = set(names)
        self._results: dict[tuple[str, ...], dict[str, Any]] = defaultdict(dict)

    def add(self, params: dict[str, Any], returned: Any) -> None:
        params = {name: value for name, value in params.items() if name in self._names}
        self._unseen -= params.keys()
        # An earlier trial may be of an objective that did not yet have all the parameters.
        if not self._unseen and params and params.keys() < self._names:
            self._results[tuple(params)][repr(list(params.values()))] = returned

    def find(self, point: dict[str, Any]) -> Any:
        found = (
            results.get(repr([point[name] for name in names])) for names, results in self._results.items()
        )
        return next((returned for returned in found if returned is not None), None)


def _constraints_of(trial: FrozenTrial) -> dict[str, float]:
    """Return a trial's constraints by name. Before Optuna 5, it has only those that another sampler has stored."""
    if hasattr(trial, "constraints"):
        return trial.constraints
    return {str(place): value for place, value in enumerate(trial.system_attrs.get("constraints") or ())}


def _middle(distribution: Any) -> Any:
    low = distribution.low
    high = distribution.high
    return nearest_value(
        distribution, math.sqrt(low) * math.sqrt(high) if distribution.log else low / 2 + high / 2
    )


def _check_single_objective(study: Study) -> None:
    if len(study.directions) > 1:
        raise InputError(
            "MarginSampler takes one objective. Make the others constraints, or use NSGAIISampler"
        )
