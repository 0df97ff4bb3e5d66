"""`minimize`, the library's main entry point: it checks its arguments, and runs a search on the user's objective.

With workers, a timeout or a journal, `driver.dispatch` makes the evaluations. Otherwise the loops below do.
"""

import contextlib
import math
import os
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from typing import Any

from optimizer.ask_tell import add_known, as_method, checked_seed, checked_setting
from optimizer.catalog import AUTO
from optimizer.compiler.jit import entry_point
from optimizer.driver import pools
from optimizer.driver.attempts import Attempts
from optimizer.driver.dispatch import Dispatch
from optimizer.driver.journal import Journal
from optimizer.driver.monitor import Callback, Monitor, Result
from optimizer.driver.pools import Objective, Pool
from optimizer.driver.search import Constraints, Search
from optimizer.engine.protocol import Method, Setting
from optimizer.engine.run import UNLIMITED, step
from optimizer.errors import InputError, is_number, sequential, whole_number
from optimizer.options import flag
from optimizer.processes.cores import usable_cores
from optimizer.spaces.codec import Codec, Point
from optimizer.spaces.space import PointT, Space, Variables, as_space, codec_of, space_of
from optimizer.stops import Stop

_MAX_WORKERS = 4096


def minimize(
    objective: Callable[[PointT], Any],
    space: Space[PointT] | Variables,
    budget: int | float | None = None,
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
    noisy: bool = False,
    tolerance: float = 0.0,
    timeout: float | None = None,
) -> Result[PointT]:
    """Search a space for the point with the least value of an objective.

    Parameters
    ----------
    objective : callable
        Takes a point and returns a number, or a pair of that and its constraints, which hold at ≤ 0. NaN ranks worst.
    space : Space
        The variables. A dict or a list of them will do too.
    budget : int, optional
        The most evaluations to make. The default is 1000 for each variable.
    seed : int, optional
        The default is a new one, or that of the journal.
    optimizer : str, type or object, default "auto"
        The name of a method, a subclass of `Variant` or `PopulationVariant`, an object with `ask` and `tell`,
        or a function that takes the space and makes such an object.
    target : float, optional
        Stop at a feasible point whose value is this good.
    x0 : point, optional
        The start, which is evaluated first.
    options : dict, optional
        The optimizer's options. `marginlab list` shows them.
    time_limit : float, optional
        Stop after so many seconds. It is checked between evaluations.
    callback : callable, optional
        Called as `callback(point, value)` after each evaluation, and stops the run by returning True.
    maximize : bool, default False
        Seek the greatest value. `target` and the result keep the objective's own sign.
    progress : bool, default False
        Show a progress bar on standard error.
    constraints : callable, optional
        A cheap function of a point that returns constraints. The objective never sees a point that breaks them.
    known : list of (point, value), optional
        Earlier evaluations, which cost no budget.
    workers : int, optional
        How many evaluations to make at a time: in local processes, or else in `executor`.
    executor : concurrent.futures.Executor, optional
        Where to make the evaluations. It stays open.
    journal : path, optional
        A file that keeps every evaluation. After a crash, the same call carries on from it.
    noisy : bool, default False
        Allow for noise: recommend a point, and estimate its value without bias. It needs `auto`.
    tolerance : float, default 0
        A constraint holds where its value is at most this.
    timeout : float, optional
        The most seconds for one evaluation. A point that exceeds it twice counts as NaN.

    Returns
    -------
    Result
        The best point, its value, and why the run ended. Ctrl-C also returns it.

    Raises
    ------
    ValueError
        If an argument is wrong, or the objective returns anything other than the above.
    Exception
        Whatever the objective or the callback raises, with the `Result` so far as its attribute `result`.

    Examples
    --------
    >>> from optimizer import Integer, Real, Space, minimize
    >>> space = Space({"width": Real(0, 5), "ribs": Integer(1, 9)})
    >>> result = minimize(lambda x: (x["width"] - 2) ** 2 + abs(x["ribs"] - 3), space, 100, seed=0)
    >>> round(result.x["width"], 3), result.x["ribs"]
    (2.0, 3)
    """
    space = as_space(space)
    method = as_method(optimizer)
    if not callable(objective):
        raise InputError(f"the objective must be a function, not {objective!r}")
    budget = 1000 * max(space.dim, 1) if budget is None else whole_number("budget", budget, 1, 2**62)
    if target is not None and (not is_number(target) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}")
    for name, seconds in {"time_limit": time_limit, "timeout": timeout}.items():
        if seconds is not None and not (is_number(seconds) and seconds > 0):
            raise InputError(f"{name} must be a positive number of seconds, not {seconds!r}")
    count = _workers(workers, executor)
    if count > 1 and method.is_sequential:
        raise sequential(method.name)
    if flag("noisy", noisy):
        if method is not AUTO:
            raise InputError(f"noisy=True needs the optimizer auto, not {method.name}")
        options = {**(options or {}), "noisy": True}
    setting = checked_setting(method, space, checked_seed(seed), x0, options or {}, budget)
    signed_target = -target if maximize and target is not None else target

    with contextlib.ExitStack() as stack:
        open_journal = None
        if journal is not None:
            open_journal = Journal(journal, codec_of(space), setting.seed, budget)
            stack.callback(open_journal.close)
            if open_journal.codec is not codec_of(space):
                setting = checked_setting(
                    method, space_of(open_journal.codec), setting.seed, x0, options or {}, budget
                )
            setting = _as_planned(
                open_journal, method, setting._replace(seed=open_journal.seed) if seed is None else setting
            )
        search = Search(method, setting, signed_target, constraints, tolerance)
        search.run.budget = min(budget, UNLIMITED)
        search.begin()
        monitor = Monitor(search, maximize, callback, time_limit, progress)
        stack.callback(monitor.close)
        if known is not None:
            add_known(search, known, monitor.add_known)
        pool = _pool(objective, search.codec, count, executor, timeout, stack)
        try:
            if open_journal:
                open_journal.replay(monitor)
            if not (open_journal or timeout or executor is not None or count > 1):
                _run_one_at_a_time(objective, monitor)
            elif not monitor.stop:
                with contextlib.closing(
                    Attempts(open_journal.attempts_path if open_journal else None)
                ) as attempts:
                    Dispatch(monitor, open_journal, attempts, pool, count, timeout).run()
        except KeyboardInterrupt:
            return monitor.result(Stop.INTERRUPTED)
        except Exception as error:
            result = monitor.result(Stop.ERROR)
            with contextlib.suppress(AttributeError):  # its class may be frozen
                error.result = result  # type: ignore[attr-defined]
                error.add_note(f"The best point so far is in this exception's `result`: {result}")
            raise
        search.warn_of_violations()
        return monitor.result(monitor.stop)


