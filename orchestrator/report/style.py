"""The common style of all figures: a grid of panels, as wide as a paper's column or page, that records its
numbers.

Figures are made without pyplot. Their margins are fixed and their ticks are plain text, since fitting margins
and typesetting exponents would take most of a report's time.
"""

import io
import math
import textwrap
import warnings
from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, MaxNLocator, NullLocator

from orchestrator.report.palette import SeriesStyle, Styles

STYLE: Any = {
    "font.size": 6.5,
    "axes.titlesize": 7,
    "axes.titlepad": 3,
    "axes.titley": 1.0,
    "axes.labelpad": 2,
    "axes.linewidth": 0.5,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.formatter.limits": (-4, 6),
    "grid.color": "#e6e6e6",
    "grid.linewidth": 0.4,
    "legend.frameon": False,
    "legend.handlelength": 2.6,
    "legend.columnspacing": 1,
    "legend.labelspacing": 0.3,
    "lines.linewidth": 0.9,
    "lines.markersize": 2.8,
    "lines.markeredgewidth": 0.6,
    "pdf.fonttype": 42,  # publishers refuse Type 3 fonts
    **{
        f"{axis}tick.major.{key}": size
        for axis in "xy"
        for key, size in (("size", 2), ("width", 0.5), ("pad", 1.5))
    },
}
COLUMN = 3.5  # inches, like all the lengths here
DPI = 200
LARGEST_DRAWN = 1e300  # Matplotlib overflows nearer to the largest float
# The width of a letter, the height of a line and the width of a handle, in a legend.
_LETTER = 0.053
_LINE = 0.118
_HANDLE = 0.4
_RIGHT = 0.1
_ABOVE = 0.3
_BELOW = 0.32
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")

warnings.filterwarnings("ignore", message="Glyph .* missing from font")


class PanelFigure(Figure):
    """A figure that keeps its `numbers` for a CSV file: the panel, series, x, y and band of each point that
    is drawn.
    """

    HEADER = ("panel", "series", "x", "y", "low", "high")

    def __init__(self, **keywords: Any) -> None:
        mpl.rcParams.update(STYLE)
        super().__init__(**keywords)
        self.numbers: list[tuple[Any, ...]] = []

    def record_points(
        self, panel: Axes, series: str, x: Any, y: Any, low: Any = math.nan, high: Any = math.nan
    ) -> None:
        columns = [values.ravel().tolist() for values in np.broadcast_arrays(x, y, low, high)]
        self.numbers += [(panel.get_label(), series, *row) for row in zip(*columns, strict=True)]

    def curve(
        self,
        panel: Axes,
        series: str,
        x: Any,
        y: Any,
        band: Any = (),
        shaded: bool = True,
        until: float = math.inf,
        **style: Any,
    ) -> None:
        """Draw a line with its band. Points past `until` are recorded, but are not drawn and do not stretch
        the axes.
        """
        self.record_points(panel, series, x, y, *band)
        count = np.searchsorted(x, until) + 1
        x = x[:count]
        drawn = [np.where(np.abs(values) < LARGEST_DRAWN, values, np.nan)[:count] for values in (y, *band)]
        if not np.isfinite(drawn[0]).any():
            style.pop("markevery", None)  # Matplotlib cannot space markers along nothing
        (line,) = panel.plot(x, drawn[0], label=literal(series, 60), **style)
        if len(band) and shaded:
            panel.fill_between(x, drawn[1], drawn[2], color=line.get_color(), alpha=0.16, linewidth=0)

    def savefig(self, *arguments: Any, **keywords: Any) -> None:
        with mpl.rc_context(STYLE):
            super().savefig(*arguments, **keywords)

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png", dpi=DPI)
        return image.getvalue()


