"""Encodes prepared views for MLflow's UI. Each is JSON in a tag of the experiment, as if a user had shared it."""

import base64
import json
import urllib.parse
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from orchestrator.plan.cell import digest
from orchestrator.tracking.charts import Chart

GROUP = "marginlab.view"  # the tag that says which views show a run
ORDER = "marginlab.order"
TAG_PREFIX = "mlflow.sharedViewState."
MAX_VIEWS = 200

_COMPRESSED = "deflate;"
# The UI's own sections, which a view shows collapsed.
_FOLDED = ("trace", "log10_trace", "log10_f", "swept", "on", "Model metrics")

# Before 3.15 the UI takes a view as its whole state, and fills in no default.
_DEFAULTS = {
    "startTime": "ALL",
    "lifecycleFilter": "Active",
    "datasetsFilter": [],
    "modelVersionFilter": "All Runs",
    "runsExpanded": {},
    "runsPinned": [],
    "runsHidden": [],
    "runsVisibilityMap": {},
    "viewMaximized": False,
    "runListHidden": False,
    "useGroupedValuesInCharts": True,
    "hideEmptyCharts": True,
    "groupBy": None,
    "groupsExpanded": {},
    "autoRefreshEnabled": True,
    "globalLineChartConfig": {"xAxisKey": "step", "lineSmoothness": 0, "selectedXAxisMetricKey": ""},
}


class ChartSection(NamedTuple):
    name: str
    charts: list[Chart]
    columns: int = 3
    height: int = 320


@dataclass(frozen=True)
class View:
    key: str
    name: str
    group: str = ""  # it shows the runs whose tag `GROUP` is this
    sections: Sequence[ChartSection] = ()
    columns: Sequence[str] = ()  # the metrics of its table, which is what the menu of views opens
    tags: Mapping[str, str] = field(default_factory=dict)  # that its runs must also have

    def link(self, server: str, experiment_id: str) -> str:
        """Return the view's address. Without a server it is relative, for a page of the UI itself."""
        query = {
            "workflowType": "machine_learning",
            "compareRunsMode": "CHART",
            "viewStateShareKey": self.key,
        }
        page = f"{server.rstrip('/')}/" if server else ""
        return f"{page}#/experiments/{experiment_id}/runs?{urllib.parse.urlencode(query)}"


def key_of(mark: str, name: str = "") -> str:
    """Return the key of one sweep's view. Without a name it is the prefix of all its keys, in a shared
    experiment too.
    """
    return f"marginlab-{digest(mark)[:6]}{digest(name)[:8] if name else ''}"


def tags_of(views: Sequence[View], created: int, has_menu: bool) -> dict[str, str]:
    """Return the experiment's tags that hold these views. A UI that `has_menu` of views needs their names and
    dates.
    """
    tags = {}
    for position, view in enumerate(views[:MAX_VIEWS]):
        state = _state(view) | {"marginlab": [position, view.name[:250]]}
        # A tag holds only 5,000 characters on some servers.
        text = _COMPRESSED + base64.b64encode(zlib.compress(json.dumps(state).encode())).decode()
        # The menu lists the newest first.
        named = {"name": view.name[:250], "createdAt": created - position, "state": text}
        tags[TAG_PREFIX + view.key] = json.dumps(named) if has_menu else text
    return tags


def views_in(tags: Mapping[str, str | None], mark: str) -> list[View]:
    """Return the keys and names of the views that an experiment's tags hold for one sweep, in order."""
    found = []
    for tag, text in tags.items():
        if text and tag.startswith(TAG_PREFIX + key_of(mark)):
            named: Any = {"state": text} if text.startswith(_COMPRESSED) else json.loads(text)
            state = json.loads(zlib.decompress(base64.b64decode(named["state"].removeprefix(_COMPRESSED))))
            position, name = state.get("marginlab") or (-named["createdAt"], named["name"])
            found.append((position, tag.removeprefix(TAG_PREFIX), name))
    return [View(key, name) for _, key, name in sorted(found)]


def _state(view: View) -> dict[str, Any]:
    sections = [section for section in view.sections if section.charts]
    charts = [chart | {"metricSectionId": section.name} for section in sections for chart in section.charts]
    folded = [ChartSection(name, []) for name in _FOLDED]
    return _DEFAULTS | {
        "searchFilter": " AND ".join(
            f"tags.`{tag}` = '{value}'" for tag, value in {GROUP: view.group, **view.tags}.items()
        ),
        "orderByKey": f"tags.`{ORDER}`",
        "orderByAsc": True,
        "selectedColumns": [f"metrics.`{key}`" for key in view.columns],
        "runsHiddenMode": "SHOW_ALL",
        "isAccordionReordered": True,
        "compareRunSections": [
            {
                "uuid": name,
                "name": name,
                "display": bool(own),
                "isReordered": True,
                "columns": columns,
                "cardHeight": height,
            }
            for name, own, columns, height in (*sections, *folded)
        ],
        "compareRunCharts": [
            {"uuid": f"chart{k}", "deleted": False, "isGenerated": False} | chart
            for k, chart in enumerate(charts)
        ],
    }
