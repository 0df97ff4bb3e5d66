"""Four CMA-ES peers for sweeps: pycma, its lq-CMA-ES, and the two margin methods of the package `cmaes`.

Each is a `restarts.Driver`, set up as its own documentation advises. It gets our initial mean and standard
deviations (`spread`), and keeps its own defaults and stopping rules.
"""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from benchmarks.extras import require
from benchmarks.peers.restarts import RESTARTS, Generations, Restarting
from benchmarks.peers.threaded import driven
from optimizer.arrays import Floats
from optimizer.engine.ranking import split
from optimizer.errors import InputError
from optimizer.methods.in_python import PythonMethod
from optimizer.options import Options
from optimizer.spaces.domain import Domain, cell_box
from optimizer.spaces.space import Space, codec_of

_MAX_LISTED_LEVELS = 100_000


def _finite(values: Sequence[float]) -> list[float]:
    """Replace NaN and infinity by a finite number that ranks last, since the libraries do arithmetic on values."""
    finite = [value for value in values if math.isfinite(value)] or [0.0]
    last = max(finite) + abs(max(finite)) + 1
    return [value if math.isfinite(value) else last for value in values]


def _strategy(domain: Domain, mean: Floats, spread: Floats, population: int | None) -> Any:
    import cma

    options = {
        "bounds": list(cell_box(domain, domain.low, domain.high)),
        "integer_variables": np.flatnonzero(domain.is_whole).tolist(),
        "CMA_stds": spread,
        "seed": math.nan,
        "verbose": -9,  # which also turns the log files off
        "signals_filename": "",
    }
    return cma.CMAEvolutionStrategy(mean, 1.0, options | ({"popsize": population} if population else {}))


def pycma(domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int) -> Generations:
    """Run pycma's CMA-ES, with its augmented Lagrangian for any constraints."""
    import cma

    class SilentLagrangian(cma.constraints_handler.AugmentedLagrangian):
        # The constructor sets `logging` to 1, and then makes a folder for its log files.
        logging = property(lambda self: 0, lambda self, value: None)

    def generations() -> Generations:
        strategy = _strategy(domain, mean, spread, population)
        lagrangian = SilentLagrangian(domain.dim)
        while True:
            samples = strategy.ask()
            strategy.tell(samples, _augmented(lagrangian, (yield samples)))
            if strategy.stop():
                return strategy.popsize

    return _with_own_stream(generations(), seed)


def _augmented(lagrangian: Any, told: list[float]) -> list[float]:
    """Return a generation's augmented Lagrangian values, and update the multipliers as `ConstrainedFitnessAL`
    does.
    """
    values, rows = zip(*map(split, told), strict=True)
    if not len(rows[0]) or len(set(map(len, rows))) > 1:
        return _finite(told)
    finite = _finite(values)
    constraints = np.transpose([_finite(column) for column in np.transpose(rows)])
    augmented = [f + sum(lagrangian(g)) for f, g in zip(finite, constraints, strict=True)]
    if not lagrangian.is_initialized:
        lagrangian.set_coefficients(finite, constraints)
    best = int(np.argmin(augmented := _finite(augmented)))
    lagrangian.update(finite[best], constraints[best])
    return augmented


def _lq(domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int) -> Generations:
    """Run the lq-CMA-ES, with the loop of `cma.fmin_lq_surr2`."""
    import cma

    def solve(objective: Callable[[Floats], float]) -> int:
        strategy = _strategy(domain, mean, spread, population)
        worst = 0.0

        def finite(x: Floats) -> float:
            nonlocal worst
            value = objective(x)
            worst = max(worst, value) if math.isfinite(value) else worst
            return _finite([worst, value])[1]

        surrogate = cma.fitness_models.SurrogatePopulation(finite)
        while not strategy.stop():
            samples = strategy.ask()
            strategy.tell(samples, surrogate(samples))
            strategy.inject([surrogate.model.xopt])
        return strategy.popsize

    return _with_own_stream(driven(solve), seed)


def _with_own_stream(generations: Generations, seed: int) -> Generations:
    """Run a driver with a private state in NumPy's global generator, which pycma uses whatever its options say."""
    stream = np.random.RandomState(seed)
    values = cast(Any, None)
    with contextlib.closing(generations):
        while True:
            try:
                with _as_global(stream):
                    samples = generations.send(values)
            except StopIteration as stop:
                return stop.value
            values = yield samples


