"""The claims of Watanabe et al. (GECCO 2023) in our words, each with the results and the test that decide it.

"The (1+1)" is the paper's method, `elitist-cmawm`. `verdicts` has the tests.
"""

from dataclasses import dataclass

from orchestrator.paper import verdicts as test
from orchestrator.paper.experiments import Evidence

ELITIST = "elitist-cmawm"
COMPETITIVE = 1.5  # our reading of the paper's "competitive"
ALMOST_THE_SAME = 1.25  # and of its "almost the same"


@dataclass(frozen=True)
class Claim:
    section: str
    claim: str
    holds: bool
    evidence: str


def assess_claims(evidence: Evidence) -> list[Claim]:
    """Test every claim against the results of the paper's experiments."""
    pick = evidence.samples
    discrete = evidence.discrete
    mixed, integer, binary = (pick(figure, ELITIST) for figure in ("figure2", "figure3", "figure4"))
    cmawm, ea, cga, pbil = (pick("figure4", name) for name in ("cmawm", "one-plus-one-ea", "cga", "pbil"))
    raw, rounded = (pick("figure1", ELITIST, discretize_mean=value) for value in (False, True))
    printed, authors = (pick("edge-margin", ELITIST, edge_margin=rule) for rule in ("floor", "pin"))
    without_and_with = {
        name: (
            discrete(optimizer, postprocess=False, **options),
            discrete(optimizer, postprocess=True, **options),
        )
        for name, optimizer, options in (
            ("the (1+1) with a tie as a success (as printed)", ELITIST, {"ties": "success"}),
            ("the (1+1) with a tie as a failure (the authors' code)", ELITIST, {"ties": "failure"}),
            ("the CMA-ES with margin", "cmawm", {}),
        )
    }
    rows = [
        (
            "3.2",
            "Unless its mean is discretised, the (1+1) stalls on SphereInt.",
            test.misses_more(raw, rounded, on=("sphere-int",)),
        ),
        (
            "3.3",
            "The margin at an end value, as printed, solves the problems as often as the authors' code does.",
            test.misses_no_more(printed, authors),
        ),
        (
            "4.1",
            "The (1+1) beats the CMA-ES with margin on every mixed-integer function.",
            test.needs_less(mixed, pick("figure2", "cmawm")),
        ),
        (
            "4.1",
            "The (1+1) sometimes fails on EllipsoidOneMax and on EllipsoidInt.",
            test.sometimes_misses(mixed, on=("ellipsoid-onemax", "ellipsoid-int")),
        ),
        (
            "4.2",
            "Every trial on the integer functions succeeds.",
            test.never_misses(integer, pick("figure3", "cmawm")),
        ),
        (
            "4.2",
            "The (1+1) beats the CMA-ES with margin on both integer functions.",
            test.needs_less(integer, pick("figure3", "cmawm")),
        ),
        (
            "4.2",
            "Its lead is greater on the ellipsoid than on the sphere.",
            test.wider_gap(integer, pick("figure3", "cmawm"), on="ellipsoid-allint", than="sphere-allint"),
        ),
        (
            "4.3",
            "Every trial on the binary functions succeeds.",
            test.never_misses(binary, cmawm, ea, cga, pbil),
        ),
        (
            "4.3",
            f"The (1+1) is competitive with the (1+1)-EA: it needs under {COMPETITIVE} times its evaluations.",
            test.needs_less(binary, ea, allowance=COMPETITIVE),
        ),
        (
            "4.3",
            "The (1+1) is the best or the second best of the five methods on every binary function.",
            test.among_the_best(binary, cmawm, ea, cga, pbil, places=2),
        ),
        (
            "1, 4.3",
            "The (1+1) beats cGA and PBIL on every binary function.",
            test.needs_less(binary, cga, pbil),
        ),
        (
            "4.3",
            "The CMA-ES with margin beats PBIL on every binary function.",
            test.needs_less(cmawm, pbil),
        ),
        *(
            (
                "4.4",
                f"Without the post-process, {name} fails more often on LeadingOnes and on the integer ellipsoid.",
                test.misses_more(*contrast, on=("leadingones", "ellipsoid-allint")),
            )
            for name, contrast in without_and_with.items()
        ),
        (
            "4.4",
            f"The post-process hardly changes the cost of a successful trial: by less than {ALMOST_THE_SAME} times.",
            test.similar_cost(*without_and_with.values(), within=ALMOST_THE_SAME),
        ),
    ]
    return [Claim(section, text, bool(verdict.holds), verdict.evidence) for section, text, verdict in rows]
