"""Computes the params, the tags and the metrics of the MLflow run of a cell or a trial."""

import functools
import math
import re
import statistics
from itertools import compress
from typing import Any

import numpy as np

from benchmarks.trials.trace import SCALARS, Trace, on_grid
from optimizer import scaled
from optimizer.arrays import Floats, Integers
from orchestrator.analysis.curves import Curves
from orchestrator.plan.cell import Cell
from orchestrator.plan.column import show
from orchestrator.plan.definition import normal_key
from orchestrator.plan.sweep import Sweep
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store
from orchestrator.tracking.runs import Metrics

# Logging one value takes as long as tens of evaluations, so MLflow gets a subsample. The Parquet files have
# everything.
POINTS_PER_VARIABLE = 40  # in each variable's series; above 20 variables it shrinks with (20/N)²
_MIN_POINTS = 5
_MAX_VARIABLES = 200
# The densities of the evenly spaced and the log-spaced points of a series, as `on_grid` takes them.
_SCALAR_GRID = (6, 2)
_DENSE_SCALAR_GRID = (8, 4)
_LIVE_VARIABLE_GRID = (4, 1)
_READING_GRID = (9, 5)  # of a full trace; it includes all the others
LONGEST_PARAM = 6000
# The series that hold the logarithm of a median trace.
LOGARITHMS = {name: f"log10_trace/{name}" for name in ("f_mean", "std_real", "std_discrete", "distance_real")}
LOGARITHMS["sigma"] = "log10_sigma_median"

_FIELDS = (
    "problem",
    "dim",
    "instance",
    "optimizer",
    "budget",
    "target",
    "seed",
    "problem_code",
    "optimizer_code",
)
DENSER = 4  # times, with a full trace


def params(cell: Cell) -> dict[str, str]:
    entries = {name: getattr(cell, name) for name in _FIELDS if getattr(cell, name) is not None}
    entries |= {_option_key(name): value for name, value in cell.options.items()}
    entries |= {_parameter_key(cell, name): value for name, value in cell.params.items()}
    return {
        key: (show(value) if isinstance(value, bool) else str(value))[:LONGEST_PARAM]
        for key, value in entries.items()
    }


def param_key(cell: Cell, setting: str) -> str:
    """Return the key of the param that holds one of `cell.settings`."""
    return (
        _option_key(setting)
        if setting in cell.options
        else _parameter_key(cell, setting.removeprefix("params."))
    )


def _option_key(name: str) -> str:
    return f"option.{name}" if name in (*_FIELDS, "trial") else as_key(name)


def _parameter_key(cell: Cell, name: str) -> str:
    return f"params.{as_key(name)}" if name in (*_FIELDS, "trial", *cell.options) else as_key(name)


def written_tags(cell: Cell) -> dict[str, str]:
    """Return a cell's settings as they are written in the sweep file, such as 0.25/N, to group cells across
    dimensions.
    """
    return {f"written.{as_key(name)}": show(value, 15)[:5000] for name, value in cell.settings.items()}


@functools.cache
def as_key(name: str) -> str:
    return re.sub(r"[^\w\- ]", "_", name)[:200]


@functools.cache
def swept_key(name: str, power: float, is_logarithm: bool = False) -> str:
    """Return the key of the metric for a setting that is written as a multiple of N to that power."""
    unit = "N" if abs(power) == 1 else f"N to the {abs(power):g}"
    scale = "" if power == 0 else f" {'over' if power > 0 else 'times'} {unit}"
    return f"swept/{'log10 ' if is_logarithm else ''}{as_key(name)}{scale}"


def logarithmic_settings(sweep: Sweep) -> set[str]:
    """Return the settings that belong on a log axis.

    They are those drawn from a log range, and lists of three or more positive values that span a decade and
    whose largest is over three times their median.
    """
    found = set()
    for grid in sweep.definition["grid"]:
        for name, values in (*grid.get("options", {}).items(), *grid.get("params", {}).items()):
            if isinstance(values, dict):
                is_logarithmic = values["log"]
            else:
                factors = [number.factor for number in map(scaled.parse, values) if number]
                spans_a_decade = len(factors) > 2 and 0 < 10 * min(factors) <= max(factors)
                is_logarithmic = spans_a_decade and max(factors) > 3 * statistics.median(factors)
            if is_logarithmic:
                found.add(normal_key(name))
    return {
        name for name in sweep.cells.names("settings") if normal_key(name.removeprefix("params.")) in found
    }


def swept_numbers(cell: Cell, logarithmic: set[str]) -> dict[str, float]:
    """Return a cell's settings as metrics, so that a chart can have them on an axis: 0.25/N is 0.25.

    A scatter chart has no log axis, so some settings also get their logarithm.
    """
    metrics = {}
    for name, value in cell.settings.items():
        if number := scaled.parse(value):
            metrics[swept_key(name, number.power)] = number.factor
            if name in logarithmic and number.factor > 0:
                metrics[swept_key(name, number.power, True)] = math.log10(number.factor)
    return metrics


def single_points(numbers: dict[str, Any]) -> Metrics:
    """Return metrics of one point each, for the numbers that are finite."""
    return {
        key: ([0], [float(value)])
        for key, value in numbers.items()
        if value is not None and math.isfinite(value)
    }


