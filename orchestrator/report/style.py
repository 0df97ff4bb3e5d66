"""How every figure looks. Figures are made without pyplot, so no window or global figure is involved."""

import textwrap
import warnings
from typing import Any

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from orchestrator.report.palette import Look, Looks

mpl.rcParams.update(
    {
        "font.size": 9,
        "axes.titlesize": 9.5,
        "axes.spines.top": False,
        "axes.spines.right": False,
        "axes.grid": True,
        "axes.formatter.use_mathtext": True,
        "grid.color": "#e6e6e6",
        "grid.linewidth": 0.6,
        "legend.frameon": False,
        "lines.linewidth": 1.4,
        "lines.markersize": 4,
        "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    }
)
warnings.filterwarnings("ignore", message="Glyph .* missing from font")


def line_style(look: Look, markers: bool = False) -> dict[str, Any]:
    return {"color": look.colour, "linestyle": look.dashes} | ({"marker": look.marker} if markers else {})


def literal(text: str, width: int = 44) -> str:
    """A user's text, kept from being read as mathematics."""
    return textwrap.fill(text, width, max_lines=3, break_on_hyphens=False).replace("$", r"\$")


def panels(count: int, columns: int = 3, height: float = 2.6) -> tuple[Figure, list[Axes]]:
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(max(3.2 * columns, 5.2), max(height * rows, 3.2) + 0.4))
    figure.set_layout_engine("constrained", hspace=0.07, wspace=0.04)
    return figure, [figure.add_subplot(rows, columns, position + 1) for position in range(count)]


def legend_below(figure: Figure, looks: Looks, markers: bool = False) -> None:
    labels, handles = list(looks), [Line2D([], [], **line_style(look, markers)) for look in looks.values()]
    fitting = int(figure.get_figwidth() / (0.7 + 0.07 * min(max(map(len, labels)), 60)))
    columns = max(min(len(labels), fitting), 1)
    figure.set_figheight(figure.get_figheight() + 0.2 * (len(labels) // columns))
    figure.legend(
        handles, [literal(label, 60) for label in labels], loc="outside lower center", ncols=columns
    )


def plain_log_axis(axis: Axis) -> None:
    """Label a log axis with ordinary numbers, at as many round places as it has room for."""
    low, high = axis.get_view_interval()
    steps = (1,) if high > 60 * low else (1, 2, 5) if high > 5 * low else (1, 1.5, 2, 3, 5, 7)
    axis.set_major_locator(LogLocator(subs=steps) if high > 2.5 * low else MaxNLocator(5))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())
