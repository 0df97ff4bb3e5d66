"""A report's figures against the evaluations: convergence, the optimizers' traces and run-time distributions."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D

from benchmarks.trials.trace import TITLES
from orchestrator.analysis.curves import Curves
from orchestrator.analysis.ecdf import targets_reached
from orchestrator.analysis.samples import Sample, by_problem_and_dim
from orchestrator.report.palette import Styles
from orchestrator.report.plots import MAX_WITH_BANDS
from orchestrator.report.style import (
    PanelFigure,
    count_axis,
    is_wide_and_positive,
    legend_of,
    line_style,
    log_axis,
    panels,
    spans_decades,
)
from orchestrator.report.text import group_name

Traced = dict[str, Curves]  # by cell id

_STALLED = 4  # a curve counts as stalled beyond so many times the typical length


def convergence(samples: list[Sample], traced: Traced, styles: Styles) -> PanelFigure:
    """Draw the best value so far, with a panel for each problem. The optimum must be known for all samples or
    for none.
    """
    groups = by_problem_and_dim(samples)
    is_gap = samples[0].cells[0].cell.f_optimum is not None
    figure, axes = panels(list(map(group_name, groups)), _legend(styles))
    for panel, group in zip(axes, groups.values(), strict=True):
        _draw_quartiles(figure, panel, group, traced, styles, "f_best")
        panel.set_ylabel("best f − f*" if is_gap else "best value")
    _scale_values(axes)
    return figure


def state_traces(group: list[Sample], traced: Traced, styles: Styles) -> PanelFigure | None:
    """Draw the traces on one problem and dimension, or return None if its optimizers report no state."""
    known = {sample.configuration: _known_traces(traced[sample.cells[0].cell.id]) for sample in group}
    group = [sample for sample in group if known[sample.configuration]]
    every = dict.fromkeys(name for names in known.values() for name in names)
    names = [*(name for name in TITLES if name in every), *(name for name in every if name not in TITLES)]
    if not names:
        return None
    titles = TITLES | ({} if group[0].cells[0].cell.f_optimum is None else {"f_mean": "f(m) − f*"})
    shown = {sample.configuration for sample in group}
    styles = {
        configuration: series_style
        for configuration, series_style in styles.items()
        if configuration in shown
    }
    columns = 2 if 4 <= len(names) <= 8 else 0  # so that it fits one column of a paper
    headings = [titles.get(name, name) for name in names]
    figure, axes = panels(headings, _legend(styles), columns=columns, left=0.4, gap=0.42)
    for panel, name in zip(axes, names, strict=True):
        _draw_quartiles(figure, panel, group, traced, styles, name)
        if name == "f_mean":
            _scale_values([panel])
        elif name != "p_succ" and (
            panel.dataLim.y1 > 0 if name in TITLES else spans_decades(*panel.dataLim.intervaly)
        ):
            log_axis(panel, "y")
    return figure


def _known_traces(curves: Curves) -> list[str]:
    return [
        name for name, values in curves.quartiles.items() if name != "f_best" and np.isfinite(values).any()
    ]


def shown_length(group: list[Sample], traced: Traced) -> tuple[int, bool]:
    """Return where an axis ends so that a stalled configuration squashes no other, and whether a curve runs
    past that.
    """
    lengths = [int(traced[sample.cells[0].cell.id].evaluations[-1]) for sample in group]
    solving = [length for length, sample in zip(lengths, group, strict=True) if sample.success_rate > 0.75]
    end = max(
        length for length in lengths if length <= _STALLED * statistics.median_low(solving or [max(lengths)])
    )
    return end, end < max(lengths)


def _draw_quartiles(
    figure: PanelFigure, panel: Axes, group: list[Sample], traced: Traced, styles: Styles, name: str
) -> None:
    end = shown_length(group, traced)[0]
    has_bands = len(group) <= MAX_WITH_BANDS
    for position, sample in enumerate(group):
        cell = sample.cells[0].cell
        curves = traced[cell.id]
        if (values := curves.quartiles.get(name)) is None:
            continue
        if name in ("f_best", "f_mean") and cell.f_optimum is not None:
            values = np.maximum(values - cell.f_optimum, max(cell.target or 0, 1e-16))
        style = _marked(styles, sample.configuration, position, len(group))
        figure.curve(
            panel, sample.configuration, curves.evaluations, values[1], values[::2], has_bands, end, **style
        )
    panel.set(xlabel="evaluations", xlim=(0, max(end, 1)))
    count_axis(panel.xaxis)


def _marked(styles: Styles, configuration: str, position: int, count: int) -> dict[str, Any]:
    """Return a line's style with a few markers, which tell lines apart in grey."""
    return (
        line_style(styles[configuration])
        | {"markevery": (0.05 + 0.4 * position / count, 0.4)}
        | _if_crowded(styles)
    )


