"""Builds the charts of the prepared views, as the JSON in which MLflow's UI saves its own."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

from benchmarks.trials.trace import TITLES
from orchestrator.plan.cell import Cell
from orchestrator.tracking.content import LOGARITHMS

Chart = dict[str, Any]


class Axis(NamedTuple):
    """A setting as a chart can use it."""

    type: str  # "METRIC" or "PARAM"
    key: str


def traces(cell: Cell, is_constrained: bool, further: Sequence[str], end: int | None = None) -> list[Chart]:
    """Return charts of the paper's four traces for cells like this one, by kind of variable, and of the
    `further` ones.

    `end` zooms in on so many evaluations.
    """
    # The UI prints a tick below 1e-6 as 0, so what gets that small is drawn as its logarithm.
    # Without an optimum a value may be negative, and has none.
    f_mean = (
        line("trace/f_mean", "f(m)")
        if cell.f_optimum is None
        else line(LOGARITHMS["f_mean"], "f(m) − f* (log₁₀)")
    )
    kinds = cell.kinds or "rd"
    names = [
        "sigma",
        *(name for name in ("std_discrete", "std_real", "distance_real") if name.split("_")[1][0] in kinds),
    ]
    charts = [f_mean, *(line(LOGARITHMS[name], f"{TITLES[name]} (log₁₀)") for name in names)]
    charts += [line(f"trace/{name}", TITLES.get(name, name)) for name in further]
    charts = [chart | {"range": {"xMin": 0, "xMax": end}} if end else chart for chart in charts]
    # These two are settled within the first few percent of a trial.
    if "d" in kinds:
        charts.append(line("trace/distance_discrete", TITLES["distance_discrete"], log_x=True))
    if is_constrained:
        charts.append(line("trace/violation", TITLES["violation"], log_x=True))
    return charts


def measures(cell: Cell) -> list[str]:
    """Return the metrics that judge cells like this one. ERT, unlike a median, counts the misses."""
    return ["best_f_median"] if cell.target is None else ["ert", "success_rate"]


def best_so_far(cell: Cell) -> Chart:
    if cell.target is not None and cell.f_optimum is not None:
        return line("log10_f/median", "best gap (log₁₀)")
    return line("f_median", "best value")


def line(key: str, title: str, log_x: bool = False) -> Chart:
    return {
        "type": "LINE",
        "metricKey": key,
        "displayName": title,
        # The page of runs shows a chart's own title only if this is there.
        "nodeLevelSystemMetricConfiguration": {},
        "scaleType": "linear",
        "xAxisKey": "step",
        "xAxisScaleType": "log" if log_x else "linear",
        "lineSmoothness": 0,
        "displayPoints": False,
        "range": {},
    }


def bars(key: str) -> Chart:
    """Return a bar chart, which the UI titles with its metric's key."""
    return {"type": "BAR", "metricKey": key}


def scatter(x: Axis, metric: str) -> Chart:
    return {"type": "SCATTER", "xaxis": x._asdict(), "yaxis": Axis("METRIC", metric)._asdict()}


def contour(x: Axis, y: Axis, metric: str) -> Chart:
    return {
        "type": "CONTOUR",
        "xaxis": x._asdict(),
        "yaxis": y._asdict(),
        "zaxis": Axis("METRIC", metric)._asdict(),
    }


def parallel_coordinates(params: Sequence[str], metrics: Collection[str]) -> Chart:
    """Return a parallel coordinates chart, whose lines are coloured by the last metric."""
    return {
        "type": "PARALLEL",
        "selectedParams": list(params),
        "selectedMetrics": list(metrics),
        "showAllRuns": False,
    }
