"""The race of `marginlab tune`: successive halving (Jamieson and Talwalkar, AISTATS 2016) over settings.

In each round the settings that are left get twice as many seeds, and the best two fifths of them go on.
"""

import functools
import math
from dataclasses import replace

import numpy as np

from optimizer.arrays import Integers
from optimizer.errors import InputError
from orchestrator.analysis.ranking import places_of, sample_table
from orchestrator.analysis.results import SweepResults
from orchestrator.grouping import factorize, first_rows
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep

SURVIVING_SHARE = 0.4
FIRST_SEEDS = 2
FINALISTS = 2  # at least


class Race:
    """The settings of a sweep, which are its optimizers with their options as written, and those still racing."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        cells = sweep.cells
        written = (cells.column("written", name).codes for name in cells.names("written"))
        self._setting = factorize(cells.template_codes(lambda cell: cell.optimizer), *written)
        self.alive: Integers = np.arange(self._setting.max() + 1)  # the best first, once a round has ended
        self._check_design()
        self._seeds = np.zeros(len(self.alive), np.int64)

        # A race of few settings needs few rounds, so it can start with more seeds.
        most = int(cells.trials.max())
        ladder = [FIRST_SEEDS * 2**step for step in range(max(int(math.log2(most / FIRST_SEEDS)), 0))]
        eliminations = math.ceil(math.log(FINALISTS / len(self.alive), SURVIVING_SHARE))
        self.rounds = [*ladder[max(len(ladder) - eliminations, 0) :], most]  # the seeds of each

    def extended(self, seeds: int) -> Sweep:
        """Give the settings that are left so many seeds, and return the sweep with all the trials so far."""
        self._seeds[self.alive] = seeds
        cells = self._sweep.cells
        for count in np.unique(self._seeds).tolist():
            rows = np.flatnonzero((self._seeds[self._setting] == count) & (cells.trials > count))
            cells = cells.updated(rows, functools.partial(replace, trials=count))
        return replace(self._sweep, cells=cells)

    def rows_of(self, settings: Integers) -> Integers:
        return np.flatnonzero(np.isin(self._setting, settings))

    def eliminate(self, results: SweepResults) -> None:
        """Keep the best settings, given the results of the cells `rows_of(alive)`.

        Settings are ordered by their failed trials, then by the number of problems on which only others had a
        success, then by the geometric mean of their ERTs. Without a success, the place by best value counts.
        """
        setting = self._setting[self.rows_of(self.alive)]
        count = len(self._seeds)
        failed = np.bincount(setting, results.failed, count)
        unsolved = np.zeros(count)
        cost = np.zeros(count)
        if results.counts.any():
            samples = sample_table(results, self._sweep.labels, setting)
            owner = np.empty(len(samples.group), np.int64)
            owner[samples.of_cell[results.counts > 0]] = setting[results.counts > 0]
            is_solved = samples.successes > 0
            is_solvable = np.bincount(samples.group, is_solved)[samples.group] > 0
            places = places_of(samples.group, samples.configuration, samples.merits).within_group
            shares = places / np.bincount(samples.group)[samples.group]
            least = np.full(samples.group.max() + 1, np.inf)
            np.minimum.at(least, samples.group, samples.ert)
            ratios = np.divide(samples.ert, least[samples.group], out=np.ones(len(owner)), where=is_solved)
            unsolved += np.bincount(owner, is_solvable & ~is_solved, count)
            cost += np.bincount(owner, np.where(is_solved, np.log(ratios), shares), count)
        order = np.lexsort((cost[self.alive], unsolved[self.alive], failed[self.alive]))
        self.alive = self.alive[order][: max(math.ceil(SURVIVING_SHARE * len(order)), FINALISTS)]

    @property
    def winner(self) -> Cells:
        return self._sweep.cells.take(self.rows_of(self.alive[:1]))

    def _check_design(self) -> None:
        if len(self.alive) < 2:
            raise InputError(
                "there is nothing to tune: give an option several values, or a range with `samples`"
            )
        cells = self._sweep.cells
        labels = self._sweep.labels
        problem = cells.template_codes(lambda c: (labels.problem(c), c.dim, c.instance, c.budget, c.target))
        counts = np.bincount(self._setting)
        if counts.min() <= problem.max():
            own = np.flatnonzero(self._setting == counts.argmin())
            lacking = cells[int(first_rows(problem)[np.setdiff1d(problem, problem[own])[0]])]
            raise InputError(
                f"to be tuned, every setting must run on every problem with the same budget and target, but "
                f"“{labels.configuration(cells[int(own[0])]).label}” does not run on {labels.problem(lacking)} with "
                f"N = {lacking.dim} and the budget {lacking.budget:,}. The two ends of a range must scale alike with N"
            )
