"""The figure that a report opens with: a row for each configuration, with the best on top.

It shows the ERT and the success rate or, if no trial succeeded, the best values.
"""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from optimizer.arrays import Floats
from orchestrator.analysis.comparison import success_rate
from orchestrator.analysis.judgement import Judgement
from orchestrator.analysis.samples import Sample
from orchestrator.grouping import quartiles
from orchestrator.report.page import Picture
from orchestrator.report.palette import COLOURS, MARKERS
from orchestrator.report.style import COLUMN, PanelFigure, literal, log_axis, panels
from orchestrator.report.text import group_name

Groups = dict[tuple[str, int], list[Sample]]

MAX_ROWS = 48
_MAX_APART = 4  # up to so many problems and dimensions get their own colours and intervals


def answer_figure(judgement: Judgement) -> Picture:
    configurations = [standing.configuration for standing in judgement.standings[:MAX_ROWS]]
    targeted = {key: group for key, group in judgement.groups.items() if group[0].has_target}
    solved = any(group[0].success.any() for group in targeted.values())
    if solved:
        figure = _costs(configurations, targeted)
        covered = targeted
        apart = len(targeted) <= _MAX_APART
        caption = (
            "Left: the ERT relative to the best on that problem" if len(targeted) > 1 else "Left: the ERT"
        )
        if not all(sample.success.any() for group in targeted.values() for sample in group):
            caption += ", where there is a success"
        caption += ". Right: the success rate. " + (
            "Lines are 95% intervals."
            if apart
            else "Dots are problems and dimensions; bars are their means, geometric on the left."
        )
    else:
        covered = dict(list(judgement.groups.items())[:3])
        figure = _values(configurations, covered)
        caption = "The best value, minus any known optimum: median and quartiles."
    if len(covered) < len(judgement.groups):
        caption += f" It covers {len(covered)} of the {len(judgement.groups)} problems and dimensions"
        caption += ", those with a target." if solved else "; --only picks others."
    if len(configurations) < judgement.field_size:
        caption += f" These are the first {len(configurations)} of {judgement.field_size:,} configurations."
    return Picture("answer", figure, caption)


def _costs(configurations: list[str], targeted: Groups) -> PanelFigure:
    several = len(targeted) > 1
    apart = len(targeted) <= _MAX_APART
    legend = [
        Line2D([], [], label=literal(group_name(key), 50), color=COLOURS[k], marker=MARKERS[k], linestyle="")
        for k, key in enumerate(targeted if several and apart else ())
    ]
    titles = ["ERT / best ERT" if several else "ERT", "success rate"]
    figure, (costs, rates) = _rows(configurations, titles, legend, len(targeted) if apart else 1)

    def cost(sample: Sample) -> Sequence[float]:
        least = targeted[sample.problem, sample.dim][0].ert if several else 1
        return [
            value / least if sample.success.any() else np.nan for value in (sample.ert, *sample.ert_interval)
        ]

    _draw(figure, costs, configurations, targeted, cost, lambda values: np.exp(np.log(values).mean()))
    _draw(figure, rates, configurations, targeted, success_rate, np.mean)
    log_axis(costs, "x")
    rates.set(xlim=(-0.06, 1.06), xticks=[0, 0.5, 1])
    return figure


def _values(configurations: list[str], groups: Groups) -> PanelFigure:
    figure, axes = _rows(configurations, list(map(group_name, groups)), [], 1)
    for panel, (key, group) in zip(axes, groups.items(), strict=True):
        _draw(
            figure,
            panel,
            configurations,
            {key: group},
            lambda sample: quartiles(sample.gap)[[1, 0, 2]],
            np.mean,
        )
        panel.set_xlabel("best value" if group[0].cells[0].cell.f_optimum is None else "best f − f*")
        panel.locator_params(axis="x", nbins=3)
    if all(0 < panel.dataLim.x0 < panel.dataLim.x1 / 10 for panel in axes):
        for panel in axes:
            log_axis(panel, "x")
    return figure


def _rows(
    configurations: list[str], titles: list[str], legend: list[Line2D], marks: int
) -> tuple[PanelFigure, list[Axes]]:
    labels = [literal(configuration, 36, 2) for configuration in configurations]
    left = 0.15 + 0.056 * max(len(line) for label in labels for line in label.split("\n"))
    row = max(0.07 + 0.05 * marks, 0.22 * any("\n" in label for label in labels))
    width = max(COLUMN, left + 1.15 * len(titles))
    height = max(row * len(configurations), 0.5)
    figure, axes = panels(
        titles, legend, columns=len(titles), width=width, height=height, left=left, gap=0.2, right=0.2
    )
    for panel in axes:
        panel.set(ylim=(len(configurations) - 0.5, -0.5), yticks=[])
        panel.hlines(
            np.arange(len(configurations) - 1) + 0.5,
            0,
            1,
            "#e6e6e6",
            linewidth=0.4,
            transform=panel.get_yaxis_transform(),
        )
    axes[0].set_yticks(range(len(configurations)), labels)
    axes[0].tick_params(axis="y", length=0)
    axes[0].grid(visible=False, axis="y")
    return figure, axes


def _draw(
    figure: PanelFigure,
    panel: Axes,
    configurations: list[str],
    groups: Groups,
    measure: Callable[[Sample], Sequence[float] | Floats],  # the value and its interval's ends
    mean: Callable[[Floats], float],
) -> None:
    """Draw one measure into a panel. In the figure's `numbers`, x is the configuration."""
    table = np.full((len(groups), len(configurations), 3), np.nan)
    for values, (key, group) in zip(table, groups.items(), strict=True):
        for sample in (sample for sample in group if sample.configuration in configurations):
            values[configurations.index(sample.configuration)] = measure(sample)
        figure.record_points(panel, group_name(key), configurations, *values.T)
    rows = np.arange(len(configurations))
    known = np.isfinite(table)
    if len(groups) > _MAX_APART:
        spread = rows + np.linspace(-0.3, 0.3, len(groups))[:, np.newaxis]
        panel.plot(table[..., 0].ravel(), spread.ravel(), ".", color=COLOURS[0], alpha=0.5, markeredgewidth=0)
        means = [
            mean(values[have]) if have.any() else np.nan
            for values, have in zip(table[..., 0].T, known[..., 0].T, strict=True)
        ]
        panel.plot(means, rows, "|", color="black", markersize=7, markeredgewidth=1.2)
        figure.record_points(panel, "mean", configurations, means)
        return
    # An interval without an upper end runs to the panel's edge.
    table = np.where(np.isposinf(table), 1.5 * table[known].max(initial=0), table)
    for k, (value, low, high) in enumerate(table.swapaxes(1, 2)):
        places = rows + 0.8 * ((k + 0.5) / len(groups) - 0.5)
        panel.hlines(places, low, high, COLOURS[k], linewidth=0.7)
        panel.plot(np.where(known[k, :, 0], value, np.nan), places, MARKERS[k], color=COLOURS[k])
