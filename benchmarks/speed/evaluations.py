"""Benchmarks of the time that an optimizer takes for one evaluation."""

import math
from typing import Any

import numpy as np

from benchmarks.speed import contestants
from benchmarks.speed.scoring import Scores, microseconds
from optimizer import PopulationVariant, Variant
from optimizer.ask_tell import as_method

ELITIST = "elitist-cmawm"


def against_peers(scores: Scores) -> None:
    """Time an evaluation on ellipsoid-int with default traces, beside the peers."""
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


class _Sample(Variant):
    def sample(self) -> None:
        for j in range(self.n):
            self.z[j] = self.normal()


class _StepSize(Variant):
    def step_size(self, success: bool) -> None:
        self.sigma *= math.exp((self.p_succ - self.p_target) / (self.damping * (1 - self.p_target)))


class _Margin(Variant):
    def margin(self) -> None:
        Variant.margin(self)


class _Traced(_StepSize):
    traces = ("f", "first_std")

    def first_std(self) -> float:
        return self.std(0)


class _PopulationSample(PopulationVariant):
    def sample(self) -> None:
        for j in range(self.n):
            self.z[j] = self.normal()


class _PopulationStepSize(PopulationVariant):
    def step_size(self) -> None:
        squares = 0.0
        for value in self.sigma_path:
            squares += value * value
        self.sigma *= math.exp(self.c_sigma / self.damping * (math.sqrt(squares) / self.expected_norm - 1))


class _PopulationTraced(_PopulationStepSize):
    traces = ("f", "first_std")

    def first_std(self) -> float:
        return self.std(0)


def of_a_variant(scores: Scores) -> None:
    """Time variants that restate one rule against their published method, in trials of 150·N evaluations."""
    pairs: list[tuple[str, Any, Any, float]] = [
        ("Variant.sample", _Sample, ELITIST, 1.2),
        ("Variant.step_size", _StepSize, ELITIST, 1.2),
        ("Variant.margin", _Margin, ELITIST, 1.2),
        ("  two own traces, over none", _Traced, _StepSize, 1.1),
        ("PopulationVariant.sample", _PopulationSample, "cmawm", 1.2),
        ("PopulationVariant.step_size", _PopulationStepSize, "cmawm", 1.2),
        ("  two own traces, over none", _PopulationTraced, _PopulationStepSize, 1.1),
    ]
    for n in (20, 60):
        for name, variant, original, most in pairs:
            both = {
                key: contestants.compiled(as_method(optimizer), n, 150 * n)
                for key, optimizer in (("variant", variant), ("original", original))
            }
            cost = microseconds(both, seconds=0.02, rounds=41)
            scores.show(f"N = {n}: {name}", cost["variant"] / cost["original"], "×", most=most)


def growth_with_n(scores: Scores) -> None:
    """Measure how an evaluation's time grows with N."""
    dims = (20, 60, 150, 300, 600)
    cost = microseconds({str(n): contestants.compiled(ELITIST, n, budget=20 * n) for n in dims})
    for n in dims:
        scores.show(f"N = {n}", cost[str(n)], "µs")
    exponent = np.polyfit(np.log(dims[1:]), np.log(list(cost.values())[1:]), 1)[0]
    scores.show("exponent, fitted from N = 60 to 600", exponent, most=2)


def from_python(scores: Scores) -> None:
    """Time an evaluation of a NumPy objective at N = 20, the objective included."""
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
    """Time an evaluation of `auto` with its surrogate and of Optuna's TPE, in runs of 25 to 1,000."""
    cases = [("hpo/car", 5, 25), ("hpo/slice_localization", 9, 200), ("ellipsoid-int", 10, 100)]
    for problem, n, budget in (*cases, ("ellipsoid-int", 10, 1000), ("ellipsoid-int", 40, 200)):
        pair = {name: contestants.short(name, problem, n, budget) for name in ("auto", "optuna-tpe")}
        ours, theirs = microseconds(pair, rounds=3).values()
        what = f"{problem}, N = {n}, {budget:,} evaluations"
        scores.show(f"{what}: auto", ours / 1000, "ms")
        scores.show(f"{what}: TPE", theirs / 1000, "ms")
        scores.show("  auto over TPE", ours / theirs, "×", most=1)
