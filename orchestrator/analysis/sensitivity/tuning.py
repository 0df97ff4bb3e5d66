"""The part of the sensitivity analysis that says where to set the options: response curves, and the best setting.

The best setting is picked on half of the seeds, and scored on the others.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.comparison import LEVEL, holm
from orchestrator.analysis.sensitivity.design import Design, Factor
from orchestrator.grouping import factorize

CURVE_BINS = 8  # of a sampled factor
MAP_BINS = 4
MAX_MAP_LEVELS = 16  # of a listed factor


@dataclass(frozen=True)
class MeanInterval:
    """A mean and its 95% interval, whose ends are NaN for a single value."""

    mean: float
    low: float
    high: float

    @classmethod
    def of(cls, values: Floats) -> "MeanInterval":
        mean = float(values.mean())
        count = len(values)
        reach = (
            special.stdtrit(count - 1, 0.975) * values.std(ddof=1) / math.sqrt(count)
            if count > 1
            else math.nan
        )
        return cls(mean, mean - float(reach), mean + float(reach))


@dataclass(frozen=True)
class Curve:
    """The mean response at each level of one factor, or at each bin of its levels."""

    factor: Factor
    bins: list[Integers]  # the levels behind each point
    points: list[MeanInterval]
    success_rate: list[float]
    best: int
    as_good: list[int]  # the points that are not measurably worse


@dataclass(frozen=True)
class BestSetting:
    """The setting that won on half of the seeds, and its score on the other half."""

    design: Design
    winner: int
    score: MeanInterval | None  # the winner's response, on the other seeds
    success_rate: float
    as_good: list[int]  # the settings that are not measurably worse there
    default_behind: MeanInterval | None  # the default's response less the winner's, there

    @property
    def setting(self) -> dict[str, Any]:
        return self.design.settings[self.winner]


def bins_of(factor: Factor, most: int) -> list[Integers]:
    """Return the levels in each bin: at most `most` bins for a sampled factor, and otherwise one for each level."""
    return _split_levels(factor, most if factor.sampled else len(factor.levels))


def map_bins(factor: Factor) -> list[Integers]:
    """Return the bins of a heat map, which can label only a few."""
    return _split_levels(factor, MAP_BINS if factor.sampled else MAX_MAP_LEVELS)


def bin_codes(factor: Factor, bins: list[Integers]) -> Integers:
    """Return each setting's bin, or -1 if it lies outside the design."""
    return np.append(np.repeat(np.arange(len(bins)), list(map(len, bins))), -1)[factor.level_of]


def _split_levels(factor: Factor, most: int) -> list[Integers]:
    return np.array_split(np.arange(len(factor.levels)), min(most, len(factor.levels)))


def settings_by_bin(design: Design, factor: Factor, bins: list[Integers]) -> list[Integers]:
    """Return the settings behind each point of a factor's response curve."""
    usable = np.flatnonzero(design.in_design & _balanced(design, factor))
    codes = bin_codes(factor, bins)[usable]
    return np.split(
        usable[np.argsort(codes, kind="stable")], np.cumsum(np.bincount(codes, minlength=len(bins)))[:-1]
    )


def response_curve(design: Design, factor: Factor) -> Curve:
    """Return the response at each of the factor's values, averaged over the other factors."""
    bins = bins_of(factor, CURVE_BINS)
    members = settings_by_bin(design, factor, bins)
    # In a grid only the seeds are random, and they are shared. In a sample the settings are random too.
    paired = not design.is_sampled
    units = [design.relative[rows].mean(axis=0 if paired else 1) for rows in members]
    best = int(np.argmin([values.mean() for values in units]))
    rates = [float(design.success[:, rows].mean()) for rows in members]
    as_good = _paired_not_worse(np.array(units), best) if paired else _not_worse(units, best)
    return Curve(factor, bins, list(map(MeanInterval.of, units)), rates, best, as_good)


def _balanced(design: Design, factor: Factor) -> Any:
    """Return which settings compare fairly. In an incomplete grid, those are the ones run at every level of
    the factor.
    """
    if design.is_factorial or design.is_sampled:
        return True
    group = factorize(*(other.level_of for other in design.factors if other is not factor))
    complete = np.bincount(group)[group] == len(factor.levels)
    return complete if complete.any() else True


def heat_map(design: Design, rows: Factor, columns: Factor) -> tuple[Floats, Floats]:
    """Return the mean response and the success rate in each pair of bins, with NaN where nothing was run."""
    shape = len(map_bins(rows)), len(map_bins(columns))
    row = bin_codes(rows, map_bins(rows))
    column = bin_codes(columns, map_bins(columns))
    inside = (row >= 0) & (column >= 0)
    pair = (row * shape[1] + column)[inside]

    def means(values: Floats) -> Floats:
        with np.errstate(invalid="ignore"):
            sums = np.bincount(pair, values[inside], math.prod(shape))
            return (sums / np.bincount(pair, None, math.prod(shape))).reshape(shape)

    return means(design.relative.mean(axis=1)), means(design.success.mean(axis=(0, 2)))


def choose(design: Design) -> BestSetting:
    """Pick the best setting on half of the seeds and score it on the others, since a winner's mean is biased."""
    half = (design.response.shape[2] + 1) // 2
    winner = int(design.relative[:, :half].mean(axis=1).argmin())
    held_out = design.relative[:, half:]
    if held_out.size == 0:
        return BestSetting(design, winner, None, float(design.success[:, winner].mean()), [winner], None)
    default = design.default_setting
    return BestSetting(
        design,
        winner,
        MeanInterval.of(design.response[:, winner, half:].mean(axis=0)),
        float(design.success[:, winner, half:].mean()),
        _paired_not_worse(held_out, winner),
        None if default is None else MeanInterval.of(held_out[default] - held_out[winner]),
    )


def _paired_not_worse(values: Floats, best: int) -> list[int]:
    """Return the rows that a paired t-test over the columns does not put behind the best row."""
    count = values.shape[1]
    if count < 2:
        return list(range(len(values)))
    differences = values - values[best]
    errors = np.sqrt(differences.var(axis=1, ddof=1) / count)
    return _not_behind(values.mean(axis=1) - values[best].mean(), errors, np.full(len(values), count))


def _not_worse(groups: list[Floats], best: int) -> list[int]:
    """Return the groups that a t-test with unequal variances does not put behind the best."""
    means = np.array([group.mean() for group in groups])
    variances = np.array([group.var(ddof=1) / len(group) if len(group) > 1 else 0 for group in groups])
    counts = np.minimum(list(map(len, groups)), len(groups[best]))
    return _not_behind(means - means[best], np.sqrt(variances + variances[best]), counts)


def _not_behind(behind: Floats, errors: Floats, counts: Integers) -> list[int]:
    """Return the positions at which a one-sided t-test, with Holm's correction, finds no difference."""
    is_noisy = errors > 1e-12 * abs(behind)
    p_values = np.where(
        is_noisy, special.stdtr(counts - 1, -behind / np.where(is_noisy, errors, 1)), behind <= 0
    )
    return np.flatnonzero(np.array(holm(np.where(counts < 2, 1, p_values).tolist())) >= LEVEL).tolist()
