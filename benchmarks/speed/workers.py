"""Benchmarks of one `minimize` on many workers: its speed-up, and how busy it keeps them."""

import heapq
import itertools
import math
import statistics
import time
from collections.abc import Iterator

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.peers import cma
from benchmarks.problems.problem import Benchmark
from benchmarks.speed.scoring import Scores
from optimizer import Integer, Real, Space, minimize
from optimizer.arrays import Floats
from optimizer.driver.search import Search
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Setting
from optimizer.stops import Stop

MIXED = [f"{real}-{other}" for real in ("sphere", "ellipsoid") for other in ("onemax", "leadingones", "int")]
DIM = 20
TARGET = 1e-10
BUDGET = 200_000
SEEDS = range(1000, 1009)


def _durations(seed: int) -> Iterator[float]:
    rng = np.random.default_rng(seed)
    return (rng.uniform(0.5, 1.5) for _ in itertools.count())


def time_to_target(name: str, problem: Benchmark, workers: int, seed: int) -> float:
    """Return a method's time to the target on a simulated clock, where a free worker gets a new point at once."""
    method = METHODS[name]
    durations = _durations(seed)
    options = method.resolve(problem.space, {})
    search = Search(
        method, Setting(problem.space, problem.domain, problem.start(seed), seed, BUDGET, options), TARGET
    )
    search.begin()
    now = 0.0
    running = list[tuple[float, Candidate]]()
    while not search.run.stop:
        while len(running) < workers and (candidate := search.ask()):
            heapq.heappush(running, (now + next(durations), candidate))
        now, candidate = heapq.heappop(running)
        search.tell(candidate, *search.read(problem.objective(candidate.numbers)))
    return now if search.run.stop == Stop.TARGET else math.inf


def pycmas_time(problem: Benchmark, workers: int, population: int, seed: int) -> float:
    """Return pycma's time to the target, where the workers share each generation and wait for its last point."""
    start = problem.start(seed)
    durations = _durations(seed)
    now = 0.0
    evaluations = 0
    generations = cma.pycma(problem.domain, start.mean, start.spread, population, seed)
    samples = next(generations)
    while evaluations < BUDGET:
        free = [now] * workers
        values = []
        for sample in samples:
            heapq.heapreplace(free, end := free[0] + next(durations))
            values.append(problem.objective(nearest_numbers(problem.domain, sample)))
            if values[-1] <= TARGET:
                return end
        now = max(free)
        evaluations += len(samples)
        try:
            samples = generations.send(values)
        except StopIteration as stop:
            generations = cma.pycma(
                problem.domain, start.mean, start.spread, 2 * stop.value, seed + evaluations
            )
            samples = next(generations)
    return math.inf


def simulated(scores: Scores) -> None:
    """Compare times to the target on the paper's mixed problems at N = 20, if an evaluation takes 0.5 to 1.5."""
    problems = [FAMILIES[name].build(DIM, 1) for name in MIXED]

    def typical(times: Iterator[float]) -> float:
        """Return the geometric mean over the problems of the median over the seeds."""
        return statistics.geometric_mean(np.median(np.reshape(list(times), (len(problems), -1)), axis=1))

    trials = list(itertools.product(problems, SEEDS))
    for workers in (1, 2, 4, 8, 16, 32, 64):
        auto, cmawm = (
            typical(time_to_target(name, problem, workers, seed) for problem, seed in trials)
            for name in ("auto", "cmawm")
        )
        # Its default population of 12, or the next one that leaves no worker idle.
        peer = min(
            typical(pycmas_time(problem, workers, population, seed) for problem, seed in trials)
            for population in {12, workers * math.ceil(12 / workers)}
        )
        if workers == 1:
            alone = auto
        for name, value in (("auto", auto), ("cmawm", cmawm), ("pycma", peer)):
            scores.show(f"{workers} at a time: {name}", value)
        scores.show("  auto: sooner than with one", alone / auto, "×", 3.5 if workers == 8 else -math.inf)
        scores.show("  auto: sooner than pycma", peer / auto, "×", 1 if workers == 8 else -math.inf)


def busy(scores: Scores) -> None:
    """Measure the share of a whole `minimize` that 8 processes spend in evaluations of 200 ms."""
    space = Space([Real(-3, 5)] * 5 + [Integer(-3, 5)] * 5)

    def sleeping(x: Floats) -> float:
        time.sleep(0.2)
        return float(x @ x)

    for model in (False, True):
        minimize(lambda x: x @ x, space, 200, seed=0, workers=2, options={"model": model})  # to compile
        began = time.perf_counter()
        result = minimize(sleeping, space, 800, seed=0, workers=8, options={"model": model})
        share = 100 * result.evaluations * 0.2 / 8 / (time.perf_counter() - began)
        scores.show(f"800 evaluations, {'with' if model else 'without'} the model", share, "%", 90)
