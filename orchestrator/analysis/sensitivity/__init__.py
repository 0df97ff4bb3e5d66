"""The sensitivity analysis of a sweep: which options matter, and where to set them. docs/analysis.md has the
method.

design, layout, factors   the sweep as a designed experiment
shares, expansion         each factor's share of the variance (Sobol' indices)
tuning                    response curves and the best setting
levels                    pooled results for each level of a factor, for MLflow
"""

from dataclasses import dataclass

from orchestrator.analysis.results import SweepResults
from orchestrator.analysis.sensitivity.design import Design
from orchestrator.analysis.sensitivity.layout import design_of
from orchestrator.analysis.sensitivity.shares import Shares, variance_shares
from orchestrator.analysis.sensitivity.tuning import BestSetting, Curve, choose, response_curve


@dataclass(frozen=True)
class Sensitivity:
    """The results of an analysis. Only the notes are there if nothing varies."""

    notes: list[str]  # what the data can and cannot tell
    design: Design | None = None
    shares: Shares | None = None
    curves: tuple[Curve, ...] = ()
    choice: BestSetting | None = None
    choice_by_block: tuple[BestSetting, ...] = ()


def analyse(results: SweepResults) -> Sensitivity:
    notes: list[str] = []
    design = design_of(results, notes)
    if design is None:
        return Sensitivity(notes)
    blocks = range(len(design.blocks)) if len(design.blocks) > 1 else ()
    return Sensitivity(
        notes,
        design,
        variance_shares(design, notes),
        tuple(response_curve(design, factor) for factor in design.factors),
        choose(design),
        tuple(choose(design.of_block(block)) for block in blocks),
    )
