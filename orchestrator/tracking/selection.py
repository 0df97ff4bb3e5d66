"""Decides which cells and trials get runs in MLflow, and in how much detail. These are pure functions.

A metric point costs as much as tens of evaluations, and a run as much as many small trials. So each sweep has
a budget, and a large one spends it where people look. The store has everything.
"""

from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis.ranking import SampleTable, places_of
from orchestrator.analysis.results import CellResults
from orchestrator.grouping import first_rows
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.report.text import counted

MAX_CELL_RUNS = 50_000  # in a larger sweep only notable cells get runs,
NOTABLE_CELLS = 200  # and so many of them
SMALL_SWEEP = 100  # trials
LONG_TRIAL_SECONDS = 30.0
FEW_PICTURES = 24  # each takes about a third of a second

_SERIES_OF_A_CELL = 18
_CELL_POINTS = 1200  # these four are typical, as measured in the default database
_TRIAL_POINTS = 1800
_RUN_BYTES = 17_000
_POINT_BYTES = 230


class Detail(IntEnum):
    NONE = 0  # the cell has no run
    THINNED = 1  # its curves have fewer points, and `auto` gives its trials no runs
    FULL = 2


@dataclass(frozen=True)
class Budget:
    """What one sweep may put into an MLflow."""

    full_cells: int  # a sweep of up to so many has all in full detail
    featured_cells: int  # a larger one has so many
    points: int  # for the curves of all its other cells
    configurations: int  # that all get runs of the kind `variant`; of more, only the best do
    levels: int  # runs of the kind `level`
    levels_of_one_factor: int  # likewise, if there is a single factor and its values are listed
    overview_points: int | None  # in each series of those two kinds, if they are thinned

    @staticmethod
    def of(is_default_database: bool) -> "Budget":
        return DEFAULT_DATABASE if is_default_database else THROUGH_THE_API


DEFAULT_DATABASE = Budget(
    full_cells=256,
    featured_cells=12,
    points=240_000,
    configurations=256,
    levels=400,
    levels_of_one_factor=16,
    overview_points=None,
)
# Through the API, a run costs forty times as much as in the default database, and a point ten times.
THROUGH_THE_API = Budget(
    full_cells=24,
    featured_cells=3,
    points=18_000,
    configurations=24,
    levels=100,
    levels_of_one_factor=0,
    overview_points=16,
)


