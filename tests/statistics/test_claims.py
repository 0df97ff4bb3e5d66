"""Every verdict follows the results: true where they agree with the paper, false where they contradict it."""

import numpy as np
import pytest
from support import invented

from orchestrator.paper.claims import assess_claims
from orchestrator.paper.experiments import Evidence, paper_sweeps

SWEEPS = paper_sweeps(quick=False)
COST = {"elitist-cmawm": 100, "one-plus-one-ea": 100, "cmawm": 200, "cga": 300, "pbil": 400}


def as_the_paper_says(cell):
    """The typical cost and the share of misses."""
    cost = COST[cell.optimizer] * (
        3 if (cell.optimizer, cell.problem) == ("cmawm", "ellipsoid-allint") else 1
    )
    bare = cell.options.get("postprocess") is False and cell.problem in ("leadingones", "ellipsoid-allint")
    unlucky = cell.optimizer == "elitist-cmawm" and cell.problem in ("ellipsoid-onemax", "ellipsoid-int")
    return cost, 1 if cell.options.get(
        "discretize_mean"
    ) is False else 0.3 if bare else 0.04 if unlucky else 0


def verdicts(applies=lambda cell: False, cost=None, misses=None):
    def results(cell):
        usual_cost, usual_misses = as_the_paper_says(cell)
        changed = applies(cell)
        typical = cost if changed and cost else usual_cost
        share = misses if changed and misses is not None else usual_misses
        spread = np.random.default_rng(int(cell.id, 16)).lognormal(0, 0.1, cell.trials)
        return invented(cell, typical * spread, np.arange(cell.trials) >= share * cell.trials)

    return assess_claims(Evidence({name: list(map(results, sweep.cells)) for name, sweep in SWEEPS.items()}))


def runs(optimizer, problem=None, dim=None, **options):
    return lambda cell: (
        (cell.optimizer, cell.problem, cell.dim) == (optimizer, problem or cell.problem, dim or cell.dim)
        and options.items() <= cell.options.items()
    )


def test_all_claims_hold_on_results_that_agree():
    claims = verdicts()
    assert len(claims) >= 8
    assert [claim.claim for claim in claims if not claim.holds] == []


@pytest.mark.parametrize(
    ("words", "applies", "change"),
    [
        ("stalls on SphereInt", runs("elitist-cmawm", discretize_mean=False), {"misses": 0}),
        ("as printed, solves", runs("elitist-cmawm", edge_margin="floor"), {"misses": 0.5}),
        ("every mixed-integer", runs("cmawm", "sphere-int", 30), {"cost": 50}),
        ("every mixed-integer", runs("elitist-cmawm", "sphere-onemax"), {"misses": 0.7}),
        ("sometimes fails", runs("elitist-cmawm", "ellipsoid-int"), {"misses": 0}),
        ("integer functions succeeds", runs("cmawm", "sphere-allint", 60), {"misses": 0.02}),
        ("both integer functions", runs("cmawm", "sphere-allint"), {"cost": 100}),
        ("lead is greater", runs("cmawm", "ellipsoid-allint"), {"cost": 150}),
        ("binary functions succeeds", runs("pbil", "binval", 100), {"misses": 0.02}),
        ("competitive", runs("one-plus-one-ea", "onemax"), {"cost": 60}),
        ("second best", runs("elitist-cmawm", "binval"), {"cost": 250}),
        ("beats cGA and PBIL", runs("cga", "onemax"), {"cost": 90}),
        ("with margin beats PBIL", runs("pbil", "leadingones"), {"cost": 150}),
        ("tie as a failure", runs("elitist-cmawm", "leadingones", ties="failure"), {"misses": 0}),
        ("hardly changes", runs("cmawm", "onemax", postprocess=False), {"cost": 300}),
    ],
)
def test_a_claim_turns_false_on_results_that_contradict_it(words, applies, change):
    assert [claim.holds for claim in verdicts(applies, **change) if words in claim.claim] == [False]


def test_no_claim_holds_without_results():
    assert not any(claim.holds for claim in assess_claims(Evidence({name: [] for name in SWEEPS})))
