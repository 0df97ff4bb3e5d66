"""A benchmark of the results of `MarginSampler` and of Optuna's TPE, in real studies on the tuning tables."""

import itertools
from typing import Any

import numpy as np

from benchmarks.catalog import FAMILIES
from benchmarks.speed.scoring import Scores
from optimizer import Categorical

BUDGETS = np.array([25, 50, 100, 200])
SEEDS = range(1000, 1010)


def _log_ranks(problem: Any, sampler: Any) -> Any:
    """Run one study, and return the log of its best rank after each of the `BUDGETS`.

    No sampler knows the budget, so one study serves for all. An ordered choice is suggested by its position.
    """
    import optuna

    def value(trial: Any, name: str, choice: Any) -> Any:
        if isinstance(choice, Categorical):
            return trial.suggest_categorical(name, choice.values)
        return choice.values[trial.suggest_int(name, 0, len(choice.values) - 1)]

    choices = list(zip(problem.space.names, problem.space.variables, strict=True))
    study = optuna.create_study(sampler=sampler)
    study.optimize(
        lambda t: problem.objective({name: value(t, name, own) for name, own in choices}), BUDGETS[-1]
    )
    best = np.minimum.accumulate(np.array([trial.value for trial in study.trials]))
    return np.log(problem.objective.rank(best[BUDGETS - 1]))


def on_the_tables(scores: Scores) -> None:
    """Compare the best setting's rank per thousand on the tuning tables."""
    import optuna

    from optimizer.optuna_sampler import MarginSampler

    optuna.logging.set_verbosity(optuna.logging.ERROR)
    tables = [family.build(0, 1) for name, family in FAMILIES.items() if name.startswith("hpo/")]
    ours, theirs = (
        np.exp(
            np.mean(
                [_log_ranks(table, make(seed=s)) for table, s in itertools.product(tables, SEEDS)], axis=0
            )
        )
        for make in (MarginSampler, optuna.samplers.TPESampler)
    )
    for budget, own, other in zip(BUDGETS, ours, theirs, strict=True):
        scores.show(f"{budget} trials: MarginSampler", own)
        scores.show(f"{budget} trials: TPE", other)
        scores.show("  TPE over MarginSampler", other / own, "×", 1)
