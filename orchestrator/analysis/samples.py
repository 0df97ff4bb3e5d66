"""`Sample`: the trials of one configuration on one problem and dimension, over all instances, with their
statistics.

A *configuration* is an optimizer with a setting of its options. ERT is the expected running time: all
evaluations spent, divided by the successes. `comparison` tests two samples against each other.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.results import CellResults
from orchestrator.analysis.summary import expected_running_time
from orchestrator.grouping import quartiles
from orchestrator.plan.labels import Labels

RESAMPLES = 999


@dataclass(frozen=True)
class Sample:
    configuration: str
    cells: list[CellResults]
    params: str = ""

    @property
    def problem(self) -> str:
        return f"{self.cells[0].cell.problem} {self.params}".rstrip()

    @property
    def dim(self) -> int:
        return self.cells[0].cell.dim

    @property
    def budget(self) -> int:
        return self.cells[0].cell.budget

    @property
    def has_target(self) -> bool:
        return self.cells[0].cell.target is not None

    @cached_property
    def success(self) -> NDArray[np.bool_]:
        return np.concatenate([results.success for results in self.cells])

    @cached_property
    def evaluations(self) -> Integers:
        return np.concatenate([results.evaluations for results in self.cells])

    @cached_property
    def gap(self) -> Floats:
        """Each trial's best value minus the optimum, or the best value itself where that is unknown."""
        return np.concatenate([results.best_f - (results.cell.f_optimum or 0) for results in self.cells])

    @cached_property
    def violation(self) -> Floats:
        """Each trial's least violation, which is zero without constraints."""
        return np.fmax(np.concatenate([results.violation for results in self.cells]), 0.0)

    def read_milestones(self) -> Integers:
        return np.concatenate([results.read_milestones() for results in self.cells])

    @property
    def success_rate(self) -> float:
        return float(self.success.mean())

    @property
    def cost_quartiles(self) -> Floats:
        """The quartiles of the successful trials' evaluations."""
        return quartiles(self.evaluations[self.success].astype(float))

    @property
    def ert(self) -> float:
        return expected_running_time(self.success, self.evaluations)

    @property
    def ert_interval(self) -> tuple[float, float]:
        if len(self.success) < 2 or not self.success.any():
            return math.nan, math.nan
        return percentile_interval(self.resampled_ert)

    @cached_property
    def resampled_ert(self) -> Floats:
        """The ERT of each bootstrap resample, which is infinite if that has no success."""
        with np.errstate(divide="ignore"):
            return self._resampled(lambda rows: self.evaluations[rows].sum(1) / self.success[rows].sum(1))

    @cached_property
    def median_gap(self) -> float:
        return float(quartiles(self.gap)[1])

    @cached_property
    def median_violation(self) -> float:
        return float(quartiles(self.violation)[1])

    @cached_property
    def resampled_gap(self) -> Floats:
        return self._resampled(lambda rows: quartiles(self.gap[rows].T)[1])

    def _resampled(self, statistic: Callable[[Integers], Floats]) -> Floats:
        """Return a statistic of each bootstrap resample. The cell's id is the seed, so two samples are
        independent.
        """
        rng = np.random.default_rng(int(self.cells[0].cell.id, 16))
        count = len(self.success)
        batches = np.array_split(np.arange(RESAMPLES), min(count // 1000 + 1, RESAMPLES))
        return np.concatenate([statistic(rng.integers(count, size=(len(batch), count))) for batch in batches])


def percentile_interval(resamples: Floats) -> tuple[float, float]:
    """Return the middle 95% of some resamples. One that is undefined widens both ends."""
    low, high = (np.sort(np.where(np.isnan(resamples), end, resamples)) for end in (-np.inf, np.inf))
    outside = (len(resamples) + 1) // 40
    return float(low[outside - 1]), float(high[-outside])


def samples_of(cells: Iterable[CellResults], labels: Labels) -> list[Sample]:
    """Return the samples in the sweep's order, without the cells that have no trial yet."""
    pooled = defaultdict(list)
    for results in filter(len, cells):
        cell = results.cell
        pooled[cell.problem, cell.dim, labels.params(cell), labels.configuration(cell).label].append(results)
    return [Sample(configuration, members, params) for (*_, params, configuration), members in pooled.items()]


def by_problem_and_dim(samples: list[Sample]) -> dict[tuple[str, int], list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.problem, sample.dim].append(sample)
    return dict(groups)