def _legend(styles: Styles) -> list[Line2D]:
    return legend_of(styles, **_if_crowded(styles))


def _if_crowded(styles: Styles) -> dict[str, Any]:
    return {"marker": ""} if len(styles) > MAX_WITH_BANDS else {}


def _scale_values(axes: Sequence[Axes]) -> None:
    drawn = [panel for panel in axes if any(np.isfinite(line.get_ydata()).any() for line in panel.lines)]
    for panel in set(axes) - set(drawn):
        panel.set(yticks=[])
        panel.text(0.5, 0.5, "no finite value", ha="center", color="grey", transform=panel.transAxes)
    if is_wide_and_positive(drawn):
        for panel in drawn:
            log_axis(panel, "y")
        return
    for panel in drawn:
        # The first values may dwarf all that follows.
        lines = (np.asarray(line.get_xydata()) for line in panel.lines)
        later = np.concatenate([xy[xy[:, 0] >= min(panel.get_xlim()[1] / 20, xy[-1, 0]), 1] for xy in lines])
        later = later[np.isfinite(later)]
        bottom = panel.dataLim.y0
        if len(later) and later.max() > bottom:
            panel.set_ylim(bottom - 0.05 * (later.max() - bottom), later.max() + 0.2 * (later.max() - bottom))


def trials_solved(samples: list[Sample], styles: Styles) -> PanelFigure:
    groups = by_problem_and_dim(samples)
    figure, axes = panels(list(map(group_name, groups)), _legend(styles))
    for panel, group in zip(axes, groups.values(), strict=True):
        first = max(min(s.evaluations.min() for s in group), 1)
        last = max(s.evaluations.max(initial=1) for s in group)
        for position, sample in enumerate(group):
            steps = np.geomspace(0.8 * min(first, sample.budget), min(1.2 * last, sample.budget), 150).round()
            solved = np.searchsorted(np.sort(sample.evaluations[sample.success]), steps, "right") / len(
                sample.success
            )
            figure.curve(
                panel,
                sample.configuration,
                steps,
                solved,
                **_marked(styles, sample.configuration, position, len(group)),
            )
        _as_distribution(panel, "evaluations", "trials solved")
    return figure


def targets_against_budget(samples: list[Sample], styles: Styles) -> PanelFigure:
    """Draw the share of targets reached over all problems, with a panel for each dimension."""
    dims = sorted({sample.dim for sample in samples})
    figure, axes = panels([f"N = {dim}" for dim in dims], _legend(styles))
    for panel, dim in zip(axes, dims, strict=True):
        longest = max(sample.evaluations.max(initial=1) for sample in samples if sample.dim == dim)
        for position, configuration in enumerate(styles):
            line = [
                sample for sample in samples if (sample.dim, sample.configuration) == (dim, configuration)
            ]
            budgets = np.geomspace(1, min([1.5 * longest, *(sample.budget for sample in line)]), 150).round()
            if (shares := targets_reached(line, budgets)) is not None:
                figure.curve(
                    panel,
                    configuration,
                    budgets / dim,
                    shares,
                    **_marked(styles, configuration, position, len(styles)),
                )
        _as_distribution(panel, "evaluations / N", "targets reached")
    return figure


def _as_distribution(panel: Axes, x: str, y: str) -> None:
    panel.set(xlabel=x, ylabel=y, ylim=(-0.03, 1.03), yticks=[0, 0.25, 0.5, 0.75, 1], xmargin=0)
    log_axis(panel, "x")
