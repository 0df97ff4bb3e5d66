"""What an evaluation costs."""

import runpy

import numpy as np

from benchmarks.speed import contestants
from benchmarks.speed.scoring import Scores, microseconds
from benchmarks.speed.versions import CHECKOUT
from optimizer.methods.users import users_method

ELITIST = "elitist-cmawm"


def against_peers(scores: Scores) -> None:
    """an evaluation on ellipsoid-int, with default traces"""
    for n, times_cmaes in ((20, 150), (60, 75)):
        cost = microseconds(
            {
                "the floor": contestants.floor(n),
                **{name: contestants.compiled(name, n) for name in (ELITIST, "cmawm", "auto")},
                "cmaes.CMAwM": contestants.cmaes_with_margin(n),
                "pycma": contestants.pycma(n),
                "modcma": contestants.modcma(n),
            }
        )
        for name, value in cost.items():
            scores.show(f"N = {n}: {name}", value, "µs")
        scores.show(f"N = {n}: {ELITIST} over the floor", cost[ELITIST] / cost["the floor"], "×")
        scores.show(
            f"N = {n}: cmaes.CMAwM over {ELITIST}", cost["cmaes.CMAwM"] / cost[ELITIST], "×", times_cmaes
        )
        scores.show(f"N = {n}: modcma over {ELITIST}", cost["modcma"] / cost[ELITIST], "×", 5)
        scores.show(f"N = {n}: auto over {ELITIST}", cost["auto"] / cost[ELITIST], "×", most=2)
        if n == 20:
            scores.show(f"N = {n}: cmaes.CMAwM over cmawm", cost["cmaes.CMAwM"] / cost["cmawm"], "×", 30)


def of_a_variant(scores: Scores) -> None:
    """an evaluation of examples/own_variant.py over one of elitist-cmawm, in trials of 150·N"""
    variant = users_method("OneFifth", runpy.run_path(str(CHECKOUT / "examples/own_variant.py"))["OneFifth"])
    for n in (20, 60):
        pair = {
            "variant": contestants.compiled(variant, n, 150 * n),
            ELITIST: contestants.compiled(ELITIST, n, 150 * n),
        }
        cost = microseconds(pair, seconds=0.03, rounds=61)
        scores.show(f"N = {n}", cost["variant"] / cost[ELITIST], "×", most=1.2)


def growth_with_n(scores: Scores) -> None:
    """how an evaluation's cost grows with N"""
    dims = (20, 60, 150, 300, 600)
    cost = microseconds({str(n): contestants.compiled(ELITIST, n, budget=20 * n) for n in dims})
    for n in dims:
        scores.show(f"N = {n}", cost[str(n)], "µs")
    exponent = np.polyfit(np.log(dims[1:]), np.log(list(cost.values())[1:]), 1)[0]
    scores.show("exponent, fitted from N = 60 to 600", exponent, most=2)


def from_python(scores: Scores) -> None:
    """an evaluation of a NumPy objective at N = 20, the objective included"""
    names = (ELITIST, "auto")
    cost = microseconds(
        {
            **{f"ask and tell, {name}": contestants.our_ask_tell(name, 20) for name in names},
            **{f"minimize, {name}": contestants.our_minimize(name, 20) for name in names},
            "cmaes.CMAwM": contestants.cmaes_with_margin(20),
            "modcma": contestants.modcma(20),
        }
    )
    for name, value in cost.items():
        scores.show(name, value, "µs")
    for name in names:
        scores.show(
            f"cmaes.CMAwM over ask and tell, {name}",
            cost["cmaes.CMAwM"] / cost[f"ask and tell, {name}"],
            "×",
            10,
        )
        scores.show(f"modcma over minimize, {name}", cost["modcma"] / cost[f"minimize, {name}"], "×", 1)


def with_the_model(scores: Scores) -> None:
    """an evaluation in runs of 25 to 1,000, with the model and with Optuna's TPE"""
    cases = [("hpo/car", 5, 25), ("hpo/slice_localization", 9, 200), ("ellipsoid-int", 10, 100)]
    for problem, n, budget in (*cases, ("ellipsoid-int", 10, 1000), ("ellipsoid-int", 40, 200)):
        pair = {name: contestants.short(name, problem, n, budget) for name in ("auto", "optuna-tpe")}
        ours, theirs = microseconds(pair, rounds=3).values()
        what = f"{problem}, N = {n}, {budget:,} evaluations"
        scores.show(f"{what}: auto", ours / 1000, "ms")
        scores.show(f"{what}: TPE", theirs / 1000, "ms")
        scores.show("  auto over TPE", ours / theirs, "×", most=1)
