"""The trials that stand for one variant on one problem and dimension, over all its instances."""

import math
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.results import CellResults
from orchestrator.analysis.summary import expected_running_time, quartiles
from orchestrator.plan.labels import param_labels, variant_labels


@dataclass(frozen=True)
class Sample:
    variant: str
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
        """To the optimum, or the best value itself where that is unknown."""
        return np.concatenate([results.best_f - (results.cell.f_optimum or 0) for results in self.cells])

    @property
    def success_rate(self) -> float:
        return float(self.success.mean())

    @property
    def cost_quartiles(self) -> Floats:
        """Of the successful trials' evaluations."""
        return quartiles(self.evaluations[self.success].astype(float))

    @property
    def ert(self) -> float:
        return expected_running_time(self.success, self.evaluations)

    @cached_property
    def ert_interval(self) -> tuple[float, float]:
        """95%, by the percentile bootstrap. It resamples 1/ERT, which stays finite without a success."""
        if len(self.success) < 2 or not self.success.any():
            return math.nan, math.nan
        low, high = stats.bootstrap(
            (self.success * 1.0, self.evaluations * 1.0),
            lambda success, evaluations, axis: success.sum(axis) / evaluations.sum(axis),
            paired=True,
            n_resamples=999,
            batch=max(10**6 // len(self.success), 1),
            method="percentile",
            rng=0,
        ).confidence_interval
        return 1 / high, 1 / low if low > 0 else math.inf


def samples_of(cells: list[CellResults]) -> list[Sample]:
    """In the sweep's order, without the cells that have no trial yet."""
    planned = [results.cell for results in cells]
    variants, params = variant_labels(planned), param_labels(planned)
    pooled = defaultdict(list)
    for results in filter(len, cells):
        cell = results.cell
        pooled[cell.problem, cell.dim, params[cell.id], variants[cell.id]].append(results)
    return [Sample(variant, members, params) for (*_, params, variant), members in pooled.items()]


def by_problem_and_dim(samples: list[Sample]) -> dict[tuple[str, int], list[Sample]]:
    groups = defaultdict(list)
    for sample in samples:
        groups[sample.problem, sample.dim].append(sample)
    return dict(groups)
