"""The figures that compare variants. `report` and `reproduce` both draw these."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.trials.trace import SUMMARIES
from optimizer.arrays import Floats
from orchestrator.analysis.curves import cell_curves
from orchestrator.analysis.ecdf import targets_reached
from orchestrator.analysis.samples import Sample, by_problem_and_dim
from orchestrator.analysis.summary import quartiles
from orchestrator.report.palette import Look, Looks
from orchestrator.report.style import legend_below, line_style, literal, panels, plain_log_axis
from orchestrator.store.folder import Folder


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


def scaling(samples: list[Sample], measure: Measure, looks: Looks) -> Figure:
    """Against N, with a panel for each problem. Beside a cost, a success rate below one is written."""
    problems = list(dict.fromkeys(sample.problem for sample in samples))
    figure, axes = panels(len(problems))
    for panel, problem in zip(axes, problems, strict=True):
        here = sorted((sample for sample in samples if sample.problem == problem), key=lambda s: s.dim)
        for position, variant in enumerate(looks):
            if line := [sample for sample in here if sample.variant == variant]:
                _draw_against_dim(panel, line, measure, looks[variant], position, len(looks))
        dims = sorted({sample.dim for sample in here})
        panel.set(title=literal(problem), xlabel="dimension N", ylabel=measure.label, xmargin=0.08)
        if len(dims) <= 12:
            panel.set_xticks(dims)
        if measure is SUCCESS_RATE:
            panel.set_ylim(-0.05, 1.05)
        elif measure.is_cost and any(sample.success.any() for sample in here):
            panel.set(yscale="log", ymargin=0.1)
            plain_log_axis(panel.yaxis)
    legend_below(figure, looks, markers=True)
    return figure


def _draw_against_dim(
    panel: Axes, line: list[Sample], measure: Measure, look: Look, position: int, count: int
) -> None:
    dims = [sample.dim for sample in line]
    values = np.array([measure.of(sample) for sample in line], float)
    low, middle, high = np.where(np.isfinite(values), values, np.nan).T
    style = line_style(look, markers=True)
    if measure is SUCCESS_RATE:
        # Many lines lie on 1. Each is drawn smaller than the one under it.
        style |= {"markersize": 3 + 2.2 * (count - 1 - position), "markerfacecolor": "none"}
    panel.plot(dims, middle, **style)
    panel.fill_between(dims, low, high, color=style["color"], alpha=0.18, linewidth=0)
    for sample, value in zip(line, middle, strict=True):
        if measure.is_cost and 0 < sample.success_rate < 1 and count <= 5:
            place: Any = {
                "xytext": (0, 6 if position % 2 else -11),
                "textcoords": "offset points",
                "ha": "center",
            }
            panel.annotate(
                f"{min(sample.success_rate, 0.99):.2f}",
                (sample.dim, value),
                size=7,
                color=style["color"],
                **place,
            )


def _a_panel_each(samples: list[Sample], looks: Looks, draw: Callable[[Axes, Sample, Look], None]) -> Figure:
    groups = by_problem_and_dim(samples)
    figure, axes = panels(len(groups))
    for panel, ((problem, dim), group) in zip(axes, groups.items(), strict=True):
        panel.set(title=literal(f"{problem}, N = {dim}"), xlabel="evaluations")
        for sample in group:
            draw(panel, sample, looks[sample.variant])
    legend_below(figure, looks)
    return figure


def convergence(folder: Folder, samples: list[Sample], looks: Looks) -> Figure:
    def draw(panel: Axes, sample: Sample, look: Look) -> None:
        cell = sample.cells[0].cell
        if curves := cell_curves(folder, sample.cells[0]):
            gaps = curves.quartiles["f_best"] - (cell.f_optimum or 0)
            if cell.f_optimum is not None:
                gaps = np.maximum(gaps, cell.target or 1e-16)
            low, middle, high = np.where(np.abs(gaps) < 1e300, gaps, np.nan)
            style = line_style(look)
            panel.plot(curves.evaluations, middle, **style)
            panel.fill_between(curves.evaluations, low, high, color=style["color"], alpha=0.18, linewidth=0)
            panel.set_ylabel("best value" if cell.f_optimum is None else "best gap to the optimum")

    figure = _a_panel_each(samples, looks, draw)
    for panel in figure.axes:
        panel.locator_params(axis="x", nbins=4)
        if panel.lines and 0 < panel.dataLim.y0 < panel.dataLim.y1 / 10:
            panel.set_yscale("log")
    return figure


def trials_solved(samples: list[Sample], looks: Looks) -> Figure:
    def draw(panel: Axes, sample: Sample, look: Look) -> None:
        times = np.sort(sample.evaluations[sample.success])
        group = [other for other in samples if (other.problem, other.dim) == (sample.problem, sample.dim)]
        first, last = min(s.evaluations.min() for s in group), max(s.evaluations.max() for s in group)
        steps = np.geomspace(0.8 * first, 1.2 * last, 400)
        panel.plot(steps, np.searchsorted(times, steps, "right") / len(sample.success), **line_style(look))
        panel.set(
            xscale="log" if last > 20 * first else "linear",
            ylim=(-0.03, 1.03),
            ylabel="share of trials solved",
        )
        if last <= 20 * first:
            panel.locator_params(axis="x", nbins=4)

    return _a_panel_each(samples, looks, draw)


def targets_against_budget(folder: Folder, samples: list[Sample], looks: Looks) -> Figure:
    """A panel for each dimension, over all problems."""
    dims = sorted({sample.dim for sample in samples})
    figure, axes = panels(len(dims))
    for panel, dim in zip(axes, dims, strict=True):
        here = [sample for sample in samples if sample.dim == dim]
        longest = max(sample.evaluations.max() for sample in here)
        for variant, look in looks.items():
            line = [sample for sample in here if sample.variant == variant]
            budgets = np.geomspace(1, min([1.5 * longest, *(sample.budget for sample in line)]), 300)
            if (shares := targets_reached(folder, line, budgets)) is not None:
                panel.plot(budgets / dim, shares, **line_style(look))
        panel.set(
            title=f"N = {dim}", xscale="log", xlabel="evaluations / N", ylabel="share of targets reached"
        )
        panel.set_ylim(-0.03, 1.03)
    legend_below(figure, looks)
    return figure


def four_traces(folder: Folder, samples: list[Sample], looks: Looks) -> Figure:
    """Of one problem and dimension."""
    cell = samples[0].cells[0].cell
    curves = {s.variant: found for s in samples if (found := cell_curves(folder, s.cells[0]))}
    titles = {"f_mean": "f(m)" if cell.f_optimum is None else "f(m) − f*", "sigma": "step size σ"} | {
        name: "{}, {}".format(*name.replace("std", "standard deviation").split("_")) for name in SUMMARIES
    }
    names = ("f_mean", "distance_real", "std_real", "sigma", "distance_discrete", "std_discrete")
    known = [name for name in names if any(np.isfinite(c.quartiles[name]).any() for c in curves.values())]
    figure, axes = panels(max(len(known), 1), 2 if len(known) == 4 else 3)
    for panel, name in zip(axes, known, strict=False):
        panel.set(title=titles[name], xlabel="evaluations")
        for variant, own in curves.items():
            low, middle, high = own.quartiles[name] - ((cell.f_optimum or 0) if name == "f_mean" else 0)
            panel.plot(own.evaluations, middle, **line_style(looks[variant]))
            panel.fill_between(
                own.evaluations, low, high, color=looks[variant].colour, alpha=0.18, linewidth=0
            )
        panel.set_yscale("log" if panel.dataLim.y0 >= 0 and panel.dataLim.y1 > 0 else "linear")
    legend_below(figure, looks)
    return figure
