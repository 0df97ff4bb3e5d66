"""Each configuration's results over all problems, for MLflow: the numbers of a report's ranking, without its
tests.
"""

from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from orchestrator.analysis.ranking import Places, SampleTable
from orchestrator.analysis.results import SweepResults
from orchestrator.grouping import first_rows
from orchestrator.plan.cell import Cell
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store


@dataclass(frozen=True)
class OverallResult:
    """The results of one configuration over all problems. What is undefined is NaN."""

    cell: Cell  # one of its own
    rank: int  # from 1
    mean_place: float
    success_rate: float
    ert_ratio: float  # over the best configuration's: the geometric mean where both have a success
    places: dict[int, float]  # by the code of a problem and dimension
    ert_ratios: dict[int, float]  # by the same code: its ERT over the least on that problem
    budgets: Integers
    targets_reached: Floats  # within each of those budgets; every problem weighs the same
    trials_solved: Floats  # the share of trials that succeed within each of those budgets


def standings(
    store: Store, results: SweepResults, samples: SampleTable, places: Places, chosen: Integers, points: int
) -> list[OverallResult]:
    """Return the results of the configurations with the codes `chosen`, with so many points in their
    distributions.
    """
    solved_ert = np.where(samples.successes > 0, samples.ert, np.nan)
    groups = samples.group.max() + 1
    least = np.full(groups, np.inf)
    np.fmin.at(least, samples.group, solved_ert)
    of_the_best = np.full(groups, np.nan)
    is_best = samples.configuration == places.order[0]
    of_the_best[samples.group[is_best]] = solved_ert[is_best]

    kept = np.flatnonzero(np.isin(samples.configuration, chosen))
    rows = np.flatnonzero(np.isin(samples.of_cell, kept))
    some = results.take(rows)
    owner = np.searchsorted(kept, samples.of_cell[rows])
    budgets = np.unique(np.geomspace(1, some.evaluations.max(initial=1), points).round().astype(np.int64))
    targets = _targets_reached(store, some, owner, budgets)
    solved = _counts_within(
        np.repeat(owner, some.counts), some.evaluations * some.success, len(kept), budgets
    )
    solved /= samples.trials[kept, np.newaxis]

    ranks = np.argsort(places.order) + 1
    found = []
    for code in chosen:
        positions = np.flatnonzero(samples.configuration[kept] == code)
        own = kept[positions]
        group = samples.group[own]
        has_target = samples.has_target[own]
        trials = samples.trials[own][has_target].sum()
        found.append(
            OverallResult(
                some.cells[int(first_rows(owner)[positions[0]])],
                int(ranks[code]),
                float(places.mean[code]),
                float(samples.successes[own].sum() / trials) if trials else np.nan,
                float(np.exp(_known_mean(np.log(solved_ert[own] / of_the_best[group])))),
                dict(zip(group.tolist(), places.within_group[own].tolist(), strict=True)),
                dict(zip(group.tolist(), (solved_ert[own] / least[group]).tolist(), strict=True)),
                budgets,
                _known_mean(targets[positions]),
                _known_mean(solved[positions[has_target]]),
            )
        )
    return found


def _targets_reached(store: Store, results: SweepResults, owner: Integers, budgets: Integers) -> Matrix:
    """Return for each sample and budget the share of (trial, target) pairs reached. `owner` is each cell's
    sample.
    """
    count = int(owner.max()) + 1
    reached = np.zeros((count, len(budgets)))
    pairs = np.zeros(count)
    for rows, table in store.read(Dataset.TRIALS, Ranges.of_cells(results.cells), ["trial", "reached_at"]):
        lists = table["reached_at"].combine_chunks()
        sample = np.repeat(owner[rows], lists.value_lengths().to_numpy())
        reached += _counts_within(sample, lists.flatten().to_numpy(), count, budgets)
        pairs += np.bincount(sample, minlength=count)
    with np.errstate(invalid="ignore"):
        return reached / pairs[:, np.newaxis]


def _counts_within(sample: Integers, reached_at: Integers, samples: int, budgets: Integers) -> Matrix:
    """Count for each sample the events within each budget. An event at 0 never happened."""
    width = len(budgets) + 1
    column = np.where(reached_at > 0, np.searchsorted(budgets, reached_at), len(budgets))
    counts = np.bincount(sample * width + column, minlength=samples * width).reshape(samples, width)
    return counts[:, :-1].cumsum(axis=1, dtype=float)


def _known_mean(values: Floats) -> Floats:
    """Return the mean along the first axis, ignoring NaN."""
    with np.errstate(invalid="ignore"):
        return np.nansum(values, axis=0) / np.sum(~np.isnan(values), axis=0)
