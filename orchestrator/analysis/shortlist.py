"""Chooses the configurations of a large sweep that a report tests and shows. A small sweep keeps them all."""

from dataclasses import dataclass

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis.judgement import RankedField, possible_tests
from orchestrator.analysis.ranking import places_of, sample_table
from orchestrator.analysis.results import SweepResults
from orchestrator.grouping import first_rows, members
from orchestrator.plan.baseline import Baseline
from orchestrator.plan.labels import Labels

MAX_CONFIGURATIONS = 256  # past this, a test for each would take minutes and be read by nobody
BEST_KEPT = 48
MAX_CELLS = 50_000


@dataclass(frozen=True)
class Shortlist:
    rows: Integers  # of the cells that are kept
    field: RankedField | None  # the ranking of all configurations, if only some are kept
    notes: list[str]


def shortlist(
    results: SweepResults, labels: Labels, configuration: Integers, baseline: Baseline | None
) -> Shortlist:
    """Keep the best configurations, each problem's leader and the baselines that they are compared with.

    `configuration` has a code for each cell's configuration, as `baseline` uses them.
    """
    is_kept = np.ones(len(results), bool)
    field = None
    notes = []
    if results.counts.any() and len(np.unique(configuration)) > MAX_CONFIGURATIONS:
        samples = sample_table(results, labels, configuration)
        places = places_of(samples.group, samples.configuration, samples.merits)
        order = np.lexsort((places.within_group, samples.group))
        leaders = samples.configuration[order[first_rows(samples.group[order])]]
        leaders = leaders[np.sort(first_rows(leaders))]  # each once, in the order of the problems
        # For each cell, its configuration's index in `places`, or −1 if it has no results.
        ranked_as = np.where(samples.of_cell >= 0, samples.configuration[samples.of_cell], -1)
        is_kept = np.isin(ranked_as, [*places.order[:BEST_KEPT], *leaders[:MAX_CONFIGURATIONS]])
        if baseline:
            their_baselines = {
                baseline.matches.get(code, baseline.code) for code in configuration[is_kept].tolist()
            }
            is_kept |= np.isin(configuration, [code for code in their_baselines if code is not None])
            # The best may all be baselines, so also keep the configurations that are compared with a kept
            # one.
            rivals = np.flatnonzero(np.isin(configuration, list(baseline.matches)))
            matched = [baseline.matches[code] for code in configuration[rivals].tolist()]
            is_kept[rivals] |= np.isin(matched, configuration[is_kept])
        # One cell of each kept configuration gives its name, with the best first.
        rank = np.argsort(places.order)
        examples = np.flatnonzero(is_kept & (ranked_as >= 0))
        examples = examples[first_rows(ranked_as[examples])]
        examples = examples[np.argsort(rank[ranked_as[examples]])]
        names = [labels.configuration(cell).label for cell in results.cells.take(examples)]
        groups = [
            (samples.trials[rows], bool(samples.has_target[rows].any())) for rows in members(samples.group)
        ]
        count = len(places.mean)
        field = RankedField(
            dict(zip(names, places.mean[ranked_as[examples]].tolist(), strict=True)),
            count,
            possible_tests(groups, count),
        )
        notes.append(
            f"All {count:,} configurations are ranked. Tests, figures and tables cover {len(names)} of them: "
            "the best, and each problem's leader. --only picks others, and `marginlab results` lists every cell."
        )
    if is_kept.sum() > MAX_CELLS:
        problems = results.cells.template_codes(lambda cell: (labels.problem(cell), cell.dim))
        cumulative_cells = np.cumsum(np.bincount(problems, is_kept))
        problems_kept = max(int(np.searchsorted(cumulative_cells, MAX_CELLS, "right")), 1)
        is_kept &= problems < problems_kept
        notes.append(
            f"The page covers the first {problems_kept:,} of {len(cumulative_cells):,} problems and dimensions; "
            "--only picks others."
        )
    return Shortlist(np.flatnonzero(is_kept), field, notes)