def trace_series(cell: Cell, curves: Curves) -> Metrics:
    return finite_series(curves.evaluations, _median_traces(cell, curves))


def _median_traces(cell: Cell, curves: Curves) -> dict[str, Floats]:
    series = _trace_metrics(cell, {name: quartiles[1] for name, quartiles in curves.quartiles.items()})
    logarithms = _log10(np.array([series[f"trace/{name}"] for name in LOGARITHMS]))
    return series | dict(zip(LOGARITHMS.values(), logarithms, strict=True))


def cell_series(cell: Cell, curves: Curves) -> Metrics:
    series = _median_traces(cell, curves)
    best = curves.quartiles["f_best"]
    for name, values, logarithms in zip(("q1", "median", "q3"), best, _log_gap(cell, best), strict=True):
        series |= {f"f_{name}": values, f"log10_f/{name}": logarithms}
    return finite_series(curves.evaluations, series)


def stored_trial_series(store: Store, cell: Cell, trial: int) -> Metrics:
    """Return a trial's series, from the fullest trace that is stored."""
    if (table := store.trace(cell.id, trial)) is None:
        return {}
    thinned = tables.as_trace(table)
    # Piece by piece, since a full trace may not fit in memory.
    pieces = store.read(Dataset.FULL_TRACES, Ranges.one(cell.id, range(trial, trial + 1)), by_row_group=True)
    full = (tables.as_trace(piece) for _, piece in pieces)
    denser = [
        piece.rows[on_grid(piece.evaluations, int(thinned.evaluations[-1]), *_READING_GRID)] for piece in full
    ]
    return trial_series(cell, thinned.with_rows(np.concatenate(denser)) if denser else thinned, bool(denser))


def trial_series(cell: Cell, trace: Trace, denser: bool = False) -> Metrics:
    steps = trace.evaluations
    rows = np.flatnonzero(on_grid(steps, steps[-1], *(_DENSE_SCALAR_GRID if denser else _SCALAR_GRID)))
    variables = min(trace.std.shape[1], _MAX_VARIABLES)
    points = max(POINTS_PER_VARIABLE * min(20 / variables, 1) ** 2, _MIN_POINTS) * (DENSER if denser else 1)
    even = np.unique(np.searchsorted(steps, np.linspace(steps[0], steps[-1], int(points))))
    return _trial_series(cell, trace, rows, even)


def live_series(cell: Cell, trace: Trace, after: int) -> Metrics:
    """Return the points that a running trial has added. Its latest row is on no grid, and is left for later."""
    steps = trace.evaluations
    new = (steps > after) & (steps < steps[-1])
    scalar_rows = np.flatnonzero(new & on_grid(steps, steps[-1], *_SCALAR_GRID))
    variable_rows = np.flatnonzero(new & on_grid(steps, steps[-1], *_LIVE_VARIABLE_GRID))
    return _trial_series(cell, trace, scalar_rows, variable_rows)


def _trial_series(cell: Cell, trace: Trace, rows: Integers, variables_rows: Integers) -> Metrics:
    view = trace.with_rows(trace.rows[rows])
    standard = {name: view.scalar(name) for name in SCALARS[1:]}
    scalars = {name: standard[name] for name in ("f_best", "f_mean", "sigma", "violation")}
    scalars |= {f"log10_{name}": _log_gap(cell, standard[name]) for name in ("f_best", "f_mean")}
    scalars["log10_sigma"] = _log10(standard["sigma"])
    scalars |= _trace_metrics(cell, standard | view.summaries(cell.kinds) | view.own)
    sparse = trace.with_rows(trace.rows[variables_rows])
    variables = {
        f"{name}/{j}": values
        for name, block in (("distance", sparse.distance), ("std", sparse.std))
        for j, values in enumerate(block.T[:_MAX_VARIABLES])
    }
    return {**finite_series(view.evaluations, scalars), **finite_series(sparse.evaluations, variables)}


def _trace_metrics(cell: Cell, values: dict[str, Floats]) -> dict[str, Floats]:
    """Return every series but f_best under the prefix `trace/`, with f_mean as its gap to the optimum."""
    series = values | {"f_mean": values["f_mean"] - (cell.f_optimum or 0)}
    return {f"trace/{name}": values for name, values in series.items() if name != "f_best"}


def finite_series(steps: Integers, series: dict[str, Floats]) -> Metrics:
    """Return series without the points that are not finite, which MLflow would store as the largest float."""
    values = np.array(list(series.values()))
    is_finite = np.isfinite(values)
    every_step = steps.tolist()
    return {
        key: (every_step, own) if all(kept) else (list(compress(every_step, kept)), list(compress(own, kept)))
        for key, own, kept in zip(series, values.tolist(), is_finite.tolist(), strict=True)
    }


def _log_gap(cell: Cell, values: Floats) -> Floats:
    """Return the logarithm of the gap to the optimum. A gap of zero is drawn at the target."""
    if cell.f_optimum is None:
        return _log10(values)
    gaps = values - cell.f_optimum
    return _log10(np.where(gaps <= 0, cell.target or 1e-16, gaps))


def _log10(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(values)