@dataclass(frozen=True)
class Policy:
    """The detail that one sweep has in one MLflow, unless `sync --only` asks for more."""

    least: Detail  # of every cell
    points: int  # in each series of a thinned cell
    featured_cells: int

    @classmethod
    def of(cls, sweep: Sweep, is_default_database: bool) -> "Policy":
        budget = Budget.of(is_default_database)
        cells = len(sweep.cells)
        least = Detail.FULL if cells <= budget.full_cells else Detail.THINNED
        # The runs of trials need those of their cells.
        if cells > MAX_CELL_RUNS and sweep.trial_runs in ("auto", 0):
            least = Detail.NONE
            cells = NOTABLE_CELLS
        return cls(least, max(budget.points // (_SERIES_OF_A_CELL * cells), 1), budget.featured_cells)

    def details(self, notable: Integers, cells: int) -> Integers:
        """Return the detail of every cell, given the rows of the notable ones."""
        details = np.full(cells, self.least, np.int64)
        details[notable] = max(self.least, Detail.THINNED)
        details[notable[: self.featured_cells]] = Detail.FULL
        return details

    def describe(self, sweep: Sweep) -> str | None:
        """Say what MLflow lacks of the sweep, if anything."""
        if self.least == Detail.FULL:
            return None
        lacks = []
        if sweep.trace != "none":
            lacks.append(f"curves are thinned to at most {counted(self.points, 'point')}")
        if sweep.trial_runs == "auto":
            lacks.append("trials have no runs")
        featured = f"the {self.featured_cells} best, default and worst cells"
        thinned = f"{' and '.join(lacks)}, except in {featured}." if lacks else ""
        if self.least == Detail.NONE:
            runs = f"In MLflow only {NOTABLE_CELLS} notable cells of the {len(sweep.cells):,} have runs"
            return f"{runs}; their {thinned}" if thinned else f"{runs}."
        return f"In MLflow, {thinned}" if thinned else None

    def database_bytes(self, sweep: Sweep) -> float:
        """Estimate how much of the default database and its artifacts the whole sweep takes."""
        cells = NOTABLE_CELLS if self.least == Detail.NONE else len(sweep.cells)
        full = cells if self.least == Detail.FULL else self.featured_cells
        trial_runs = (
            full if sweep.trial_runs == "auto" else np.minimum(sweep.cells.trials, _leading(sweep)).sum()
        )
        points = (
            (cells - full) * _SERIES_OF_A_CELL * self.points
            + full * _CELL_POINTS
            + trial_runs * _TRIAL_POINTS
        )
        return (cells + trial_runs) * _RUN_BYTES + (0 if sweep.trace == "none" else points * _POINT_BYTES)


def notable_cells(cells: Cells, samples: SampleTable) -> Integers:
    """Return the rows that people look at first: each problem's best, default and worst cell, then the
    runners-up.
    """
    rows = np.flatnonzero(samples.of_cell >= 0)
    if not len(rows):
        return rows
    rows = rows[first_rows(samples.of_cell[rows])]  # a sample's first instance stands for it
    order = np.argsort(
        places_of(samples.group, samples.configuration, samples.merits).within_group, kind="stable"
    )
    order = order[np.argsort(samples.group[order], kind="stable")]
    group = samples.group[order]
    place = np.arange(len(order)) - first_rows(group)[group]
    priority = place + 3
    priority[place == np.bincount(group)[group] - 1] = 2
    priority[cells.has_defaults[rows[order]]] = 1
    priority[place == 0] = 0
    return rows[order[np.argsort(priority, kind="stable")[:NOTABLE_CELLS]]]


def is_followed_live(sweep: Sweep, trial: int, seconds: float) -> bool:
    """Return whether a trial that has run so long gets a run, in a cell that has trial runs."""
    return trial < _leading(sweep) or (sweep.trial_runs == "auto" and seconds >= LONG_TRIAL_SECONDS)


def has_trial_runs(sweep: Sweep, detail: int) -> bool:
    return detail == Detail.FULL if sweep.trial_runs == "auto" else sweep.trial_runs != 0


def chosen_trials(sweep: Sweep, results: CellResults) -> list[int]:
    """Return the trials that get a run, in a cell that has trial runs."""
    finished = zip(results.trial.tolist(), results.seconds.tolist(), strict=True)
    chosen = {trial for trial, seconds in finished if is_followed_live(sweep, trial, seconds)}
    chosen |= {trial for trial in results.failures if trial < _leading(sweep)}
    return sorted(chosen | set(_first_miss(results) if sweep.trial_runs == "auto" else ()))


def has_pictures(sweep: Sweep) -> bool:
    return len(sweep.cells) <= FEW_PICTURES and sweep.trial_runs != 0 and sweep.trace != "none"


def gets_picture(sweep: Sweep, results: CellResults, trial: int) -> bool:
    if sweep.trials <= FEW_PICTURES:
        return True
    return has_pictures(sweep) and trial in (0, *_first_miss(results))


def _leading(sweep: Sweep) -> float:
    """Return how many of each cell's first trials get a run."""
    if isinstance(sweep.trial_runs, int):
        return sweep.trial_runs
    return np.inf if sweep.trial_runs == "all" or sweep.trials <= SMALL_SWEEP else 1


def _first_miss(results: CellResults) -> list[int]:
    """Return the first trial that missed the target, if any. That is unknown until all have arrived."""
    if results.missing or results.cell.target is None:
        return []
    return results.trial[~results.success][:1].tolist()
