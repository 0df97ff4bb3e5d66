"""Draws the trace of one trial, like Figure 1 of Watanabe et al. (2023).

The figure serves the commands `replay` and `reproduce`, and a trial's run in MLflow. In its titles m is the
mean of the search, σ the step size, C the covariance matrix and A the margin's diagonal scaling.
"""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from benchmarks.trials.trace import TITLES, Trace
from optimizer.arrays import Integers, Matrix
from orchestrator.plan.cell import Cell
from orchestrator.plan.column import show
from orchestrator.report.palette import COLOURS
from orchestrator.report.style import (
    LARGEST_DRAWN,
    PanelFigure,
    count_axis,
    literal,
    panels,
    power_of_ten,
    spans_decades,
)

_MAX_VARIABLES_DRAWN = 200
_OPTIMUM_PRECISION = 1e-7  # relative; a best known value may be rounded to this
_LINEAR_AXIS_BELOW = 1000  # integers below this are probably counts, which suit a linear axis
_FEW_DECADES = 3  # an axis that spans fewer is widened to whole decades, so that it has ticks
_INK = "#333333"
_KINDS = {"r": ("a real variable", COLOURS[0]), "d": ("a discrete variable", COLOURS[1])}


def trial_figure(cell: Cell, trial: int, trace: Trace) -> PanelFigure:
    """Draw the four standard panels, and one each for the success rate and for the optimizer's custom traces."""
    success_rate = trace.scalar("p_succ")
    extra_series = dict(trace.own)
    if not np.isnan(success_rate).all():
        extra_series = {TITLES["p_succ"]: success_rate} | extra_series
    columns = 3 if extra_series else 2
    figure, axes = panels(
        [""] * (4 + len(extra_series)),
        kinds_legend(cell.kinds),
        columns=columns,
        width=2.8 * columns,
        height=1.4,
        left=0.45,
        above=0.42,
    )
    draw_trace(figure, axes[:4], trace, cell.f_optimum, cell.kinds)
    for panel, (title, values) in zip(axes[4:], extra_series.items(), strict=True):
        panel.set(
            title=literal(title, width=45, lines=1),
            xlabel="evaluations",
            xlim=(0, max(trace.evaluations[-1], 1)),
        )
        panel.set_prop_cycle(color=[_INK])
        finite = values[np.isfinite(values)]
        is_wide = len(finite) > 0 and spans_decades(finite.min(), finite.max())
        _draw_lines(panel, trace.evaluations, values[:, np.newaxis], may_be_logarithmic=is_wide)
    settings = " ".join(f"{name}={show(value)}" for name, value in cell.settings.items())
    title = f"{cell.optimizer_label} {settings} on {cell.problem}, N = {cell.dim}, trial {trial}"
    figure.suptitle(literal(title, width=100, lines=2), y=0.995, size=7)
    return figure


def kinds_legend(kinds: str) -> list[Line2D]:
    return [
        Line2D([], [], color=colour, label=label) for kind, (label, colour) in _KINDS.items() if kind in kinds
    ]


def draw_trace(
    figure: PanelFigure, axes: Sequence[Axes], trace: Trace, f_optimum: float | None, kinds: str
) -> None:
    """Draw the four standard panels: the value, σ, and each variable's distance and standard deviation.

    If no point was feasible, the first panel shows the violation instead. `kinds` has the letter r or d for
    each real or discrete variable, which sets its line's colour. If a panel was given a name with
    `set_label`, its lines are also recorded for the figure's CSV file.
    """
    colours = [_KINDS.get(kind, _KINDS["d"])[1] for kind in kinds]
    values = trace.scalar("f_mean")
    name = "f(m)"
    if np.isnan(values).all():
        values = trace.scalar("f_best")
        name = "best f"
    if f_optimum:  # if it is zero, the gap is the value itself
        name = f"{name} − f*"
        values = values - f_optimum
        # One gap that is negative by a rounding error would cost the panel its log axis.
        values[(values < 0) & (values > -_OPTIMUM_PRECISION * abs(f_optimum))] = 0.0
    if (violations := trace.scalar("violation"))[-1] > 0:
        values = violations
        name = "least violation (no feasible point)"
    contents = [
        (name, values[:, np.newaxis], [_INK]),
        ("step size σ", trace.scalar("sigma")[:, np.newaxis], [_INK]),
        ("distance |mⱼ − xⱼ*|", trace.distance[:, :_MAX_VARIABLES_DRAWN], colours),
        ("standard deviation σ Aⱼ √Cⱼⱼ", trace.std[:, :_MAX_VARIABLES_DRAWN], colours),
    ]
    for panel, (title, lines, line_colours) in zip(axes, contents, strict=True):
        panel.set(title=title, xlabel="evaluations", xlim=(0, max(trace.evaluations[-1], 1)))
        panel.set_prop_cycle(color=line_colours)
        _draw_lines(panel, trace.evaluations, lines)
        if panel.get_label():
            for j, line in enumerate(lines.T):
                figure.record_points(panel, f"{title} [{j}]", trace.evaluations, line)


def _draw_lines(panel: Axes, evaluations: Integers, lines: Matrix, may_be_logarithmic: bool = True) -> None:
    finite = lines[np.isfinite(lines)]
    width = 0.9 if lines.shape[1] == 1 else 0.45
    count_axis(panel.xaxis)
    if not len(finite):
        panel.set(yticks=[])
        panel.text(0.5, 0.5, "not known for this trial", ha="center", color="grey", transform=panel.transAxes)
    elif (
        not may_be_logarithmic
        or finite.min() < 0
        or (np.all(finite % 1 == 0) and finite.max() < _LINEAR_AXIS_BELOW)
    ):
        panel.plot(evaluations, np.clip(lines, -LARGEST_DRAWN, LARGEST_DRAWN), linewidth=width)
    else:
        # log10 on a linear axis looks like a log axis, and is drawn three times as fast. Zeros are left out.
        with np.errstate(divide="ignore"):
            panel.plot(evaluations, np.log10(lines), linewidth=width)
        low, high = panel.get_ylim()
        if high - low < _FEW_DECADES:
            panel.set_ylim(np.floor(low), np.ceil(high))
        panel.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        panel.yaxis.set_major_formatter(FuncFormatter(power_of_ten))
