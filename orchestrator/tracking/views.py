"""Prepared views for MLflow's UI: one for each problem and dimension, so that only comparable curves overlay.

A view is JSON in a tag of the experiment. Its shape is that of the views which the UI saves itself.
"""

import base64
import json
import statistics
import urllib.parse
import zlib
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from benchmarks.trials.trace import SUMMARIES, TITLES
from optimizer import scaled
from orchestrator.plan.labels import problem_labels, variant_labels
from orchestrator.plan.sweep import Cell, Sweep, digest
from orchestrator.report.palette import looks_of
from orchestrator.tracking.content import swept_key

GROUP = "marginlab.view"  # the key of the view that shows a cell
ORDER = "marginlab.order"
TAG_PREFIX = "mlflow.sharedViewState."
MOST_VIEWS = 200
_MOST_SETTINGS = 3  # that get charts of their own

# The UI draws every metric that has no chart yet, as bars that read 0.00 where the value is tiny.
_UNCHARTED = (
    "best_f_q1",
    "best_f_median",
    "best_f_q3",
    "failed",
    "feasible",
    "missing",
    "successes",
    "trials",
    "targets_reached",
)
_FOLDED = ("log10_f", "swept", "Model metrics")


@dataclass(frozen=True)
class View:
    key: str
    name: str
    cells: list[Cell]  # in the order of their values

    def link(self, server: str, experiment_id: str) -> str:
        query = {
            "workflowType": "machine_learning",
            "compareRunsMode": "CHART",
            "viewStateShareKey": self.key,
        }
        return f"{server.rstrip('/')}/#/experiments/{experiment_id}/runs?{urllib.parse.urlencode(query)}"


def key_prefix(mark: str) -> str:
    """Sweeps that share an experiment each have their own views."""
    return f"marginlab-{digest(mark)[:6]}"


def views_of(sweep: Sweep, mark: str) -> list[View]:
    problems, variants = problem_labels(sweep.cells), variant_labels(sweep.cells)
    rank = {label: position for position, label in enumerate(looks_of(sweep.cells))}
    # A parameter that is swept alone is what its cells are to be compared by.
    by_params = len(rank) > 1 and not any(cell.sampled for cell in sweep.cells)
    groups = defaultdict(list)
    for cell in sweep.cells:
        groups[f"{problems[cell.id] if by_params else cell.problem}, N = {cell.dim}"].append(cell)
    return [
        View(
            key_prefix(mark) + digest(name)[:8],
            name if sweep.experiment == sweep.name else f"{name} ({sweep.name})",
            sorted(cells, key=lambda cell: rank[variants[cell.id]]),
        )
        for name, cells in groups.items()
    ]


def view_tags(
    views: list[View], lengths: dict[str, int], constrained: set[str], created: int
) -> dict[str, str]:
    """`lengths` has the last step of each cell's curves, and `constrained` is cells' ids, as far as known."""
    tags = {}
    for position, view in enumerate(views[:MOST_VIEWS]):
        # Compressed, since a tag holds only 5,000 characters on some servers.
        state = (
            "deflate;"
            + base64.b64encode(
                zlib.compress(json.dumps(_state(view, lengths, constrained)).encode())
            ).decode()
        )
        # The UI lists the newest first.
        tags[TAG_PREFIX + view.key] = json.dumps(
            {"name": view.name[:250], "createdAt": created - position, "state": state}
        )
    return tags


def _state(view: View, lengths: dict[str, int], constrained: set[str]) -> dict[str, Any]:
    sections = {
        "Median traces": _traces(view.cells, any(cell.id in constrained for cell in view.cells)),
        "Outcomes": _outcomes(view.cells),
    }
    charts = [chart | {"metricSectionId": name} for name, own in sections.items() for chart in own]
    # One cell that stalls would squash the others' curves. A double click still shows it all.
    known = [lengths[cell.id] for cell in view.cells if cell.id in lengths]
    if known and max(known) > 3 * (typical := statistics.median_low(known)):
        for chart in charts:
            if chart.get("xAxisScaleType") == "linear":
                chart["range"] = {"xMin": 0, "xMax": 2 * typical}
    charted = {chart.get("metricKey") for chart in charts}
    charts += [{"type": "BAR", "metricKey": key, "deleted": True} for key in _UNCHARTED if key not in charted]
    return {
        "searchFilter": f"tags.`{GROUP}` = '{view.key}'",
        "orderByKey": f"tags.`{ORDER}`",
        "orderByAsc": True,
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [
            {
                "uuid": name,
                "name": name,
                "display": name in sections,
                "isReordered": True,
                "columns": 3,
                "cardHeight": 320,
            }
            for name in (*sections, *_FOLDED)
        ],
        "compareRunCharts": [
            {"uuid": f"chart{k}", "deleted": False, "isGenerated": False} | chart
            for k, chart in enumerate(charts)
        ],
    }


def _traces(cells: list[Cell], is_constrained: bool) -> list[dict[str, Any]]:
    is_gap, kinds = cells[0].f_optimum is not None, cells[0].kinds or "rd"
    # Without an optimum a value may be negative, which a log axis would hide.
    charts = [
        _line("trace/f_mean", "f(m) − f*" if is_gap else "f(m)", is_gap),
        _line("trace/sigma", TITLES["sigma"]),
    ]
    for name in SUMMARIES[::-1]:
        if name.partition("_")[2][0] in kinds:
            charts.append(_line(f"trace/{name}", TITLES[name]))
    if is_constrained:
        charts.append(_line("trace/violation", TITLES["violation"], log=False))
    return charts


def _outcomes(cells: list[Cell]) -> list[dict[str, Any]]:
    has_target = cells[0].target is not None
    measures = (
        {"success_rate": "success rate", "evals_median": "evaluations"}
        if has_target
        else {"best_f_median": "best value"}
    )
    numbers = defaultdict(set)
    for cell in cells:
        for name, value in cell.settings.items():
            if number := scaled.parse(value):
                numbers[name].add(number)
    charts: list[dict[str, Any]] = []
    for name, values in [item for item in numbers.items() if len(item[1]) > 1][:_MOST_SETTINGS]:
        powers = {number.power for number in values}
        axis = (
            {"type": "METRIC", "key": swept_key(name, *powers)}
            if len(powers) == 1
            else {"type": "PARAM", "key": name}
        )
        charts += [
            {
                "type": "SCATTER",
                "xaxis": axis,
                "yaxis": {"type": "METRIC", "key": key},
                "runsCountToCompare": len(cells),
            }
            for key in measures
        ]
    if not charts and has_target:
        charts = [{"type": "BAR", "metricKey": key, "displayName": title} for key, title in measures.items()]
    if has_target and cells[0].f_optimum is not None:
        return [*charts, _line("log10_f/median", "log₁₀ best gap", log=False)]
    return [*charts, _line("f_median", "best value", log=False)]


def _line(key: str, title: str, log: bool = True) -> dict[str, Any]:
    return {
        "type": "LINE",
        "metricKey": key,
        "displayName": title,
        # The page of runs shows a chart's own title only if this is there.
        "nodeLevelSystemMetricConfiguration": {},
        "scaleType": "log" if log else "linear",
        "xAxisKey": "step",
        # These two are settled within the first few percent of a trial.
        "xAxisScaleType": "log" if key in ("trace/distance_discrete", "trace/violation") else "linear",
        "lineSmoothness": 0,
        "displayPoints": False,
        "range": {},
    }
