"""Optuna's TPE and Gaussian process samplers as peers in a sweep, with their default settings."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.extras import require
from benchmarks.peers.restarts import Generations, Restarting, search_box
from optimizer.arrays import Floats
from optimizer.engine.ranking import split
from optimizer.errors import InputError
from optimizer.methods.in_python import PythonMethod
from optimizer.options import Options
from optimizer.spaces.domain import Domain
from optimizer.spaces.space import Space


def _study(
    sampler: str, domain: Domain, mean: Floats, spread: Floats, _: int | None, seed: int
) -> Generations:
    """Run one study as a `restarts.Driver`, with generations of one point."""
    import optuna

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    kinds = optuna.distributions
    distributions = dict[str, Any]()
    lows, highs = search_box(domain, mean, spread)
    for j, (low, high) in enumerate(zip(lows, highs, strict=True)):
        if j >= domain.n_ordered:
            distributions[str(j)] = kinds.CategoricalDistribution(range(int(high) + 1))
        elif domain.is_whole[j]:
            distributions[str(j)] = kinds.IntDistribution(int(low), int(high))
        else:
            distributions[str(j)] = kinds.FloatDistribution(low, high)
    study = optuna.create_study(sampler=getattr(optuna.samplers, sampler)(seed=seed))
    count = 0  # the number of constraints; Optuna learns only from trials that have all of them
    worst = 0.0
    while True:
        with warnings.catch_warnings(action="ignore"):
            trial = study.ask(distributions)
        (told,) = yield [np.array([trial.params[name] for name in distributions], float)]
        value, constraints = split(told)
        count = max(count, len(constraints))
        worst = max(worst, value) if math.isfinite(value) else worst
        if (constraints > 0).any():  # a known one may have kept the objective from being called
            value = worst if math.isnan(value) else value
            constraints = np.nan_to_num(constraints)
        if len(constraints) < count or np.isnan([value, *constraints]).any():
            study.tell(trial, state=optuna.trial.TrialState.FAIL)
            continue
        if len(constraints) and not hasattr(trial, "set_constraint"):
            raise InputError(f"Optuna {optuna.__version__} takes no constraints here; install 5.1 or newer")
        for i, constraint in enumerate(constraints):
            trial.set_constraint(str(i), constraint)
        study.tell(trial, value)


@dataclass(frozen=True, kw_only=True)
class _Sampler(PythonMethod):
    packages: tuple[str, ...]
    extra: str

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        for package in self.packages:
            require(package, self.extra, self.name)
        return super().resolve(space, given)


PEERS = [
    _Sampler(
        name,
        summary,
        make=functools.partial(Restarting, functools.partial(_study, sampler)),
        packages=packages,
        extra=extra,
    )
    for name, sampler, packages, extra, summary in (
        ("optuna-tpe", "TPESampler", ("optuna",), "optuna", "Optuna's tree-structured Parzen estimator"),
        ("optuna-gp", "GPSampler", ("optuna", "torch"), "optuna-gp", "Optuna's Gaussian process"),
    )
]
