"""What a run holds: its params, its tags and its metrics."""

import re
from typing import Any

import numpy as np

from benchmarks.trials.trace import SCALARS, Trace, on_grid
from optimizer import scaled
from optimizer.arrays import Floats, Integers
from orchestrator.analysis.curves import Curves
from orchestrator.plan.labels import show
from orchestrator.plan.sweep import Cell
from orchestrator.tracking.runs import Metrics

# A metric point costs tens of evaluations' time, so metrics are a view and Parquet has the rest.
POINTS_FOR_A_VARIABLE = 40  # up to N = 20
_LEAST_POINTS, _MOST_VARIABLES = 5, 200
DENSER = 4  # times, with a full trace


def params(cell: Cell) -> dict[str, str]:
    names = (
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
    entries = {name: getattr(cell, name) for name in names if getattr(cell, name) is not None}
    for name, value in cell.options.items():
        entries[f"option.{name}" if name in (*names, "trial") else as_key(name)] = value
    for name, value in cell.params.items():
        entries[f"params.{as_key(name)}" if name in (*names, "trial", *cell.options) else as_key(name)] = (
            value
        )
    return {
        key: (show(value) if isinstance(value, bool) else str(value))[:6000] for key, value in entries.items()
    }


def written_tags(cell: Cell) -> dict[str, str]:
    """Options as the sweep has them, such as 0.25/N, to group cells across dimensions."""
    return {f"written.{as_key(name)}": show(value, 15)[:5000] for name, value in cell.settings.items()}


def as_key(name: str) -> str:
    return re.sub(r"[^\w\- ]", "_", name)[:200]


def swept_key(name: str, power: float) -> str:
    """Of the metric for a setting that is written as a multiple of N to that power."""
    unit = "N" if abs(power) == 1 else f"N to the {abs(power):g}"
    return f"swept/{as_key(name)}" + ("" if power == 0 else f" {'over' if power > 0 else 'times'} {unit}")


def swept_numbers(cell: Cell) -> dict[str, float]:
    """As metrics, so that a chart can have them on an axis: 0.25/N is 0.25."""
    numbers = {name: scaled.parse(value) for name, value in cell.settings.items()}
    return {swept_key(name, number.power): number.factor for name, number in numbers.items() if number}


def single_points(numbers: dict[str, Any]) -> Metrics:
    return _finite({key: (np.zeros(1, int), np.array([value], float)) for key, value in numbers.items()})


def cell_series(cell: Cell, curves: Curves) -> Metrics:
    medians = {name: quartiles[1] for name, quartiles in curves.quartiles.items()}
    series = _four_traces(cell, medians) | {"log10_sigma_median": _log10(medians["sigma"])}
    for name, values in zip(("q1", "median", "q3"), curves.quartiles["f_best"], strict=True):
        series |= {f"f_{name}": values, f"log10_f/{name}": _log_gap(cell, values)}
    return _finite({key: (curves.evaluations, values) for key, values in series.items()})


def trial_series(cell: Cell, trace: Trace, denser: bool = False) -> Metrics:
    steps = trace.evaluations
    rows = np.flatnonzero(on_grid(steps, steps[-1], *((8, 4) if denser else (6, 2))))
    variables = min(trace.std.shape[1], _MOST_VARIABLES)
    points = max(POINTS_FOR_A_VARIABLE * min(20 / variables, 1) ** 2, _LEAST_POINTS) * (
        DENSER if denser else 1
    )
    even = np.unique(np.searchsorted(steps, np.linspace(steps[0], steps[-1], int(points))))
    return _trial_series(cell, trace, rows, even)


def live_series(cell: Cell, trace: Trace, after: int) -> Metrics:
    """What a running trial has to add. Its latest row is on no grid, and is left for later."""
    steps = trace.evaluations
    new = (steps > after) & (steps < steps[-1])
    return _trial_series(
        cell, trace, *(np.flatnonzero(new & on_grid(steps, steps[-1], *bits)) for bits in ((6, 2), (4, 1)))
    )


def _trial_series(cell: Cell, trace: Trace, rows: Integers, variables_rows: Integers) -> Metrics:
    view = Trace(trace.rows[rows])
    own = {name: view.scalar(name) for name in SCALARS[1:]}
    scalars = own | {f"log10_{name}": _log_gap(cell, own[name]) for name in ("f_best", "f_mean")}
    scalars |= {"log10_sigma": _log10(own["sigma"])} | _four_traces(cell, own | view.summaries(cell.kinds))
    series = {key: (view.evaluations, values) for key, values in scalars.items()}
    view = Trace(trace.rows[variables_rows])
    for name, block in (("distance", view.distance), ("std", view.std)):
        steps = view.evaluations
        series |= {f"{name}/{j}": (steps, values) for j, values in enumerate(block.T[:_MOST_VARIABLES])}
    return _finite(series)


def _four_traces(cell: Cell, values: dict[str, Floats]) -> dict[str, Floats]:
    series = values | {"f_mean": values["f_mean"] - (cell.f_optimum or 0)}
    return {f"trace/{name}": values for name, values in series.items() if name != "f_best"}


def _finite(series: dict[str, tuple[Integers, Floats]]) -> Metrics:
    """MLflow would store an infinity as the largest float."""
    kept = ((key, steps, values, np.isfinite(values)) for key, (steps, values) in series.items())
    return {key: (steps[finite].tolist(), values[finite].tolist()) for key, steps, values, finite in kept}


def _log_gap(cell: Cell, values: Floats) -> Floats:
    """A gap of zero is drawn at the target."""
    if cell.f_optimum is None:
        return _log10(values)
    gaps = values - cell.f_optimum
    return _log10(np.where(gaps <= 0, cell.target or 1e-16, gaps))


def _log10(values: Floats) -> Floats:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.log10(values)
