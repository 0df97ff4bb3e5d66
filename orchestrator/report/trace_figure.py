"""Draws the trace of a single trial like the paper's Figure 1, for `replay`, MLflow and `reproduce`."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator

from benchmarks.trials.trace import TITLES, Trace
from optimizer.arrays import Floats, Integers
from orchestrator.plan.cell import Cell
from orchestrator.plan.column import show
from orchestrator.report.palette import COLOURS
from orchestrator.report.style import PanelFigure, count_axis, literal, panels, power_of_ten, spans_decades

_MAX_LINES = 200
_KINDS = {"r": ("a real variable", COLOURS[0]), "d": ("a discrete variable", COLOURS[1])}


def trial_figure(cell: Cell, trial: int, trace: Trace) -> PanelFigure:
    """Draw the paper's four panels, and one for the success rate and for each own trace."""
    success_rate = trace.scalar("p_succ")
    further = ({} if np.isnan(success_rate).all() else {TITLES["p_succ"]: success_rate}) | trace.own
    columns = 3 if further else 2
    figure, axes = panels(
        [""] * (4 + len(further)),
        kinds_legend(cell.kinds),
        columns=columns,
        width=2.8 * columns,
        height=1.4,
        left=0.45,
        above=0.42,
    )
    draw_trace(figure, axes[:4], trace, cell.f_optimum, cell.kinds)
    for panel, (title, values) in zip(axes[4:], further.items(), strict=True):
        panel.set(title=literal(title, 45, 1), xlabel="evaluations", xlim=(0, max(trace.evaluations[-1], 1)))
        panel.set_prop_cycle(color=["#333333"])
        finite = values[np.isfinite(values)]
        is_wide = len(finite) > 0 and spans_decades(finite.min(), finite.max())
        _draw_lines(panel, trace.evaluations, values[:, np.newaxis], may_be_logarithmic=is_wide)
    settings = " ".join(f"{name}={show(value)}" for name, value in cell.settings.items())
    title = f"{cell.optimizer_label} {settings} on {cell.problem}, N = {cell.dim}, trial {trial}"
    figure.suptitle(literal(title, 100, 2), y=0.995, size=7)
    return figure


def kinds_legend(kinds: str) -> list[Line2D]:
    return [
        Line2D([], [], color=colour, label=label) for kind, (label, colour) in _KINDS.items() if kind in kinds
    ]


def draw_trace(
    figure: PanelFigure, axes: Sequence[Axes], trace: Trace, f_optimum: float | None, kinds: str
) -> None:
    """Draw the four panels, with a line for each variable in the colour of its kind.

    The numbers are recorded for panels that have a label.
    """
    colours = [_KINDS.get(kind, _KINDS["d"])[1] for kind in kinds]
    values = trace.scalar("f_mean")
    name = "f(m)"
    if np.isnan(values).all():
        values = trace.scalar("f_best")
        name = "best f"
    values = values - (f_optimum or 0)
    name = f"{name} − f*" if f_optimum else name
    if (violations := trace.scalar("violation"))[-1] > 0:
        values = violations
        name = "least violation (no feasible point)"
    contents = {
        name: values[:, np.newaxis],
        "step size σ": trace.scalar("sigma")[:, np.newaxis],
        "distance |mⱼ − xⱼ*|": trace.distance[:, :_MAX_LINES],
        "standard deviation σ Aⱼ √Cⱼⱼ": trace.std[:, :_MAX_LINES],
    }
    for panel, (title, lines) in zip(axes, contents.items(), strict=True):
        panel.set(title=title, xlabel="evaluations", xlim=(0, max(trace.evaluations[-1], 1)))
        panel.set_prop_cycle(color=colours if "ⱼ" in title else ["#333333"])
        _draw_lines(panel, trace.evaluations, lines)
        for j, values in enumerate(lines.T if panel.get_label() else ()):
            figure.record_points(panel, f"{title} [{j}]", trace.evaluations, values)


def _draw_lines(panel: Axes, evaluations: Integers, lines: Floats, may_be_logarithmic: bool = True) -> None:
    finite = lines[np.isfinite(lines)]
    width = 0.9 if lines.shape[1] == 1 else 0.45
    count_axis(panel.xaxis)
    if not len(finite):
        panel.set(yticks=[])
        panel.text(0.5, 0.5, "not known for this trial", ha="center", color="grey", transform=panel.transAxes)
    elif not may_be_logarithmic or finite.min() < 0 or (np.all(finite % 1 == 0) and finite.max() < 1000):
        panel.plot(evaluations, np.clip(lines, -1e300, 1e300), linewidth=width)
    else:
        # Exponents on a linear axis look the same as a log axis, at a third of its cost.
        with np.errstate(divide="ignore"):
            panel.plot(evaluations, np.log10(lines), linewidth=width)
        low, high = panel.get_ylim()
        if high - low < 3:
            panel.set_ylim(np.floor(low), np.ceil(high))
        panel.yaxis.set_major_locator(MaxNLocator(6, integer=True))
        panel.yaxis.set_major_formatter(FuncFormatter(power_of_ten))
