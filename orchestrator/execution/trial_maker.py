"""From a cell and a number to a trial that is ready to run."""

import random

import numpy as np

from benchmarks.problems.problem import Problem
from benchmarks.trials.trace import TraceLevel
from benchmarks.trials.trial import Trial
from optimizer.engine.protocol import Method
from orchestrator.plan.importing import activate
from orchestrator.plan.lookup import find_family, find_method
from orchestrator.plan.sweep import Cell
from orchestrator.plan.user_code import Code

_KEPT_PROBLEMS = 16  # a user's may hold a data set
_problems: dict[tuple[object, ...], Problem] = {}


class TrialMaker:
    def __init__(self, cell: Cell, code: dict[str, Code]) -> None:
        self._cell, self._runs_users_code = cell, bool(code)
        self._problem = _problem(cell, code.get(cell.problem))
        self._method: Method = find_method(cell.optimizer, code.get(cell.optimizer))
        activate(list(code.values()))

    def make(self, number: int, trace: TraceLevel) -> Trial:
        cell, seed = self._cell, self._cell.trial_seed(number)
        if self._runs_users_code:
            # So that a noisy objective is still a function of the trial's description.
            random.seed(seed)
            np.random.seed(seed)
        return Trial(
            self._problem,
            self._method,
            cell.options,
            seed=seed,
            budget=cell.budget,
            target=cell.target,
            trace=trace,
        )


def _problem(cell: Cell, code: Code | None) -> Problem:
    key = cell.problem, cell.problem_code, cell.dim, cell.instance
    if key not in _problems:
        if len(_problems) >= _KEPT_PROBLEMS:
            del _problems[next(iter(_problems))]
        _problems[key] = find_family(cell.problem, code).build(cell.dim, cell.instance or 1)
    return _problems[key]
