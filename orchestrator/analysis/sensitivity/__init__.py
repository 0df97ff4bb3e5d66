"""Which options matter, and where to set them. docs/analysis.md describes the method."""

from dataclasses import dataclass

from orchestrator.analysis.results import CellResults
from orchestrator.analysis.sensitivity.design import Design, design_of
from orchestrator.analysis.sensitivity.shares import Shares, variance_shares
from orchestrator.analysis.sensitivity.tuning import Choice, Curve, choose, response_curve


@dataclass(frozen=True)
class Sensitivity:
    notes: list[str]  # what the data can and cannot tell
    design: Design | None = None
    shares: Shares | None = None
    curves: tuple[Curve, ...] = ()
    choice: Choice | None = None
    choice_by_block: tuple[Choice, ...] = ()


def analyse(cells: list[CellResults]) -> Sensitivity:
    notes: list[str] = []
    design = design_of(cells, notes)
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
