"""Draws a sensitivity analysis (`analysis.sensitivity`) as figures, and arranges them as a section of a page."""

import itertools
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from optimizer.arrays import Floats
from orchestrator.analysis.sensitivity import Sensitivity
from orchestrator.analysis.sensitivity.design import Design, Factor
from orchestrator.analysis.sensitivity.shares import Shares
from orchestrator.analysis.sensitivity.tuning import Curve, heat_map, map_bins, response_curve
from orchestrator.plan.column import show
from orchestrator.report import sensitivity_text as text
from orchestrator.report.page import PageItem, Picture, Section
from orchestrator.report.palette import COLOURS, MARKERS
from orchestrator.report.style import PanelFigure, label_logarithmically, literal, log_axis, panels

MAX_MAPS = 6
MAX_PANELS = 24
_MAX_ANNOTATED_CELLS = 64  # a heat map with more has no room for numbers


def sensitivity_section(findings: Sensitivity) -> Section:
    design = findings.design
    shares = findings.shares
    blocks: list[PageItem] = [" ".join(text.summary(findings))]
    if design is None or findings.choice is None:
        return Section("Sensitivity", blocks)
    blocks += [text.factor_table(findings), " ".join(text.verdict(findings.choice))]
    ranked = [design.factors[i] for i in np.argsort(-shares.total[:, 0])] if shares else design.factors
    if shares and len(ranked) > 1:
        blocks.append(
            Picture("shares", _shares_figure(design, shares), "Shares of variance, with 95% intervals.")
        )
    relative = ", over that of an average setting" if design.is_cost else ""
    caption = (
        f"The response to each option{relative}, averaged over the other options, with its 95% interval. "
        "A dotted line marks the default, if it is near."
    )
    blocks.append(Picture("response-curves", _curves_figure(design, findings.curves), caption))
    if len(ranked) > 1:
        caption = "The response to pairs of the factors that matter most."
        if design.is_cost:
            caption += " Numbers are success rates."
        blocks.append(Picture("heat-maps", _maps_figure(design, ranked), caption))
    if findings.choice_by_block:
        caption = f"The response to {ranked[0].name} on each problem and dimension."
        blocks += [
            Picture("response-by-problem", _by_problem_figure(design, ranked[0]), caption),
            text.block_table(findings),
        ]
    return Section("Sensitivity", blocks)


def _response_label(design: Design) -> str:
    if design.is_cost:
        return "relative evaluations"
    return "best value" if len(design.blocks) == 1 else "best value, standardised"


def _shares_figure(design: Design, shares: Shares) -> PanelFigure:
    order = np.argsort(shares.total[:, 0])
    names = [design.factors[i].name for i in order]
    kinds = (
        ("first order", shares.first_order[order], COLOURS[0]),
        ("total", shares.total[order], COLOURS[4]),
    )
    legend = [Patch(color=colour, label=label) for label, _, colour in kinds]
    left = 0.15 + 0.056 * min(max(map(len, names)), 24)
    figure, (panel,) = panels([""], legend, height=0.1 + 0.25 * len(names), left=left)
    for offset, (label, indices, colour) in zip((0.2, -0.2), kinds, strict=True):
        reach = np.abs(indices[:, 1:] - indices[:, :1]).T
        places = np.arange(len(order)) + offset
        panel.barh(places, indices[:, 0], 0.38, xerr=reach, color=colour, error_kw={"linewidth": 0.7})
        figure.record_points(panel, label, names, *indices.T)
    panel.set_yticks(range(len(order)), [literal(name, 24) for name in names])
    panel.set(xlabel="share of the variance between settings", xlim=(0, None))
    return figure


def _draw_curve(
    figure: PanelFigure, panel: Axes, design: Design, curve: Curve, series: str, **style: Any
) -> Floats:
    """Draw one response curve, and return where its points lie along the axis."""
    factor = curve.factor
    middle, low, high = np.array([text.in_users_units(design, point) for point in curve.points]).T
    if factor.positions is None:
        places = np.arange(len(curve.bins), dtype=float)
        panel.errorbar(places, middle, [middle - low, high - middle], linestyle="", capsize=2, **style)
        labels = [text.span(factor, levels) for levels in curve.bins]
        figure.record_points(panel, series, labels, middle, low, high)
        slanted: Any = (
            {"rotation": 25, "ha": "right", "rotation_mode": "anchor"} if len("".join(labels)) > 18 else {}
        )
        panel.set_xticks(places, [literal(label, 16, 1) for label in labels], **slanted)
        panel.set_xlim(-0.5, len(places) - 0.5)
    else:
        places = np.array([np.median(factor.positions[levels]) for levels in curve.bins])
        figure.curve(panel, series, places, middle, (low, high), **style)
        if places[0] > 0 and np.median(places) < 0.35 * (places[0] + places[-1]):
            log_axis(panel, "x")
        if (
            isinstance(factor.default, float)
            and 2 * places[0] - places[-1] <= factor.default <= 2 * places[-1]
        ):
            panel.axvline(factor.default, color="grey", linestyle=":", linewidth=0.7)
    return places


def _axis_name(factor: Factor) -> str:
    return factor.name + (f" = x{factor.unit}" if factor.unit else "")


