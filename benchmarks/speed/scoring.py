"""Times contestants in alternating rounds, and prints each benchmark's figures beside their targets."""

import itertools
import math
import statistics
import time
from collections.abc import Callable, Mapping, Sequence

from threadpoolctl import threadpool_limits

Contestant = Callable[[int], int]  # runs with a seed, and returns how many evaluations it made


def microseconds(
    contestants: Mapping[str, Contestant], seconds: float = 0.15, rounds: int = 7
) -> dict[str, float]:
    """Return each contestant's time for an evaluation, as the median of alternating rounds, so noise hits all
    alike.
    """
    costs: dict[str, list[float]] = {name: [] for name in contestants}
    for run in contestants.values():
        run(0)  # compiling is not timed
    seeds = itertools.count(1)
    with threadpool_limits(1):  # everyone gets one core; BLAS threads would only slow the peers down
        for _, (name, run) in itertools.product(range(rounds), contestants.items()):
            began = time.perf_counter()
            evaluations = 0
            while time.perf_counter() - began < seconds:
                evaluations += run(next(seeds))
            costs[name].append((time.perf_counter() - began) / evaluations * 1e6)
    return {name: statistics.median(times) for name, times in costs.items()}


class Scores:
    """Prints figures, and counts the targets that they meet and miss."""

    def __init__(self) -> None:
        self.met = self.missed = 0

    def show(
        self, what: str, value: float, unit: str = "", least: float = -math.inf, most: float = math.inf
    ) -> None:
        verdict = ""
        if math.isfinite(least) or math.isfinite(most):
            is_met = least <= value <= most
            self.met += is_met
            self.missed += not is_met
            target = f"≥ {least:.3g}" if math.isfinite(least) else f"≤ {most:g}"
            verdict = f"target {target}: {'met' if is_met else 'MISSED'}"
        print(f"  {what:<58} {float(f'{value:.3g}'):>9,g} {unit:<3} {verdict}".rstrip(), flush=True)

    def compare(self, what: str, costs: Sequence[float], unit: str, least: float) -> None:
        """Show an earlier release's cost, today's, and their ratio beside its target."""
        self.show(f"{what}: before", costs[0], unit)
        self.show(f"{what}: now", costs[1], unit)
        self.show(f"{what}: less by", costs[0] / costs[1], "×", least)
