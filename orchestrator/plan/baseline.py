"""Resolves `--baseline`: the configuration that a report compares the others with.

A *configuration* is an optimizer with a setting of its options, over all the problems of a sweep.
"""

import re
from dataclasses import dataclass, field

import numpy as np

from optimizer.arrays import Integers
from optimizer.errors import InputError, first_few
from orchestrator.grouping import factorize, first_rows
from orchestrator.plan.narrowing import matching
from orchestrator.plan.sweep import Sweep

_LISTED = 13  # labels that an error message needs, to list a few and show that there are more
_MAX_SEARCHED = 10_000  # configurations whose whole labels are compared with the words


@dataclass(frozen=True)
class Baseline:
    """One configuration, or several that are each compared with the other configurations that share their
    settings.
    """

    name: str
    code: int | None = None  # of the one configuration, in `Labels.configuration_codes`
    matches: dict[int, int] = field(default_factory=dict)  # or for each other one's code, its baseline's


def find_baseline(sweep: Sweep, rows: Integers, words: str) -> Baseline:
    """Return the baseline that `words` describe among these rows of a sweep: a whole label, or some of its words."""
    codes = sweep.labels.configuration_codes
    known = _labels(sweep, rows, _MAX_SEARCHED)
    if words in known:
        return Baseline(words, known[words])
    own = _described(sweep, rows, words)
    found = _labels(sweep, own, _LISTED)
    if len(found) == 1:
        return Baseline(*found.popitem())
    others = rows[~np.isin(codes[rows], codes[own])]
    if not found or not (matches := _at_equal_settings(sweep, own, others)):
        fault = (
            "fits several configurations, and no other shares the settings of any of them"
            if found
            else "is none of the configurations"
        )
        raise InputError(f"the baseline {words!r} {fault}: {first_few(map(repr, found or known))}")
    return Baseline(words, matches=matches)


def _labels(sweep: Sweep, rows: Integers, most: int) -> dict[str, int]:
    """Return the codes of the first `most` configurations in these rows, by their labels."""
    codes = sweep.labels.configuration_codes
    firsts = np.sort(rows[first_rows(codes[rows])])[:most]
    labels = (sweep.labels.configuration(cell).label for cell in sweep.cells.take(firsts))
    return dict(zip(labels, codes[firsts].tolist(), strict=True))


def _described(sweep: Sweep, rows: Integers, words: str) -> Integers:
    """Return the rows that have this optimizer label, or else match every word as an optimizer or a `key=value`."""
    has_label = sweep.cells.by_template(lambda cell: sweep.labels.optimizer(cell) == words, bool)[rows]
    if has_label.any():
        return rows[has_label]
    for word in filter(None, re.split(r"[\s,]+", words)):
        key, _, value = word.partition("=") if "=" in word else ("optimizer", "", word)
        rows = rows[matching(sweep.cells.take(rows), key, value)]
    return rows


def _at_equal_settings(sweep: Sweep, own: Integers, others: Integers) -> dict[int, int]:
    """Pair each other configuration with the baseline's that agrees with it in every setting that varies there."""
    cells = sweep.cells
    codes = sweep.labels.configuration_codes
    problem = cells.template_codes(lambda cell: (sweep.labels.problem(cell), cell.dim, cell.instance))
    settings = [
        cells.template_codes(sweep.labels.optimizer),
        cells.template_codes(lambda cell: cell.budget),
        cells.template_codes(lambda cell: cell.target),
        *(cells.column("options", name).codes for name in cells.names("written")),
    ]
    problems = len(np.unique(problem[own]))
    varying = [column for column in settings if factorize(problem[own], column[own]).max() >= problems]
    key = factorize(problem, *varying)
    baseline_at = np.full(key.max() + 1, -1)
    baseline_at[key[own]] = codes[own]
    paired = others[baseline_at[key[others]] >= 0]
    return dict(zip(codes[paired].tolist(), baseline_at[key[paired]].tolist(), strict=True))
