"""The local search of `auto` under constraints: SQP on the continuous variables, with discrete moves in between.

A discrete move usually violates a constraint until the continuous variables have followed, so its own value
says little. Every neighbour is evaluated once. The Lagrangian then estimates its value after reoptimization,
and adding two neighbours' changes estimates that of a double move. The most promising moves get an SQP run.
"""

import numpy as np

from optimizer.arrays import Floats, Integers, Matrix
from optimizer.auto.archive import Observation
from optimizer.auto.stages.sqp.coroutine import Query, Requesting, evaluated
from optimizer.auto.stages.sqp.linearization import Frame, Linearization
from optimizer.auto.stages.sqp.trust_region import descend, tighten
from optimizer.engine.encoding import level_width, rounded
from optimizer.engine.ranking import INFEASIBLE
from optimizer.spaces.domain import Domain

_FEW_LEVELS = 4  # an integer with more takes part in the first SQP run
_MAX_NEIGHBOURS = 80
_MAX_MOVES = 100
# An SQP run goes to so many moves that are predicted to improve, and to so many that are not.
_PROMISING_MOVES = 6
_OTHER_MOVES = 2
_REACH = 3.0  # the trust radius after a discrete move, in spreads


def search(frame: Frame, start: Floats, best: Observation, seed: int) -> Requesting[None]:
    """Search from `start` to a local optimum, and end early if that turns out to be `best`."""
    domain = frame.domain
    rng = np.random.default_rng(seed)
    reals = np.arange(domain.n_continuous)
    here = yield from evaluated(start)
    if len(wide := wide_integers(domain)):
        here, _ = yield from descend(frame, here, np.append(reals, wide))
    here, linear = yield from descend(frame, here, reals)
    for _ in range(_MAX_MOVES if domain.n_continuous < domain.dim else 0):
        if (start != best.point).any() and _is_same_optimum(domain, here, best):
            return
        around = yield Query(neighbours(domain, here.point, rng))
        for point, values in _promising(here, around, linear):
            tried = yield from evaluated(linear.plan(point, values, _REACH))
            found, its_linear = yield from descend(frame, tried, reals, cutoff=here.fitness)
            if found.fitness < here.fitness:
                here = found
                linear = its_linear
                break
        else:
            break
    if here.fitness <= best.fitness and here.fitness < INFEASIBLE:
        yield from tighten(linear, here)


def wide_integers(domain: Domain) -> Integers:
    """Return the coordinates of the integers that have enough levels for a derivative."""
    return domain.n_continuous + np.flatnonzero(
        domain.levels[: domain.n_ordered - domain.n_continuous] > _FEW_LEVELS
    )


def _is_same_optimum(domain: Domain, one: Observation, other: Observation) -> bool:
    is_level = abs(one.fitness - other.fitness) <= 1e-6 * abs(other.fitness)
    return is_level and bool((one.point == other.point)[domain.n_continuous :].all())


def neighbours(domain: Domain, point: Floats, rng: np.random.Generator) -> Matrix:
    """Return the points that differ from `point` in one discrete variable: by one level, or in its category."""
    changes: list[tuple[int, float]] = []
    for j in range(domain.n_continuous, domain.dim):
        if j < domain.n_ordered:
            width = level_width(domain.axes[j], point[j])
            changes += [(j, point[j] + width), (j, point[j] - width)]
        else:
            changes += [(j, other) for other in range(int(domain.high[j]) + 1)]
    places, numbers = zip(
        *(changes[k] for k in rng.permutation(len(changes))[: 2 * _MAX_NEIGHBOURS]), strict=True
    )
    points = np.tile(point, (len(places), 1))
    points[range(len(places)), places] = numbers
    points = rounded(domain, points)
    return points[(points != point).any(axis=1)][:_MAX_NEIGHBOURS] if (points != point).any() else points[:1]


def _promising(
    here: Observation, around: list[Observation], linear: Linearization
) -> list[tuple[Floats, Floats]]:
    """Return the most promising single and double moves, as points with their predicted values."""
    points = np.array([s.point for s in around])
    values = np.array([s.values for s in around])
    # A neighbour that a known constraint kept out may still be half of a good pair.
    changes = np.nan_to_num(values - here.values)
    is_moved = (points != here.point)[:, linear.frame.domain.n_continuous :]
    first, second = np.nonzero(np.triu(~(is_moved @ is_moved.T)))
    is_seconds = np.pad(is_moved[second], ((0, 0), (linear.frame.domain.n_continuous, 0)))
    points = np.vstack([points, np.where(is_seconds, points[second], points[first])])
    values = np.vstack([values, here.values + changes[first] + changes[second]])

    # The violation that remains if the continuous variables do their best for each constraint separately.
    domain = linear.frame.domain
    free = linear.free
    jacobian = linear.derivatives[1:]
    ends = [linear.step(here.point, end).clip(-_REACH, _REACH) for end in (domain.low, domain.high)]
    excess = (values[:, 1:] + np.minimum(jacobian * ends[0], jacobian * ends[1]).sum(axis=1)).clip(0)
    units = abs(changes[:, 1:]).max(axis=0) + 1e-300
    violation = np.nansum(excess / units, axis=1)
    lagrangian = values[:, 0] + np.nan_to_num(values[:, 1:]) @ linear.multipliers
    order = np.lexsort([lagrangian, violation])
    if here.fitness < INFEASIBLE:
        is_promising = (violation == 0) & ~(lagrangian >= here.fitness)
        count = min(int(is_promising.sum()), _PROMISING_MOVES) + _OTHER_MOVES * (len(free) > 0)
        order = order[np.argsort(~is_promising[order], kind="stable")]
    else:
        count = _PROMISING_MOVES
    return [(points[k], values[k]) for k in order[:count]]
