"""`minimize`: we call the objective."""

import contextlib
import math
import time
from array import array
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from optimizer.arrays import Floats
from optimizer.ask_tell import Optimizer, as_method, checked_run
from optimizer.compiler.jit import entry_point
from optimizer.engine.run import step
from optimizer.errors import InputError, is_number, objective_value, whole_number
from optimizer.spaces.codec import Point
from optimizer.spaces.space import Space, as_space, codec_of
from optimizer.stops import Stop

Callback = Callable[[Point, float], Any]


@dataclass(frozen=True, eq=False)
class Result:
    x: Point  # the best point; None if nothing was evaluated
    f: float
    evaluations: int
    success: bool  # the target was reached
    stop_reason: str
    history: Floats = field(repr=False)  # the best value after each evaluation


def minimize(
    objective: Callable[[Point], float],
    space: Space,
    budget: int | None = None,
    *,
    seed: int | None = None,
    optimizer: Any = "auto",
    target: float | None = None,
    x0: Point = None,
    options: Mapping[str, Any] | None = None,
    time_limit: float | None = None,
    callback: Callback | None = None,
    maximize: bool = False,
    progress: bool = False,
) -> Result:
    """Search `space` for the point with the least `objective(point)`.

    The run ends after `budget` evaluations (1000·N by default), at a value as good as `target`,
    after `time_limit` seconds, or when `callback(point, value)` returns True.

    `optimizer` is a name, a subclass of `Variant`, an object with `ask` and `tell`, or what makes one.

    Ctrl-C returns what was found. An exception from the objective or the callback propagates, with
    the `Result` so far as its attribute `result`.
    """
    space = as_space(space)
    if not callable(objective):
        raise InputError(f"the objective must be a function, not {objective!r}")
    budget = 1000 * max(space.dim, 1) if budget is None else whole_number("budget", budget, 1, 2**62)
    if target is not None and (not is_number(target) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}")
    if time_limit is not None and not (is_number(time_limit) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")

    sign = -1.0 if maximize else 1.0
    signed_target = None if target is None else sign * target
    run = checked_run(
        as_method(optimizer), space, seed, x0, options or {}, budget=budget, target=signed_target
    )
    search = Optimizer(space, run)
    tell, numbers, point_of = entry_point(step), run.numbers, codec_of(space).point
    bar = _progress_bar(budget) if progress else None
    deadline = None if time_limit is None else time.monotonic() + time_limit
    values = array("d")

    def result(stop: int) -> Result:
        best = np.fmin.accumulate(np.array(values[: search.evaluations]))
        return Result(
            search.best_x,
            sign * search.best_f,
            len(best),
            stop == Stop.TARGET,
            Stop(stop).reason,
            sign * best,
        )

    stop = 0
    try:
        while not stop:
            value = objective(point_of(numbers))
            if not isinstance(value, float):
                value = objective_value(value)
            # A new copy for the callback, since the objective may have overwritten its own.
            point = point_of(numbers) if callback else None
            signed = -value if maximize else value
            values.append(signed)
            stop = tell(run, signed)
            if callback and callback(point, value) and not stop:
                stop = Stop.CALLBACK
            if deadline and not stop and time.monotonic() >= deadline:
                stop = Stop.TIME_LIMIT
            if bar is not None:
                bar.postfix = f"best {sign * run.best_f:.6g}"
                bar.update()
    except KeyboardInterrupt:
        stop = Stop.INTERRUPTED
    except Exception as error:
        with contextlib.suppress(AttributeError):
            error.result = result(Stop.ERROR)  # type: ignore[attr-defined]
        error.add_note(f"The best point so far is in this exception's `result`: {result(Stop.ERROR)}")
        raise
    finally:
        if bar is not None:
            bar.close()
    return result(stop)


def _progress_bar(budget: int) -> Any:
    from tqdm import tqdm

    return tqdm(total=budget, unit=" evaluations")
