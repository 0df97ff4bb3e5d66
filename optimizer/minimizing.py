"""`minimize`: we call the objective."""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from optimizer.ask_tell import as_method, checked_seed, checked_setting
from optimizer.compiler.jit import entry_point
from optimizer.driver.dispatch import Dispatch, Submit, at_once
from optimizer.driver.journal import Journal
from optimizer.driver.search import Constraints, Search
from optimizer.driver.tally import Callback, Result, Tally
from optimizer.engine.run import step
from optimizer.errors import InputError, is_number, sequential, whole_number
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.space import Space, as_space, codec_of
from optimizer.stops import Stop

Objective = Callable[[Point], Any]

_MOST_WORKERS = 4096


def minimize(
    objective: Objective,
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
    constraints: Constraints | None = None,
    known: Iterable[tuple[Point, Any]] | None = None,
    workers: int | None = None,
    executor: Executor | None = None,
    journal: str | os.PathLike[str] | None = None,
) -> Result:
    """Search `space` for the point with the least `objective(point)`.

    The run ends after `budget` evaluations (1000·N by default), at a value as good as `target`,
    after `time_limit` seconds, or when `callback(point, value)` returns True.

    `optimizer` is a name, a subclass of `Variant`, an object with `ask` and `tell`, or what makes one.

    Constraints hold at ≤ 0. The objective may return `(value, [g1, g2])`; and `constraints(point)` may give
    a list of cheap ones, which no point that the objective sees will break.

    `workers` evaluations run at a time, in processes or in `executor`. `known` has earlier `(point, value)`
    pairs, which cost no budget. The file `journal` keeps every evaluation, and the same call carries on from it.

    Ctrl-C returns what was found. An exception from the objective or the callback propagates, with
    the `Result` so far as its attribute `result`.
    """
    space, method = as_space(space), as_method(optimizer)
    if not callable(objective):
        raise InputError(f"the objective must be a function, not {objective!r}")
    budget = 1000 * max(space.dim, 1) if budget is None else whole_number("budget", budget, 1, 2**62)
    if target is not None and (not is_number(target) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}")
    if time_limit is not None and not (is_number(time_limit) and time_limit > 0):
        raise InputError(f"time_limit must be a positive number of seconds, not {time_limit!r}")
    count = _workers(workers, executor)
    if count > 1 and method.is_sequential:
        raise sequential(method.name)
    setting = checked_setting(method, space, checked_seed(seed), x0, options or {}, budget)
    signed_target = -target if maximize and target is not None else target

    with contextlib.ExitStack() as stack:
        kept = None
        if journal is not None:
            kept = stack.enter_context(contextlib.closing(Journal(journal, codec_of(space), setting.seed)))
            setting = setting._replace(seed=kept.seed) if seed is None else setting
        search = Search(method, setting, signed_target, constraints)
        search.begin()
        tally = stack.enter_context(
            contextlib.closing(Tally(search, maximize, callback, time_limit, progress))
        )
        if known is not None:
            _add_known(tally, known)
        submit = _submitter(objective, search.codec, count, executor, stack)
        try:
            if kept:
                kept.replay(tally)
            elif count == 1 and executor is None:
                _run_plainly(objective, tally)
            if not tally.stop:
                Dispatch(tally, kept, submit, count).run()
        except KeyboardInterrupt:
            return tally.result(Stop.INTERRUPTED)
        except Exception as error:
            result = tally.result(Stop.ERROR)
            with contextlib.suppress(AttributeError):  # its class may be frozen
                error.result = result  # type: ignore[attr-defined]
                error.add_note(f"The best point so far is in this exception's `result`: {result}")
            raise
        return tally.result(tally.stop)


def _run_plainly(objective: Objective, tally: Tally) -> None:
    """At the compiled step's speed, for as long as the search is plain."""
    search, sign, is_watched = tally.search, tally.sign, tally.is_watched
    if not search.is_plain:
        return
    run, numbers, point_of = search.run, search.run.numbers, search.codec.point
    tell, keep, stop = entry_point(step), tally.values.append, 0
    while not stop:
        value = objective(point_of(numbers))
        if not isinstance(value, float):
            value, measured = search.read(value)
            if len(measured) and (candidate := search.ask()):
                tally.take(candidate, value, measured)
                tally.watch(candidate.numbers, value)
                return
        evaluated = numbers.copy() if is_watched else numbers
        keep(value * sign)
        stop = tell(run, value * sign)
        if is_watched:
            stop = tally.watch(evaluated, value)


def _workers(workers: Any, executor: Any) -> int:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if workers is not None:
        return whole_number("workers", workers, 1, _MOST_WORKERS)
    # The standard library's pools tell their size only there.
    return 1 if executor is None else getattr(executor, "_max_workers", None) or os.cpu_count() or 1


def _submitter(
    objective: Objective, codec: Codec, workers: int, executor: Executor | None, stack: contextlib.ExitStack
) -> Submit:
    if executor is not None:
        return lambda point: executor.submit(objective, point)
    if workers == 1:
        return at_once(objective)
    from optimizer.driver.processes import Processes

    return stack.enter_context(contextlib.closing(Processes(objective, codec, workers))).submit


def _add_known(tally: Tally, known: Any) -> None:
    if not isinstance(known, Iterable) or isinstance(known, str | Mapping):
        raise InputError(f"known must be a list of (point, value) pairs, not {known!r}")
    for place, pair in enumerate(known):
        try:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"expected (point, value), not {pair!r}")
            tally.add_known(tally.search.codec.numbers(pair[0]), *tally.search.read(pair[1]))
        except InputError as error:
            raise InputError(f"known[{place}]: {error}") from None
