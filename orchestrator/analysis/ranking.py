"""Ranking any number of configurations by their mean place, with array operations alone.

A *sample* is one configuration on one problem and dimension, over all its instances. Samples are placed
by their ERT, and where there is no success by their median best value and then their median violation.
"""

from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Flags, Floats, Integers, Matrix
from orchestrator.analysis.results import SweepResults
from orchestrator.grouping import chunks, factorize, first_rows, group_quartiles, group_sums, offsets_of
from orchestrator.plan.labels import Labels

_TRIALS_AT_A_TIME = 500_000


@dataclass(frozen=True)
class SampleTable:
    """An entry for each sample that has a finished trial."""

    of_cell: Integers  # for each cell its sample, or -1 if it has no trial
    group: Integers  # the problem and dimension
    configuration: Integers
    trials: Integers
    successes: Integers
    has_target: Flags
    merits: Matrix  # a row for each sample: the three keys of its place, where lower is better

    @property
    def ert(self) -> Floats:
        return self.merits[:, 0]


@dataclass(frozen=True)
class Places:
    """The places of samples within their problems, and of configurations over all problems."""

    within_group: Floats  # for each sample, from 1; ties share the mean of their places
    mean: Floats  # for each configuration
    order: Integers  # the configurations, with the best first


def sample_table(results: SweepResults, labels: Labels, configuration: Integers) -> SampleTable:
    """Pool the cells into samples. `configuration` has the code of each cell's configuration."""
    rows = np.flatnonzero(results.counts)
    group = factorize(results.cells.template_codes(lambda cell: (labels.problem(cell), cell.dim))[rows])
    sample = factorize(group, configuration[rows])
    firsts = first_rows(sample)

    def total(values: Integers) -> Integers:
        return np.bincount(sample, values[rows]).astype(np.int64)

    successes = total(results.successes)
    merits = np.zeros((len(firsts), 3))
    spent = np.bincount(sample, group_sums(results.evaluations, results.offsets)[rows])
    merits[:, 0] = np.divide(spent, successes, out=np.full(len(firsts), np.inf), where=successes > 0)
    unsolved = np.flatnonzero(successes[sample] == 0)
    unsolved = unsolved[np.argsort(sample[unsolved], kind="stable")]
    merits[successes == 0, 1:] = _medians(
        results, rows[unsolved], offsets_of(np.bincount(sample)[successes == 0])
    )

    of_cell = np.full(len(results), -1)
    of_cell[rows] = sample
    return SampleTable(
        of_cell,
        group[firsts],
        factorize(configuration[rows][firsts]),
        total(results.counts),
        successes,
        results.has_target[rows][firsts],
        merits,
    )


def _medians(results: SweepResults, rows: Integers, offsets: Integers) -> Matrix:
    """Return the median gap and violation of each sample, whose cells are `rows[offsets[i] : offsets[i + 1]]`."""
    trial_offsets = offsets_of(results.counts[rows])[offsets]
    medians = np.empty((len(offsets) - 1, 2))
    for some in chunks(trial_offsets, _TRIALS_AT_A_TIME):
        cells = rows[offsets[some.start] : offsets[some.stop]]
        entries = results.entries_of(cells)
        gaps = results.best_f[entries] - np.repeat(results.optimum[cells], results.counts[cells])
        own_offsets = trial_offsets[some.start : some.stop + 1] - trial_offsets[some.start]
        for key, values in enumerate((gaps, np.fmax(results.violation[entries], 0.0))):
            medians[some, key] = group_quartiles(values, own_offsets)[1]
    return medians


def places_of(group: Integers, configuration: Integers, merits: Matrix) -> Places:
    """Place samples within their groups, and average that. Both codes must count from 0 without a gap.

    In a group that has only some configurations, their places are spread over the same range as in the others.
    """
    order = np.lexsort((*merits.T[::-1], group))
    keys = np.column_stack([group, merits])[order]
    level = np.cumsum(np.append(False, np.any(keys[1:] != keys[:-1], axis=1)))
    leader = first_rows(group[order])[group[order]]  # the position in `order` at which its group begins
    place = np.empty(len(order))
    place[order] = first_rows(level)[level] + (np.bincount(level)[level] + 1) / 2 - leader
    shares = (place - 0.5) / np.bincount(group)[group]
    appearances = np.bincount(configuration)
    mean = 0.5 + len(appearances) * np.bincount(configuration, shares) / appearances

    # The cost beside each group's leader settles ties.
    ert = merits[order, 0]
    log_costs = np.log(np.divide(ert, ert[leader], out=np.ones(len(ert)), where=np.isfinite(ert[leader])))
    tie_breaks = (first_rows(configuration[order]), np.bincount(configuration[order], log_costs))
    return Places(place, mean, np.lexsort((*tie_breaks, np.round(mean, 9))))
