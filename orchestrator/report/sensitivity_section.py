"""A sensitivity analysis as figures, and as a section of a page."""

import itertools

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from optimizer.arrays import Floats
from orchestrator.analysis.sensitivity import Sensitivity
from orchestrator.analysis.sensitivity.design import Design, Factor
from orchestrator.analysis.sensitivity.shares import Shares
from orchestrator.analysis.sensitivity.tuning import MAP_BINS, Curve, bins_of, heat_map, response_curve
from orchestrator.plan.labels import show
from orchestrator.report import sensitivity_text as text
from orchestrator.report.page import Block, Picture, Section
from orchestrator.report.palette import COLOURS
from orchestrator.report.style import literal, panels, plain_log_axis

MOST_MAPS = 6
MOST_PANELS = 24


def sensitivity_section(findings: Sensitivity) -> Section:
    design, shares = findings.design, findings.shares
    blocks: list[Block] = [" ".join(text.summary(findings))]
    if design is None or findings.choice is None:
        return Section("Sensitivity", blocks)
    blocks += [text.factor_table(findings), " ".join(text.verdict(findings.choice))]
    ranked = [design.factors[i] for i in np.argsort(-shares.total[:, 0])] if shares else design.factors
    if shares and len(ranked) > 1:
        blocks.append(
            Picture("shares", _shares_figure(design, shares), "Shares of variance, with 95% intervals.")
        )
    caption = "The response to each option, averaged over the others, with a 95% band. The default is dotted."
    blocks.append(Picture("response-curves", _curves_figure(design, findings.curves), caption))
    if len(ranked) > 1:
        caption = (
            "The pairs of the factors that matter most." + design.is_cost * " Numbers are success rates."
        )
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
        return "evaluations / those of an average setting"
    return "best value" if len(design.blocks) == 1 else "best value, standardised"


def _shares_figure(design: Design, shares: Shares) -> Figure:
    figure = Figure(figsize=(6, 1.2 + 0.4 * len(design.factors)), layout="constrained")
    panel = figure.add_subplot()
    order = np.argsort(shares.total[:, 0])
    for offset, label, indices, colour in (
        (0.2, "first order", shares.first_order[order], COLOURS[0]),
        (-0.2, "total", shares.total[order], COLOURS[4]),
    ):
        reach = np.abs(indices[:, 1:] - indices[:, :1]).T
        panel.barh(
            np.arange(len(order)) + offset,
            indices[:, 0],
            0.38,
            xerr=reach,
            color=colour,
            label=label,
            zorder=2,
        )
    panel.set_yticks(range(len(order)), [literal(design.factors[i].name) for i in order])
    panel.set(xlabel="share of the variance between settings", xlim=(0, None))
    panel.legend(loc="lower right")
    return figure


def _draw_curve(panel: Axes, design: Design, curve: Curve, colour: object) -> Floats:
    """Returns where its points lie along the axis."""
    factor = curve.factor
    middle, low, high = np.array([text.in_users_units(design, point) for point in curve.points]).T
    if factor.positions is None:
        places = np.arange(len(curve.bins), dtype=float)
        panel.errorbar(places, middle, [middle - low, high - middle], fmt="o", color=colour, capsize=3)
        labels = [literal(text.span(factor, levels), 14) for levels in curve.bins]
        panel.set_xticks(places, labels, rotation=45 if len(places) > 4 else 0)
        panel.set_xlim(-0.5, len(places) - 0.5)
    else:
        places = np.array([np.median(factor.positions[levels]) for levels in curve.bins])
        panel.plot(places, middle, "o-", color=colour, markersize=3)
        panel.fill_between(places, low, high, color=colour, alpha=0.18, linewidth=0)
        if places[0] > 0 and np.median(places) < 0.35 * (places[0] + places[-1]):
            panel.set_xscale("log")
            plain_log_axis(panel.xaxis)
        if (
            isinstance(factor.default, float)
            and 2 * places[0] - places[-1] <= factor.default <= 2 * places[-1]
        ):
            panel.axvline(factor.default, color="grey", linestyle=":", linewidth=1)
    panel.set_xlabel(literal(factor.name + (f" = x{factor.unit}" if factor.unit else "")))
    return places


