"""Moving a point's reals until it meets the known constraints, by Newton's method."""

import numpy as np

from optimizer.arrays import Floats
from optimizer.engine.proposer import Known
from optimizer.methods.auto.descent import MOST_COORDINATES, Frame, probes, tangents_from

_MOST_STEPS = 8
_REACH = 5.0  # of a step, in spreads


def repaired(frame: Frame, known: Known, point: Floats) -> Floats:
    """A feasible point nearby, or else `point` itself."""
    free, moved, violation = np.arange(frame.domain.reals), point, np.inf
    for steps in range(_MOST_STEPS if 0 < len(free) <= MOST_COORDINATES else 0):
        values = np.append(0.0, known(moved))
        if (values <= 0).all():
            return moved
        if not values.clip(0).sum() < 0.9 * violation:
            break
        violation, around = values.clip(0).sum(), probes(frame, moved, free, 1.0)
        theirs = np.array([[0.0, *known(probe)] for probe in around])
        with np.errstate(all="ignore"):
            tangents = tangents_from(frame, free, moved, values, around, theirs)
            if not tangents.slopes[values > 0].any(axis=1).all():
                break
            tangents.margins *= 0.1 ** max(steps - 2, 0)  # an equality's band may be narrower than they are
            moved = tangents.plan(moved, values, _REACH)
    return point
