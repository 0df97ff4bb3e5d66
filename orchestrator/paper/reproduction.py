"""Writes the page of `marginlab reproduce`, which says which of the paper's claims hold."""

import dataclasses
import json
from pathlib import Path

from orchestrator.analysis.results import read_results
from orchestrator.paper.claims import Claim, assess_claims
from orchestrator.paper.experiments import QUICK, Evidence
from orchestrator.paper.figures import figures
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.report.page import Page, Section, write_page
from orchestrator.report.sweep_page import incompleteness
from orchestrator.report.text import Table
from orchestrator.store.files import write_atomically
from orchestrator.store.reader import Store

REDUCED = (
    "Reduced run: {trials} trials, N ≤ {dim[1]} and a budget of {budget[0]}. "
    "With so little data a true claim may not be confirmed, so this is not a verdict on the paper."
).format(**QUICK)

_METHOD = (
    "Costs are compared by Mann–Whitney tests in which a miss ranks behind every success, combined over a "
    "function's dimensions by Stouffer's method; no single dimension may clearly contradict the claim. Misses are "
    "compared by Fisher's exact test. The p-values of a claim are corrected together by Holm's method, and the "
    "level is 5%. Ratios are geometric means over the dimensions. A claim that the results do not establish "
    "counts as not holding; its evidence tells whether it is contradicted or only not shown."
)


def write_reproduction(store: Store, sweeps: dict[str, Sweep], quick: bool, into: Path) -> list[Claim]:
    evidence = Evidence({name: list(read_results(store, sweep.cells)) for name, sweep in sweeps.items()})
    cells = {cell.id: cell for sweep in sweeps.values() for cell in sweep.cells}
    results = read_results(store, Cells.of(cells.values()), with_targets=False)
    claims = assess_claims(evidence)
    pictures = figures(store, evidence)
    if quick:
        for picture in pictures:
            picture.figure.suptitle(
                "Reduced run", x=0.995, y=0.005, ha="right", va="bottom", color="grey", size=6
            )
    table = Table(
        ["§", "claim", "verdict", "evidence"],
        [[c.section, c.claim, verdict(c), c.evidence] for c in claims],
        4,
    )
    page = Page(
        "(1+1)-CMA-ES with margin, reproduced" + (" (reduced run)" if quick else ""),
        f"The experiments of Watanabe et al. (GECCO 2023), redone in {len(results.trial):,} trials. "
        f"{sum(claim.holds for claim in claims)} of the {len(claims)} claims below hold.",
        [Section("Claims", [table, _METHOD]), Section("Figures", list(pictures))],
        ([REDUCED] if quick else []) + incompleteness(results),
    )
    write_page(page, into)
    rows = [dataclasses.asdict(claim) | {"reduced": quick} for claim in claims]
    write_atomically(into / "claims.json", json.dumps(rows, indent=2).encode())
    return claims


def verdict(claim: Claim) -> str:
    return "holds" if claim.holds else "does not hold"
