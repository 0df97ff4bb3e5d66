"""Convergence curves for reports and MLflow: the quartiles of a cell's traces, against the evaluations."""

import functools
import itertools
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.trials.trace import EVEN_BITS, SCALARS, SUMMARIES, on_grid
from optimizer.arrays import Floats, Integers, Matrix
from orchestrator.analysis.kinds import with_kinds
from orchestrator.analysis.results import CellResults, SweepResults
from orchestrator.grouping import offsets_of, quartiles
from orchestrator.plan.cells import Cells
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store

MAX_TRIALS = 20_000  # more would cost memory and move no quartile visibly
SERIES = (*SCALARS[1:], *SUMMARIES)


@dataclass(frozen=True)
class Curves:
    """Quartiles in which a trial that has ended keeps its last values, and one that lacks a value is left out."""

    evaluations: Integers
    # For each of `SERIES` and any own trace: the lower one, the median and the upper one.
    quartiles: dict[str, Matrix]


class Sampled(NamedTuple):
    """The traces of some trials, read at given numbers of evaluations (steps)."""

    names: tuple[str, ...]  # `SERIES`, and then own traces
    values: Floats  # trial × step × name


def cell_curves(
    store: Store, results: SweepResults, most_points: Iterable[int | None]
) -> list[Curves | None]:
    """Return each cell's curves with at most so many points, or None if it has no traces."""
    lengths = np.split(results.evaluations, results.offsets[1:-1])
    return sampled_curves(store, results.cells, list(map(curve_steps, lengths, most_points)))


def curve_steps(evaluations: Integers, most_points: int | None) -> Integers:
    """Return the evaluations at which to draw the curves of trials of these lengths."""
    if not len(evaluations):
        return np.empty(0, np.int64)
    lengths = np.sort(evaluations)
    # The curves are flat once three quarters have ended, however long a straggler runs.
    length = min(int(lengths[math.ceil(0.75 * (len(lengths) - 1))] * 1.25), int(lengths[-1]))
    return _steps(length, length == int(lengths[-1]), most_points)


def sampled_curves(store: Store, cells: Cells, steps: list[Integers]) -> list[Curves | None]:
    """Return the curves of each cell at its own steps, from one pass over the traces."""
    traces = sampled_traces(store, cells, steps, MAX_TRIALS)
    return [
        curves_of(own_steps, [] if own is None else [own])
        for own_steps, own in zip(steps, traces, strict=True)
    ]


def curves_of_improvements(store: Store, results: CellResults, steps: Integers) -> Curves | None:
    """Return the curve of the best value alone, for a cell without traces, or None if it has no improvements
    either.
    """
    cell = results.cell
    wanted = Ranges.one(cell.id, range(min(cell.trials, MAX_TRIALS)))
    if not (len(steps) and store.index(Dataset.IMPROVEMENTS).count(wanted)[0]):
        return None
    # Each improvement is entered at the first step that follows it. Until its first, a trial has no value.
    best = np.full((wanted.stop[0], len(steps) + 1), np.inf)
    for _, table in store.read(Dataset.IMPROVEMENTS, wanted):
        step = np.searchsorted(steps, table["evaluations"].to_numpy())
        np.minimum.at(best, (table["trial"].to_numpy(), step), table["f_best"].to_numpy())
    so_far = np.minimum.accumulate(best[results.trial[results.trial < MAX_TRIALS], :-1], axis=1)
    return Curves(steps, {"f_best": quartiles(so_far)})


def curves_of(steps: Integers, traces: list[Sampled]) -> Curves | None:
    """Return the curves over all the trials in these results of `sampled_traces`."""
    if not (traces and len(steps)):
        return None
    names = traces[0].names
    series = quartiles(np.concatenate([sampled.values for sampled in traces])).transpose(2, 0, 1)
    found = dict(zip(names, series, strict=True))
    for name in names[len(SERIES) :]:
        if np.isnan(found[name]).all():  # it is another cell's
            del found[name]
    return Curves(steps, found)


def sampled_traces(
    store: Store, cells: Cells, steps: list[Integers], most_trials: int
) -> list[Sampled | None]:
    """Return for each cell its first trials' traces at its steps. All have the same names."""
    names = (*SERIES, *store.own_traces(cells))
    pieces: list[list[Floats]] = [[] for _ in steps]
    wanted = Ranges.of_cells(cells)._replace(stop=np.minimum(cells.trials, most_trials))
    index = store.index(Dataset.TRACES)
    # Format 1 did not store the summaries, so there they are computed from each variable's trace.
    columns = None if 1 in index.formats(index.find(wanted)) else ["trial", "evaluations", *names]
    for owner, table in store.read(Dataset.TRACES, wanted, columns):
        if SUMMARIES[0] not in table.column_names:
            table = tables.conformed_traces(table, with_kinds(store, cells[int(owner[0])]).kinds)
        for row, values in _sampled_table(owner, table, steps, names):
            pieces[row].append(values)
    return [Sampled(names, np.concatenate(own)) if own else None for own in pieces]


def _sampled_table(
    owner: Integers, table: pa.Table, steps: list[Integers], names: tuple[str, ...]
) -> Iterator[tuple[int, Floats]]:
    evaluations = table["evaluations"].to_numpy()
    is_first = (np.diff(owner, prepend=-1) != 0) | (np.diff(table["trial"].to_numpy(), prepend=-1) != 0)
    # All the trials' evaluations are laid end to end on one axis, so that one search serves them all.
    stride = int(evaluations.max()) + 1
    places = (np.cumsum(is_first) - 1) * stride + evaluations
    owners = owner[is_first]
    edges = np.flatnonzero(np.diff(owners, prepend=-1, append=-1)).tolist()
    rows = owners[edges[:-1]].tolist()
    wanted = [
        np.arange(first, stop)[:, np.newaxis] * stride + np.minimum(steps[row], stride - 1)
        for row, (first, stop) in zip(rows, itertools.pairwise(edges), strict=True)
    ]
    found = np.searchsorted(places, np.concatenate(wanted, axis=None), "right") - 1
    values = np.column_stack([tables.series(table, name)[found] for name in names])
    starts = offsets_of(np.array([own.size for own in wanted])).tolist()
    for row, own, start in zip(rows, wanted, starts, strict=False):
        yield row, values[start : start + own.size].reshape(*own.shape, len(names))


def _steps(length: int, with_end: bool, most_points: int | None) -> Integers:
    grid = _grid(length.bit_length())
    steps = grid[: grid.searchsorted(length, "right")]
    if with_end and length not in steps[-1:]:
        steps = np.append(steps, length)
    if most_points is None or len(steps) <= most_points:
        return steps
    evenly = steps[-1] - (steps[-1] - steps[0]) * np.arange(most_points) // max(most_points - 1, 1)
    return steps[sorted(set(steps.searchsorted(evenly).tolist()))]


@functools.cache
def _grid(bits: int) -> Integers:
    """Return the steps of the curves whose length has so many bits. Every trace of at most that length has them."""
    candidates = np.unique(np.arange(1, 2**EVEN_BITS)[:, np.newaxis] << np.arange(bits))
    candidates = candidates[candidates < 2**bits]
    return candidates[on_grid(candidates, 2**bits // 2, even_bits=6, early_bits=3)]
