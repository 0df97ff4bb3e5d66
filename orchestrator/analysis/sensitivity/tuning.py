"""Where to set the options: response curves, and a winner that is scored on seeds that did not pick it."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import stats

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.comparison import LEVEL, holm
from orchestrator.analysis.sensitivity.design import Design, Factor

CURVE_BINS = 8  # of a sampled factor
MAP_BINS = 4


@dataclass(frozen=True)
class Estimate:
    """A mean and its 95% interval, whose ends are NaN for a single value."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "Estimate":
        mean, count = float(values.mean()), len(values)
        reach = (
            stats.t.ppf(0.975, count - 1) * values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
        )
        return cls(mean, mean - float(reach), mean + float(reach))


@dataclass(frozen=True)
class Curve:
    factor: Factor
    bins: list[Integers]  # the levels behind each point
    points: list[Estimate]
    success_rate: list[float]
    best: int
    as_good: list[int]  # the points that are not measurably worse


@dataclass(frozen=True)
class Choice:
    design: Design
    winner: int
    score: Estimate | None  # the winner's response, on the other seeds
    success_rate: float
    as_good: list[int]  # the settings that are not measurably worse there
    default_behind: Estimate | None  # the default's response less the winner's, there

    @property
    def setting(self) -> dict[str, Any]:
        return self.design.settings[self.winner]


def bins_of(factor: Factor, most: int) -> list[Integers]:
    levels = np.arange(len(factor.levels))
    return np.array_split(levels, min(most, len(levels)) if factor.sampled else len(levels))


def response_curve(design: Design, factor: Factor) -> Curve:
    """The response at each of the factor's values, averaged over the other factors."""
    bins = bins_of(factor, CURVE_BINS)
    usable = design.in_design & _balanced(design, factor)
    members = [np.isin(factor.level_of, levels) & usable for levels in bins]
    # In a grid only the seeds are random, and they are shared. In a sample the settings are random too.
    paired = not design.is_sampled
    units = [design.relative[rows].mean(axis=0 if paired else 1) for rows in members]
    best = int(np.argmin([values.mean() for values in units]))
    rates = [float(design.success[:, rows].mean()) for rows in members]
    return Curve(factor, bins, list(map(Estimate.of, units)), rates, best, _not_worse(units, best, paired))


def _balanced(design: Design, factor: Factor) -> Any:
    """In a broken grid, only the settings that have a twin at every level of the factor compare fairly."""
    if design.is_factorial or design.is_sampled:
        return True
    others = np.array([other.level_of for other in design.factors if other is not factor]).T
    _, group, sizes = np.unique(others, axis=0, return_inverse=True, return_counts=True)
    complete = sizes[group] == len(factor.levels)
    return complete if complete.any() else True


def heat_map(design: Design, rows: Factor, columns: Factor) -> tuple[Floats, Floats]:
    """The mean response and the success rate over each pair of bins; NaN where nothing was run."""
    row_bins, column_bins = bins_of(rows, MAP_BINS), bins_of(columns, MAP_BINS)
    maps = np.full((2, len(row_bins), len(column_bins)), np.nan)
    for i, row_levels in enumerate(row_bins):
        for j, column_levels in enumerate(column_bins):
            inside = np.isin(rows.level_of, row_levels) & np.isin(columns.level_of, column_levels)
            if inside.any():
                maps[:, i, j] = design.relative[inside].mean(), design.success[:, inside].mean()
    return maps[0], maps[1]


def choose(design: Design) -> Choice:
    """The best of many noisy means flatters itself. So half of the seeds pick, and the others score."""
    half = (design.response.shape[2] + 1) // 2
    winner = int(design.relative[:, :half].mean(axis=1).argmin())
    held_out = design.relative[:, half:]
    if held_out.size == 0:
        return Choice(design, winner, None, float(design.success[:, winner].mean()), [winner], None)
    default = design.default_setting
    return Choice(
        design,
        winner,
        Estimate.of(design.response[:, winner, half:].mean(axis=0)),
        float(design.success[:, winner, half:].mean()),
        _not_worse(list(held_out), winner, paired=True),
        None if default is None else Estimate.of(held_out[default] - held_out[winner]),
    )


def _not_worse(groups: list[Floats], best: int, paired: bool) -> list[int]:
    """Those that a one-sided t-test, with Holm's correction, does not put behind the best."""
    p_values = [_p_worse(group, groups[best], paired) for group in groups]
    return [position for position, p in enumerate(holm(p_values)) if p >= LEVEL]


def _p_worse(values: Floats, best: Floats, paired: bool) -> float:
    parts = [values - best] if paired else [values, best]
    count = min(map(len, parts))
    if count < 2:
        return 1.0
    behind, error = (
        values.mean() - best.mean(),
        math.sqrt(sum(part.var(ddof=1) / len(part) for part in parts)),
    )
    return float(stats.t.sf(behind / error, count - 1)) if error > 1e-12 * abs(behind) else float(behind <= 0)
