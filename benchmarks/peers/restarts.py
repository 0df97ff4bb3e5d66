"""Turns another library's optimizer into an ask/tell object, with IPOP restarts.

A *driver* is a generator for one run of the library. It yields a generation in our coordinates, is sent the
values, and returns its population size when the library stops. The next run starts at a random point, with
twice the population.

Each value is a fitness, which ranks feasible points first. A driver that handles constraints itself recovers
them with `ranking.split`.
"""

from collections.abc import Callable, Generator
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.protocol import Setting
from optimizer.options import Option, flag
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import Domain, Start, restart_box
from optimizer.spaces.space import codec_of

Generations = Generator[list[Floats], list[float], int]
# Its arguments are the domain, the initial mean and standard deviations, the population size and a seed.
Driver = Callable[[Domain, Floats, Floats, int | None, int], Generations]


RESTARTS = (
    Option("restarts", True, flag, "when it stops, restart at a random point with twice the population"),
)


def search_box(domain: Domain, mean: Floats, spread: Floats) -> tuple[Floats, Floats]:
    """Return bounds for a method that needs them. An unbounded variable gets ten spreads on each side of its
    start.
    """
    return restart_box(domain, Start(mean, 5 * spread))


class Restarting:
    """An ask/tell object that hands out the points of a driver's runs one at a time."""

    def __init__(self, driver: Driver, setting: Setting) -> None:
        self.stop_reason: str | None = None
        self._points = self._all_points(driver, setting)
        self._point = next(self._points)

    def ask(self) -> Point:
        return self._point

    def tell(self, x: Point, value: float) -> None:
        try:
            self._point = self._points.send(value)
        except StopIteration:
            self.stop_reason = "its stopping rules"

    @staticmethod
    def _all_points(driver: Driver, setting: Setting) -> Generator[Point, float, None]:
        domain = setting.domain
        start = setting.start
        rng = np.random.RandomState(setting.seed)
        point_of = codec_of(setting.space).point
        if start.numbers is not None:
            yield point_of(start.numbers)
        mean = start.mean
        population = None
        while True:
            run = driver(domain, mean, start.spread, population, rng.randint(2**31))
            values: Any = None  # which is what starts a generator
            try:
                while True:
                    samples = run.send(values)
                    values = []
                    for sample in samples:
                        values.append((yield point_of(nearest_numbers(domain, sample))))
            except StopIteration as stop:
                population = 2 * stop.value
            if not setting.options["restarts"]:
                return
            mean = rng.uniform(*restart_box(domain, start))