def panels(
    titles: Sequence[str],
    legend: Sequence[Artist] = (),
    *,
    columns: int = 0,
    width: float = 0,
    height: float = 0,
    left: float = 0.5,
    gap: float = 0.5,
    above: float = 0,
    below: float = _BELOW,
    right: float = _RIGHT,
) -> tuple[PanelFigure, list[Axes]]:
    """Make a figure with a panel for each title. Up to eight fit one column, and no panel is left alone in
    its row.
    """
    count = len(titles)
    columns = min(columns or _default_columns(count), count)
    rows = -(-count // columns)
    width = width or COLUMN * max(columns / 2, 1)
    height = height or (2.0 if count == 1 else 1.15)
    longest = max((len(line) for handle in legend for line in str(handle.get_label()).split("\n")), default=0)
    across = max(min(len(legend), int((width + 0.09) / (_HANDLE + _LETTER * longest))), 1)
    lines = max((str(handle.get_label()).count("\n") + 1 for handle in legend), default=0)
    legend_height = _LINE * lines * -(-len(legend) // across) + 0.1 * bool(legend)
    inner = (width - left - right - gap * (columns - 1)) / columns
    wrapped = [literal(title, int((inner + 0.3) / 0.056), 2) for title in titles]
    above = above or (_ABOVE if any("\n" in title for title in wrapped) else _ABOVE - _LINE)
    whole = rows * (above + height + below) + legend_height
    figure = PanelFigure(figsize=(width, whole))
    for position, title in enumerate(titles):
        row, column = divmod(position, columns)
        x = left + column * (inner + gap)
        y = whole - (row + 1) * (above + height + below) + below
        panel = figure.add_axes((x / width, y / whole, inner / width, height / whole), label=title)
        panel.set_title(wrapped[position])
        panel.locator_params(nbins=4)
    if legend:
        figure.legend(
            legend,
            [str(handle.get_label()) for handle in legend],
            loc="lower center",
            ncols=across,
            borderaxespad=0.1,
        )
    return figure, list(figure.axes)


def _default_columns(count: int) -> int:
    if count in (1, 3):
        return 1
    if count <= 8 and count % 2 == 0:
        return 2
    return min((4, 3), key=lambda columns: -count % columns)


def line_style(series_style: SeriesStyle) -> dict[str, Any]:
    return {"color": series_style.colour, "linestyle": series_style.dashes, "marker": series_style.marker}


def legend_of(styles: Styles, **style: Any) -> list[Line2D]:
    return [
        Line2D([], [], label=literal(label, 56), **line_style(series_style) | style)
        for label, series_style in styles.items()
    ]


def literal(text: str, width: int = 44, lines: int = 3) -> str:
    """Wrap a user's text, and keep Matplotlib from reading it as mathematics."""
    whole = text.replace("N = ", "N\0=\0")  # so that no line ends inside it
    wrapped = textwrap.fill(whole, width, max_lines=lines, break_on_hyphens=False, placeholder="…")
    return wrapped.replace("\0", " ").replace("$", r"\$")


def log_axis(panel: Axes, name: str) -> None:
    """Make the axis "x" or "y" logarithmic, once its data are drawn."""
    getattr(panel, f"set_{name}scale")("log")
    label_logarithmically(getattr(panel, f"{name}axis"))


def label_logarithmically(axis: Axis) -> None:
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high) - math.log10(low)
    is_across = axis.axis_name == "x"  # type: ignore[attr-defined]
    if decades > 1.8:
        stride = math.ceil(decades / 5.5)
        powers = np.arange(math.ceil(math.log10(low) / stride), math.log10(high) / stride) * stride
        axis.set_major_locator(FixedLocator((10.0**powers).tolist()))
    else:
        axis.set_major_locator(
            LogLocator(subs=(1, 2, 5)) if decades > 0.7 else MaxNLocator(5 - is_across, steps=[1, 2, 5, 10])
        )
    is_plain = low >= 1e-3 and high < 1e12
    axis.set_major_formatter(FuncFormatter(_abridged if is_plain else lambda value, _: with_exponent(value)))
    axis.set_minor_locator(NullLocator())


def _abridged(value: float, _: int | None) -> str:
    unit, size = next(((u, s) for u, s in (("G", 1e9), ("M", 1e6), ("k", 1e3)) if value >= s), ("", 1))
    return f"{value / size:g}{unit}"


def with_exponent(value: float) -> str:
    factor, _, exponent = f"{value:.2e}".partition("e")
    factor = factor.rstrip("0").rstrip(".")
    return ("" if factor == "1" else f"{factor}·") + power_of_ten(int(exponent))


def power_of_ten(exponent: float, _: int | None = None) -> str:
    return "10" + str(round(exponent)).translate(_RAISED)


def count_axis(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10], integer=True))
    axis.set_major_formatter(FuncFormatter(_abridged))


def spans_decades(least: float, greatest: float) -> bool:
    """Return whether an unknown quantity with this range needs a log axis. A count from zero does not."""
    return 0 < 1000 * least < greatest


def is_wide_and_positive(axes: Sequence[Axes]) -> bool:
    """Return whether these panels need a log axis for y. They all get one, or none does."""
    limits = [panel.dataLim for panel in axes if np.isfinite(panel.dataLim.y1)]
    return all(box.y0 >= 0 and box.y1 > 0 for box in limits) and any(
        box.minposy < box.y1 / 10 for box in limits
    )
