"""Redraws the paper's five figures from our results, and one more on the margin at an end value."""

import numpy as np

from orchestrator.analysis.samples import Sample
from orchestrator.paper.claims import ELITIST
from orchestrator.paper.experiments import Evidence
from orchestrator.report import plots
from orchestrator.report.page import Picture
from orchestrator.report.palette import plain_styles
from orchestrator.report.style import PanelFigure, panels
from orchestrator.report.trace_figure import draw_trace, kinds_legend
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.reader import Store

NAMES = {
    ELITIST: "(1+1)-CMA-ES with margin",
    "cmawm": "CMA-ES with margin",
    "one-plus-one-ea": "(1+1)-EA",
    "cga": "cGA",
    "pbil": "PBIL",
}


def figures(store: Store, evidence: Evidence) -> list[Picture]:
    def methods(experiment: str) -> list[Sample]:
        return [
            sample for name, label in NAMES.items() for sample in evidence.samples(experiment, name, label)
        ]

    bare = [
        *evidence.discrete(ELITIST, "(1+1), a tie is a success", postprocess=False, ties="success"),
        *evidence.discrete("cmawm", NAMES["cmawm"], postprocess=False),
        *evidence.discrete(ELITIST, "(1+1), a tie is a failure", postprocess=False, ties="failure"),
    ]
    edges = [
        *evidence.samples("edge-margin", ELITIST, "pin (the authors' code)", edge_margin="pin"),
        *evidence.samples("edge-margin", ELITIST, "floor (as printed)", edge_margin="floor"),
    ]
    budget = edges[0].budget // edges[0].dim if edges else 0
    against_dim = [
        (
            "figure2",
            methods("figure2"),
            plots.COST_OVER_RATE,
            "Figure 2. Mixed-integer problems: the median and quartiles of the successful trials' evaluations, "
            "divided by the success rate. Rates below one are written beside their points.",
        ),
        ("figure3", methods("figure3"), plots.COST, "Figure 3. Integer problems: median and quartiles."),
        ("figure4", methods("figure4"), plots.COST, "Figure 4. Binary problems: median and quartiles."),
        ("figure5", bare, plots.SUCCESS_RATE, "Figure 5. Success rates without the post-process."),
        (
            "edge-margin",
            edges,
            plots.SUCCESS_RATE,
            "Not in the paper: the margin at an end value, as printed and as the authors' code has it. Since many "
            f"of these cells are hopeless, both rules get a budget of {budget:,}·N here, and not 10⁵·N.",
        ),
    ]
    caption = (
        "Figure 1. The (1+1) on SphereInt at N = 20, with and without the discretised mean. "
        "Each row is the trial of median length. Distances of zero are not drawn."
    )
    return [Picture("figure1", _traces(store, evidence), caption)] + [
        Picture(
            name,
            plots.scaling(
                samples,
                measure,
                plain_styles(list(dict.fromkeys(s.configuration for s in samples))),
                columns=3,
                width=7,
                height=1.5,
            ),
            text,
        )
        for name, samples, measure, text in against_dim
        if samples
    ]


def _traces(store: Store, evidence: Evidence) -> PanelFigure:
    titles = {True: "With the discretised mean", False: "Without it"}
    labels = [title for title in titles.values() for _ in range(4)]
    figure, axes = panels(labels, kinds_legend("rd"), columns=4, height=1.3, left=0.55, gap=0.42)
    for row, (discretised, title) in zip((axes[:4], axes[4:]), titles.items(), strict=True):
        row[0].set_ylabel(title, weight="bold")
        for sample in evidence.samples("figure1", ELITIST, discretize_mean=discretised):
            (results,) = sample.cells
            typical = int(results.trial[np.argsort(results.evaluations)[len(results) // 2]])
            if (table := store.trace(results.cell.id, typical, Dataset.FULL_TRACES)) is not None:
                draw_trace(figure, row, tables.as_trace(table), 0.0, results.cell.kinds)
    for above, below in zip(axes[:4], axes[4:], strict=True):
        limits = (*above.get_ylim(), *below.get_ylim())
        for panel in (above, below):
            panel.set_ylim(min(limits), max(limits))
    return figure
