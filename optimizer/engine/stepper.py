"""Driving a run from Python, at one compiled call an evaluation."""

import functools
from collections.abc import Callable
from typing import Any

from numba import types
from numba.experimental import structref

from optimizer.engine.jit import entry_point
from optimizer.engine.run import Run, next_candidate, take_value


@structref.register
class _HandleType(types.StructRef):
    pass


class Handle(structref.StructRefProxy):
    """Arrays that are already unpacked for compiled code. Unpacking them costs more than a step."""


structref.define_proxy(Handle, _HandleType, ["contents"])


def _open(run: Run, fresh: bool) -> Any:
    if fresh:
        next_candidate(run)
    return Handle(run)


def _step(handle: Any, f: float) -> int:
    run = handle.contents
    take_value(run, f)
    next_candidate(run)
    return run.tally.stop


def stepper(run: Run, fresh: bool = True) -> Callable[[float], int]:
    """A function that takes the value of `run.numbers`, writes the next ones and returns the `Stop`.

    A `fresh` run gets its first candidate now; a restored one has its candidate already.
    """
    variant = type(run.state).__name__
    handle = entry_point(_open, variant, run, fresh, owns=True)(run, fresh)
    return functools.partial(entry_point(_step, variant, handle, 0.0, owns=True), handle)
