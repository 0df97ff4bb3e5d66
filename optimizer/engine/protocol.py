"""What a method provides.

A method is a module with `begin(domain, start, options)`, which makes its state, and a body for
each step below. The state is a named tuple of arrays and records, so it pickles as it is. Methods
work on one candidate at a time, so a run can end inside a generation.
"""

from typing import Any

from optimizer.domain import Domain, Floats
from optimizer.engine.jit import generic
from optimizer.engine.random import Rng
from optimizer.stops import Stop


@generic
def propose(state: Any, domain: Domain, rng: Rng, point: Floats) -> None:
    """Write the next candidate, which is legal and finite even after the method has asked to stop."""
    raise NotImplementedError


@generic
def learn(state: Any, domain: Domain, rng: Rng, point: Floats, f: float) -> Stop:
    """Take the value of the last candidate. Once this has returned a stop, it is not called again."""
    raise NotImplementedError


@generic
def adopt(state: Any, domain: Domain, point: Floats, f: float) -> None:
    """Take the value of the user's own start, which the method did not propose."""
    raise NotImplementedError


@generic
def describe(state: Any, domain: Domain, mean: Floats, std: Floats) -> tuple[float, float]:
    """For traces: write each coordinate's mean and standard deviation, and return σ and f(m).

    What the method does not have or know is NaN.
    """
    raise NotImplementedError
