"""The interface of an optimization method. A method only proposes and learns; `run` does the rest.

A method is a module with `begin(domain, start, options)`, which makes its state as a struct. The module that
declares the struct has the functions `propose`, `learn`, `inject` and `describe` of `Steps`, each with the
state as its first argument. If its variables are correlated, `root_of_covariance(state, domain)` returns a
matrix U such that UᵀU has those correlations.

Methods work on one candidate at a time, so a run can end inside a generation.
"""

import importlib
import math
import sys
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Floats, Matrix
from optimizer.compiler.jit import Bound, InPython
from optimizer.compiler.structs import struct
from optimizer.engine.random import Rng
from optimizer.errors import InputError
from optimizer.options import Option, Options, resolve
from optimizer.spaces.domain import Domain, Start
from optimizer.spaces.space import Space, codec_of
from optimizer.stops import Stop


@struct
class Distribution:
    """A method's search distribution, in coordinates. What the method does not have or know is NaN."""

    mean: Floats
    std: Floats
    sigma: float = math.nan
    f_mean: float = math.nan
    p_succ: float = math.nan  # the smoothed success rate


@struct
class Clock:
    """The run's count of evaluations. A method cannot count them itself, since it is not told of every one."""

    evaluations: int = 0


NO_ROUTINE: Any = InPython(abs)  # in place of one that is never called
_UNREAD_CLOCK = Clock()
_NO_TRACES = np.empty(0)


@struct
class Steps:
    """A method's functions, bound to its state, as compiled code calls them."""

    # Write the next candidate, which is legal and finite even after the method has asked to stop.
    propose: Callable[[Domain, Rng, Floats], None]
    # Take that candidate and its value. Once this has returned a stop, it is not called again.
    learn: Callable[[Domain, Rng, Floats, float], Stop]
    # Continue from a point that it did not propose, such as the user's start. The point is the best so far.
    inject: Callable[[Domain, Floats, float], None]
    # For traces. It changes nothing in the state.
    describe: Callable[[Domain, Distribution], None]
    # Steps in Python write the user's numbers instead of coordinates, and receive NaN instead of +∞.
    in_python: bool = False
    clock: Clock = _UNREAD_CLOCK
    # A user's own traces, and the routine that fills them in. It runs only for a trace's rows.
    traced: Floats = _NO_TRACES
    measure: Callable[[], None] = NO_ROUTINE


def steps_of(state: Any, **extras: Any) -> Steps:
    """Bind a method's state to the step functions of the module that declares the state's class."""
    module = sys.modules[type(state).__module__]
    return Steps(
        propose=Bound(module.propose, state),
        learn=Bound(module.learn, state),
        inject=Bound(module.inject, state),
        describe=Bound(module.describe, state),
        **extras,
    )


def root_of_covariance(steps: Steps, domain: Domain) -> Matrix | None:
    """Return the method's root of its covariance, or None if it has no correlations or is written in Python."""
    if not isinstance(steps.learn, Bound):
        return None
    root = getattr(sys.modules[type(steps.learn.state).__module__], "root_of_covariance", None)
    return root and root(steps.learn.state, domain)


class Setting(NamedTuple):
    """All that a method may know of its run."""

    space: Space
    domain: Domain
    start: Start
    seed: int
    budget: int
    options: Options


@dataclass(frozen=True)
class Method:
    """An optimizer: its name, its options and how it begins."""

    name: str
    summary: str
    module: str  # where `begin(domain, start, options)` makes its state
    options: tuple[Option, ...] = ()
    binary_only: bool = False
    runs_python: bool = False  # in every evaluation
    takes_any_option: bool = False
    needs_plateau_search: bool = True  # on a plateau; see `plateau`
    proposer: str = "optimizer.engine.proposer"  # the module with its `Proposer`
    is_sequential: bool = True  # each candidate needs the value of the last

    def begin(self, setting: Setting, numbers: Floats, distribution: Distribution) -> Steps:
        """Make the method's state for one run.

        `numbers` and `distribution` are the run's own. Steps in Python keep them, since they get no arrays as
        arguments.
        """
        module = importlib.import_module(self.module)
        return steps_of(module.begin(setting.domain, setting.start, setting.options))

    def traces_of(self, steps: Steps) -> tuple[str, ...]:
        """Return the names of the entries of `steps.traced`."""
        return ()

    def needs_proposer(self, setting: Setting) -> bool:
        """Return whether the run needs Python even for one point at a time without constraints."""
        return False

    def is_noisy(self, setting: Setting) -> bool:
        """Return whether the run's result is its `Proposer`'s estimate, and not the best value seen."""
        return False

    def resolve(self, space: Space, given: Mapping[str, Any]) -> Options:
        """Return every option's value on this space, checked, with defaults for those that are not given."""
        if self.binary_only and not codec_of(space).is_binary:
            raise InputError(f"{self.name} works on binary variables only")
        return resolve(f"option of {self.name}", self.options, self.takes_any_option, space, given)

    def defaults(self, space: Space, names: Collection[str]) -> Options:
        """Return the defaults of the named options on this space, or nothing if some option lacks a default."""
        try:
            return {name: value for name, value in self.resolve(space, {}).items() if name in names}
        except InputError:
            return {}
