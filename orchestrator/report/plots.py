"""Plots a measure of each configuration against the dimension, for `report` and `reproduce`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes

from optimizer.arrays import Floats
from orchestrator.analysis.samples import Sample
from orchestrator.grouping import quartiles
from orchestrator.report.palette import Styles
from orchestrator.report.style import (
    PanelFigure,
    is_wide_and_positive,
    legend_of,
    line_style,
    log_axis,
    panels,
)

MAX_WITH_RATES = 5  # lines; the numbers of more would overlap
MAX_WITH_BANDS = 10


class Measure(NamedTuple):
    label: str
    of: Callable[[Sample], Sequence[float] | Floats]  # the band's low end, the value and the high end
    is_cost: bool = True


COST = Measure("evaluations", lambda s: s.cost_quartiles)
COST_OVER_RATE = Measure(
    "evaluations / success rate", lambda s: s.cost_quartiles / max(s.success_rate, 1e-300)
)
ERT = Measure("ERT", lambda s: (s.ert_interval[0], s.ert, s.ert_interval[1]))
SUCCESS_RATE = Measure("success rate", lambda s: (s.success_rate,) * 3, is_cost=False)
BEST_VALUE = Measure("best value", lambda s: quartiles(s.gap), is_cost=False)


def scaling(samples: list[Sample], measure: Measure, styles: Styles, **layout: Any) -> PanelFigure:
    """Draw a panel for each problem. For a cost, a marker is open where some trials missed their target."""
    problems = list(dict.fromkeys(sample.problem for sample in samples))
    figure, axes = panels(problems, legend_of(styles), **layout)
    for panel, problem in zip(axes, problems, strict=True):
        here = sorted((sample for sample in samples if sample.problem == problem), key=lambda s: s.dim)
        for position, configuration in enumerate(styles):
            if line := [sample for sample in here if sample.configuration == configuration]:
                _draw_against_dim(figure, panel, line, measure, styles, position)
        dims = sorted({sample.dim for sample in here})
        panel.set(xlabel="dimension N", ylabel=measure.label, xmargin=0.08, ymargin=0.1)
        if len(dims) <= 6:
            panel.set_xticks(dims)
        if measure is SUCCESS_RATE:
            panel.set_ylim(-0.08, 1.08)
    if measure.is_cost or (measure is BEST_VALUE and is_wide_and_positive(axes)):
        for panel in axes:
            panel.set_ylim(None if panel.dataLim.y1 > 0 else (1, 10), auto=bool(panel.dataLim.y1 > 0))
            log_axis(panel, "y")
    return figure


def _draw_against_dim(
    figure: PanelFigure, panel: Axes, line: list[Sample], measure: Measure, styles: Styles, position: int
) -> None:
    configuration = line[0].configuration
    dims = [sample.dim for sample in line]
    low, middle, high = np.array([measure.of(sample) for sample in line], float).T
    style = line_style(styles[configuration])
    if measure is SUCCESS_RATE:
        # Many lines lie on 1. Each is drawn smaller than the one under it.
        style |= {"markersize": 2.2 + 1.6 * (len(styles) - 1 - position), "markerfacecolor": "none"}
    figure.curve(panel, configuration, dims, middle, (low, high), len(styles) <= MAX_WITH_BANDS, **style)
    for sample, value in zip(line, middle, strict=True):
        if measure.is_cost and 0 < sample.success_rate < 1:
            panel.plot(sample.dim, value, **style, markerfacecolor="white", markersize=3.4, zorder=3)
            if len(styles) <= MAX_WITH_RATES:
                place: Any = {"xytext": (0, 4 if position % 2 else -8), "textcoords": "offset points"}
                rate = f"{min(sample.success_rate, 0.99):.2f}"
                panel.annotate(
                    rate, (sample.dim, value), size=5.5, ha="center", color=style["color"], **place
                )
