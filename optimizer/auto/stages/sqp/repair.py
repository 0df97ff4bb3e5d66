"""Repairs a candidate of `auto` that violates the known constraints, which are cheap to check.

Newton's method moves the continuous variables and the wide integers. If that is not enough, the discrete
variables move one level at a time.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats, Integers
from optimizer.auto.stages.base import Host
from optimizer.auto.stages.sqp.linearization import MAX_COORDINATES, Frame, linearization_from, probes
from optimizer.auto.stages.sqp.local_search import neighbours, wide_integers
from optimizer.engine.proposer import Known
from optimizer.spaces.domain import Domain

_MAX_STEPS = 8
_MAX_MOVES = 30
_REACH = 5.0  # of a step, in spreads


class _Checked(NamedTuple):
    """A point with the values of the known constraints."""

    point: Floats
    values: Floats  # a zero for the objective, and then the constraints
    violation: float


_Check = Callable[[Floats], _Checked]
_Wanted = Callable[[Floats], bool]


def repaired_for(host: Host, frame: Frame, point: Floats) -> Floats:
    """Repair a stage's candidate. If the best point has failed on a bound, try first to avoid the bounds."""
    known = host.known
    assert known
    best = host.archive.best

    def checked(point: Floats) -> Floats:
        # The archive sees only repaired points. On an equality these all have one value, so it would not seem
        # graded.
        constraints = known(point)
        host.archive.update_grading(constraints)
        return constraints

    def is_wanted(point: Floats) -> bool:
        is_other = not best or (point != best.point)[frame.domain.n_continuous :].any()
        return is_other and host.is_new(point)

    if best and frame.has_failed_on_bound(best):
        cautious = frame._replace(avoids_bounds=True)
        inside = _repaired(cautious, checked, frame.off_bounds(point), is_wanted, host.rng)
        if (known(inside) <= 0).all():
            return inside
    return _repaired(frame, checked, point, is_wanted, host.rng)


def _repaired(
    frame: Frame, known: Known, point: Floats, is_wanted: _Wanted, rng: np.random.Generator
) -> Floats:
    """Return a feasible point nearby, or `point` itself if none is found.

    Discrete variables move only to a point that `is_wanted`, since the nearest feasible point is usually the
    one that this candidate was drawn around.
    """

    def checked(point: Floats) -> _Checked:
        values = np.append(0.0, known(point))
        return _Checked(point, values, values.clip(0).sum())

    domain = frame.domain
    reals = np.arange(frame.domain.n_continuous)
    here = _by_newton(frame, checked, checked(point), reals)
    if here.violation > 0 and len(wide := wide_integers(domain)):
        there = _by_newton(frame, checked, here, np.append(reals, wide))
        here = there if there.violation or is_wanted(there.point) else here
    if domain.n_continuous < domain.dim:
        here = _by_levels(domain, checked, here, is_wanted, rng)
    return here.point if here.violation == 0 else point


def _by_levels(
    domain: Domain, checked: _Check, here: _Checked, is_wanted: _Wanted, rng: np.random.Generator
) -> _Checked:
    """Move repeatedly to the first discrete neighbour, in a random order, that has a smaller violation."""
    for _ in range(_MAX_MOVES):
        for there in map(checked, neighbours(domain, here.point, rng) if here.violation > 0 else ()):
            if there.violation < here.violation and (there.violation or is_wanted(there.point)):
                here = there
                break
        else:
            break
    return here


def _by_newton(frame: Frame, checked: _Check, here: _Checked, free: Integers) -> _Checked:
    """Take Newton steps towards the constraints for as long as they help."""
    for _ in range(_MAX_STEPS if 0 < len(free) <= MAX_COORDINATES else 0):
        if not here.violation > 0:
            break
        around = probes(frame, here.point, free, 1.0)
        theirs = np.array([checked(probe).values for probe in around])
        with np.errstate(all="ignore"):
            linear = linearization_from(frame, free, here.point, here.values, around, theirs)
            if not linear.derivatives[here.values > 0].any(axis=1).all():
                break
            there = checked(
                linear.plan(here.point, here.values, linear.radius_to_feasibility(here.values, _REACH))
            )
        # The back-offs are wider than an equality's tolerance.
        if (there.values[1:] <= 2 * linear.back_offs).all():
            frame = frame._replace(difference=frame.difference * 1e-3)
        elif not linear.distances(there.values).sum() < 0.9 * linear.distances(here.values).sum():
            break
        here = there
    return here