@contextlib.contextmanager
def _as_global(stream: np.random.RandomState) -> Iterator[None]:
    users_own = np.random.get_state(legacy=False)
    np.random.set_state(stream.get_state())
    try:
        # pycma takes the remainder of an infinite bound, and issues warnings of its own.
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):
            yield
    finally:
        stream.set_state(np.random.get_state())
        np.random.set_state(users_own)


def _cmawm(domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int) -> Generations:
    import cmaes

    # In units of the spread, since the stopping rules of `cmaes` assume numbers near one.
    bounds = np.column_stack([domain.low / spread, domain.high / spread])
    steps = domain.is_whole / spread
    strategy = cmaes.CMAwM(mean / spread, 1.0, bounds, steps, seed=seed, population_size=population)
    while True:
        encoded, raw = zip(*(strategy.ask() for _ in range(strategy.population_size)), strict=True)
        values = _finite((yield [sample * spread for sample in encoded]))
        strategy.tell(list(zip(raw, values, strict=True)))
        if strategy.should_stop():
            return strategy.population_size


def _catcmawm(domain: Domain, mean: Floats, spread: Floats, population: int | None, seed: int) -> Generations:
    import cmaes

    low = domain.low
    high = domain.high
    whole = domain.is_whole
    # Its documentation asks for bits to be given as categories.
    unordered = whole & ((np.arange(domain.dim) >= domain.n_ordered) | (high - low == 1))
    x, z, c = map(np.flatnonzero, (~whole, whole & ~unordered, unordered))
    normal = np.concatenate([x, z])
    strategy = cmaes.CatCMAwM(
        x_space=[[low[j] / spread[j], high[j] / spread[j]] for j in x] or None,
        z_space=[(np.arange(low[j], high[j] + 1) / spread[j]).tolist() for j in z] or None,
        c_space=[int(high[j] - low[j]) + 1 for j in c] or None,
        population_size=population,
        mean=(mean / spread)[normal],
        sigma=1.0,
        cov=np.eye(len(normal)),
        seed=seed,
    )

    def coordinates(solution: Any) -> Floats:
        sample = np.empty(domain.dim)
        sample[x] = solution.x
        sample[z] = solution.z
        sample *= spread
        if len(c):
            sample[c] = low[c] + solution.c.argmax(axis=1)
        return sample

    while True:
        solutions = [strategy.ask() for _ in range(strategy.population_size)]
        values = _finite((yield [coordinates(solution) for solution in solutions]))
        strategy.tell(list(zip(solutions, values, strict=True)))
        if len(normal) and strategy.should_stop():
            return strategy.population_size


@dataclass(frozen=True, kw_only=True)
class _Peer(PythonMethod):
    package: str
    least_dim: int
    lists_levels: bool

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        require(self.package, "peers", self.name)
        if space.dim < self.least_dim:
            raise InputError(f"{self.name} needs {self.least_dim} or more variables that are not fixed")
        domain = codec_of(space).domain
        if self.lists_levels and np.any(domain.is_whole & (domain.high - domain.low >= _MAX_LISTED_LEVELS)):
            raise InputError(
                f"{self.name} lists every value of an integer, so the limit is {_MAX_LISTED_LEVELS:,}"
            )
        return super().resolve(space, given)


PEERS = [
    _Peer(
        name,
        summary,
        options=RESTARTS,
        make=functools.partial(Restarting, driver),
        package=package,
        least_dim=2 if package == "cma" else 1,
        lists_levels=driver is _catcmawm,
    )
    for name, package, driver, summary in (
        ("pycma", "cma", pycma, "pycma's CMA-ES with its integer handling"),
        ("pycma-lq", "cma", _lq, "pycma's lq-CMA-ES, with a linear or quadratic model"),
        ("cmaes-cmawm", "cmaes", _cmawm, "the CMA-ES with margin of the cmaes package"),
        ("cmaes-catcmawm", "cmaes", _catcmawm, "CatCMA with Margin of the cmaes package"),
    )
]