def _as_planned(journal: Journal, method: Method, setting: Setting) -> Setting:
    """Return the setting with the journal's budget, by which `auto` chose its first stage.

    A noisy run keeps the new budget, since it must know when to make its final estimate.
    """
    is_planned = method is AUTO and not AUTO.is_noisy(setting)
    return setting._replace(budget=journal.budget) if is_planned else setting


def _run_one_at_a_time(objective: Objective, monitor: Monitor) -> None:
    search = monitor.search
    while not monitor.stop and (numbers := search.next_point()) is not None:
        returned = objective(search.codec.point(numbers))
        if search.is_plain:
            returned = _run_on_plain_path(objective, monitor, returned)
        if not monitor.stop:
            evaluated = numbers.copy()
            value, measured = search.read(returned)
            monitor.take_next(value, measured)
            monitor.watch(evaluated, value)


def _run_on_plain_path(objective: Objective, monitor: Monitor, value: Any) -> Any:
    """Evaluate and call the compiled step until the run stops, or return the first result that has constraints."""
    run = monitor.search.run
    numbers = run.numbers
    point_of = monitor.search.codec.point
    tell = entry_point(step)
    keep = monitor.values.append
    sign = monitor.sign
    is_watched = monitor.is_watched
    while True:
        if not isinstance(value, float):
            number, measured = monitor.search.read(value)
            if len(measured):
                return value
            value = number
        evaluated = numbers.copy() if is_watched else numbers
        keep(value * sign)
        stop = tell(run, value * sign)
        if monitor.watch(evaluated, value) if is_watched else stop:
            return None
        value = objective(point_of(numbers))


def _workers(workers: Any, executor: Any) -> int:
    if executor is not None and not callable(getattr(executor, "submit", None)):
        raise InputError(f"executor must be a concurrent.futures.Executor, not {executor!r}")
    if workers is not None:
        return whole_number("workers", workers, 1, _MAX_WORKERS)
    return 1 if executor is None else pools.size_of(executor) or usable_cores()


def _pool(
    objective: Objective,
    codec: Codec,
    workers: int,
    executor: Executor | None,
    timeout: float | None,
    stack: contextlib.ExitStack,
) -> Pool:
    if executor is not None:
        return pools.in_executor(objective, executor, workers)
    if workers == 1 and not timeout:  # only another process can be ended
        return pools.in_this_thread(objective)
    from optimizer.driver.local_workers import LocalWorkers

    local = LocalWorkers(objective, codec, workers, timeout)
    stack.callback(local.close)
    return Pool(local.submit, workers)