def _room_below(factors: list[Factor]) -> float:
    return 0.55 if any(factor.positions is None for factor in factors) else 0.32


def _curves_figure(design: Design, curves: tuple[Curve, ...]) -> PanelFigure:
    rates: Any = {"color": COLOURS[1], "marker": "s", "linestyle": "--", "markerfacecolor": "none"}
    legend = [Line2D([], [], color=COLOURS[0], marker="o", label=f"{_response_label(design)} (left)")]
    if design.is_cost:
        legend.append(Line2D([], [], label="success rate (right)", **rates))
    titles = [_axis_name(curve.factor) for curve in curves]
    figure, axes = panels(
        titles, legend, left=0.42, gap=0.65, right=0.3, below=_room_below(design.factors) - 0.1
    )
    for panel, curve in zip(axes, curves, strict=True):
        places = _draw_curve(
            figure, panel, design, curve, _response_label(design), color=COLOURS[0], marker="o"
        )
        if design.is_cost:
            right = panel.twinx()
            right.set(label=panel.get_label(), ylim=(0, 1.05), yticks=[0, 0.5, 1])
            figure.curve(right, "success rate", places, curve.success_rate, **rates)
            right.grid(visible=False)
            right.tick_params(colors=COLOURS[1])
    bottoms, tops = zip(*(panel.get_ylim() for panel in axes), strict=True)
    for panel in axes:
        panel.set_ylim(min(bottoms), max(tops))  # one scale, so that a flat curve looks flat
    return figure


def _maps_figure(design: Design, ranked: list[Factor]) -> PanelFigure:
    pairs = list(itertools.combinations(ranked[:4], 2))[:MAX_MAPS]
    titles = [f"{rows.name} and {columns.name}" for rows, columns in pairs]
    figure, axes = panels(
        titles,
        columns=min(len(pairs), 3),
        width=1.5 + 2 * min(len(pairs), 3),
        height=1.5,
        left=0.75,
        gap=0.8,
        below=0.55,
        right=0.8,
    )
    maps = [heat_map(design, *pair) for pair in pairs]
    responses = [10**response if design.is_cost else response for response, _ in maps]
    norm = (LogNorm if design.is_cost else Normalize)(
        min(map(np.nanmin, responses)), max(map(np.nanmax, responses))
    )
    for panel, (rows, columns), response, (_, rates) in zip(axes, pairs, responses, maps, strict=True):
        image = panel.imshow(response, "viridis_r", norm, origin="lower", aspect="auto")
        for axis, factor in ((panel.yaxis, rows), (panel.xaxis, columns)):
            middles = [factor.levels[levels[len(levels) // 2]] for levels in map_bins(factor)]
            axis.set_ticks(range(len(middles)), [literal(show(level, 4), 10, 1) for level in middles])
            axis.set_label_text(literal(factor.name))
        names = [[text.span(f, levels) for levels in map_bins(f)] for f in (rows, columns)]
        for name, values, solved in zip(names[0], response, rates, strict=True):
            figure.record_points(panel, f"{rows.name}={name}", names[1], values)
            if design.is_cost:
                figure.record_points(panel, f"{rows.name}={name}: success rate", names[1], solved)
        panel.tick_params(axis="x", labelrotation=30)
        panel.grid(visible=False)
        if design.is_cost and rates.size <= _MAX_ANNOTATED_CELLS:
            for i, j in np.argwhere(np.isfinite(rates)):
                colour = "white" if norm(response[i, j]) > 0.45 else "black"
                panel.text(j, i, f"{rates[i, j]:.2f}", ha="center", va="center", size=5.5, color=colour)
    place = axes[-1].get_position()
    strip = figure.add_axes(
        (1 - 0.7 / figure.get_figwidth(), place.y0, 0.08 / figure.get_figwidth(), place.height)
    )
    figure.colorbar(image, strip, label=_response_label(design))
    if design.is_cost:
        label_logarithmically(strip.yaxis)
    return figure


def _by_problem_figure(design: Design, factor: Factor) -> PanelFigure:
    problems = list(dict.fromkeys(problem for problem, _ in design.blocks))[:MAX_PANELS]
    dims = sorted({dim for _, dim in design.blocks})
    colours = colormaps["viridis"](np.linspace(0, 0.85, len(dims)))
    styles: Any = {
        dim: {"color": colours[k], "marker": MARKERS[k % len(MARKERS)]} for k, dim in enumerate(dims)
    }
    legend = [Line2D([], [], label=f"N = {dim}", **style) for dim, style in styles.items()]
    figure, axes = panels(problems, legend, left=0.55, gap=0.55, below=_room_below([factor]))
    for block, (problem, dim) in enumerate(design.blocks):
        if problem in problems:
            alone = design.of_block(block)
            panel = axes[problems.index(problem)]
            _draw_curve(figure, panel, alone, response_curve(alone, factor), f"N = {dim}", **styles[dim])
    for panel in axes:
        panel.set(xlabel=literal(_axis_name(factor)), ylabel=_response_label(design.of_block(0)))
        if design.is_cost:
            log_axis(panel, "y")
    return figure
