"""Moving a point until it meets the known constraints: by Newton's method, and then level by level."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from optimizer.arrays import Floats, Integers
from optimizer.auto.stages.base import Host
from optimizer.auto.stages.sqp.linearization import MOST_COORDINATES, Frame, linearization_from, probes
from optimizer.auto.stages.sqp.local_search import neighbours, wide_integers
from optimizer.engine.proposer import Known
from optimizer.spaces.domain import Domain

_MOST_STEPS = 8
_MOST_MOVES = 30
_REACH = 5.0  # of a step, in spreads


class _Checked(NamedTuple):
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
        # Repaired points all lie on an equality, and would not show that it says more than yes or no.
        host.archive.note_answers(constraints := known(point))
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
    """A feasible point nearby, or else `point` itself.

    If the reals do not suffice, discrete variables move too, but only to a point that `is_wanted`:
    the nearest one is mostly that from which this was drawn.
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
    """Each move is to the first neighbour that is nearer, in a random order."""
    for _ in range(_MOST_MOVES):
        for there in map(checked, neighbours(domain, here.point, rng) if here.violation > 0 else ()):
            if there.violation < here.violation and (there.violation or is_wanted(there.point)):
                here = there
                break
        else:
            break
    return here


def _by_newton(frame: Frame, checked: _Check, here: _Checked, free: Integers) -> _Checked:
    """Take Newton steps towards the constraints for as long as they help."""
    for _ in range(_MOST_STEPS if 0 < len(free) <= MOST_COORDINATES else 0):
        if not here.violation > 0:
            break
        around = probes(frame, here.point, free, 1.0)
        theirs = np.array([checked(probe).values for probe in around])
        with np.errstate(all="ignore"):
            linear = linearization_from(frame, free, here.point, here.values, around, theirs)
            if not linear.derivatives[here.values > 0].any(axis=1).all():
                break
            there = checked(linear.plan(here.point, here.values, linear.reaching(here.values, _REACH)))
        if (there.values[1:] <= 2 * linear.back_offs).all():  # an equality's band is narrower than they are
            frame = frame._replace(difference=frame.difference * 1e-3)
        elif not linear.distances(there.values).sum() < 0.9 * linear.distances(here.values).sum():
            break
        here = there
    return here