def _curves_figure(design: Design, curves: tuple[Curve, ...]) -> Figure:
    figure, axes = panels(len(curves))
    for panel, curve in zip(axes, curves, strict=True):
        places = _draw_curve(panel, design, curve, COLOURS[0])
        if design.is_cost:
            rates = panel.twinx()
            rates.plot(places, curve.success_rate, "s--", color=COLOURS[2], markersize=3, linewidth=0.9)
            rates.set_ylim(0, 1.05)
            rates.grid(visible=False)
            rates.tick_params(colors=COLOURS[2])
            rates.set_ylabel("success rate", color=COLOURS[2])
    bottoms, tops = zip(*(panel.get_ylim() for panel in axes), strict=True)
    for panel in axes:
        panel.set_ylim(min(bottoms), max(tops))  # one scale, so that a flat curve looks flat
    figure.supylabel(_response_label(design), color=COLOURS[0], size=9)
    return figure


def _maps_figure(design: Design, ranked: list[Factor]) -> Figure:
    pairs = list(itertools.combinations(ranked[:4], 2))[:MOST_MAPS]
    figure, axes = panels(len(pairs), height=3.0)
    maps = [heat_map(design, *pair) for pair in pairs]
    responses = [10**response if design.is_cost else response for response, _ in maps]
    norm = (LogNorm if design.is_cost else Normalize)(
        min(map(np.nanmin, responses)), max(map(np.nanmax, responses))
    )
    for panel, (rows, columns), response, (_, rates) in zip(axes, pairs, responses, maps, strict=True):
        image = panel.imshow(response, "viridis_r", norm, origin="lower", aspect="auto")
        for axis, factor in ((panel.yaxis, rows), (panel.xaxis, columns)):
            middles = [factor.levels[levels[len(levels) // 2]] for levels in bins_of(factor, MAP_BINS)]
            axis.set_ticks(range(len(middles)), [literal(show(level, 2), 14) for level in middles], size=8)
            axis.set_label_text(literal(factor.name))
        panel.tick_params(axis="x", labelrotation=30)
        panel.grid(visible=False)
        for (i, j), rate in np.ndenumerate(rates) if design.is_cost and rates.size <= 64 else ():
            if np.isfinite(rate):
                colour = "white" if norm(response[i, j]) > 0.45 else "black"
                panel.text(j, i, f"{rate:.2f}", ha="center", va="center", size=7, color=colour)
    bar = figure.colorbar(image, ax=axes, label=_response_label(design), shrink=0.8)
    if design.is_cost:
        plain_log_axis(bar.ax.yaxis)
    return figure


def _by_problem_figure(design: Design, factor: Factor) -> Figure:
    problems = list(dict.fromkeys(problem for problem, _ in design.blocks))[:MOST_PANELS]
    dims = sorted({dim for _, dim in design.blocks})
    colours = dict(zip(dims, colormaps["viridis"](np.linspace(0, 0.85, len(dims))), strict=True))
    figure, axes = panels(len(problems), height=2.3)
    for block, (problem, dim) in enumerate(design.blocks):
        if problem in problems:
            alone = design.of_block(block)
            _draw_curve(axes[problems.index(problem)], alone, response_curve(alone, factor), colours[dim])
    for panel, problem in zip(axes, problems, strict=True):
        panel.set_title(literal(problem))
        if design.is_cost:
            panel.set_yscale("log")
            plain_log_axis(panel.yaxis)
    figure.supylabel(_response_label(design.of_block(0)), size=9)
    handles = [Line2D([], [], color=colour, label=f"N = {dim}") for dim, colour in colours.items()]
    figure.legend(handles=handles, loc="outside lower center", ncols=min(len(dims), 6))
    return figure
