"""The ask/tell interface, in which the user's code calls the objective: `create` and its `Optimizer`.

Both are thin layers over `driver.search.Search`. A search is *plain* while it has one point at a time, no
constraints and no surrogate. Its whole step is then compiled, and it keeps no list of pending points. A
point's *numbers* are its encoding as a float array. The checks of arguments at the end also serve `minimize`.
"""

import contextlib
import itertools
import secrets
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Generic, NamedTuple, overload

import numpy as np

from optimizer import scaled
from optimizer.arrays import Floats, Matrix
from optimizer.catalog import find_method
from optimizer.compiler.jit import entry_point
from optimizer.driver.search import Constraints, Search
from optimizer.engine.encoding import nearest_numbers
from optimizer.engine.proposer import Candidate
from optimizer.engine.protocol import Distribution, Method, Setting, root_of_covariance
from optimizer.engine.run import UNLIMITED, describe, step
from optimizer.errors import InputError, sequential, whole_number
from optimizer.methods.in_python import PythonMethod
from optimizer.methods.users import users_method
from optimizer.spaces import moments, rounding
from optimizer.spaces.codec import Point
from optimizer.spaces.domain import default_start
from optimizer.spaces.space import PointT, Space, Variables, as_space, beginning_of, codec_of
from optimizer.stops import Stop

_FLOATS = (float, np.float64)


class Optimizer(Generic[PointT]):
    """An optimizer that hands out points and takes their values. `create` makes one.

    It can be pickled at any moment, and then carries on exactly under the same version of marginlab.

    Examples
    --------
    >>> from optimizer import Real, create
    >>> search = create("auto", [Real(-1, 1)] * 2, seed=0)
    >>> for x in reversed(search.ask(8)):
    ...     search.tell(x, x @ x)
    >>> search.evaluations
    8
    """

    def __init__(self, search: Search, budget: int) -> None:
        self._search = search
        self._run = search.run
        self._codec = search.codec
        self._budget = budget
        self._asked: Point = None  # the point that `ask()` without a count has handed out
        self._candidate: Candidate | None = None  # its candidate, unless the search is plain

    @overload
    def ask(self, count: None = None) -> PointT: ...

    @overload
    def ask(self, count: int) -> list[PointT]: ...

    def ask(self, count: int | None = None) -> Any:
        """Hand out the next point to evaluate, or several.

        Parameters
        ----------
        count : int, optional
            How many more points to hand out. Without it, asking again gives the same point until its value is told.

        Returns
        -------
        point or list of points
            With a `count` it is a list, which is shorter only if no other points are left.

        Raises
        ------
        ValueError
            If a sequential method is asked for a second point, or no point satisfies `constraints`.
        """
        if count is not None:
            return self._ask_several(whole_number("the count", count, 0))
        if self._search.is_plain or self._search.resume_plain_path():
            self._asked = point = self._codec.point(self._run.numbers)
            return point
        if self._candidate is None:
            is_taken = self._search.is_sequential and self._search.pending
            self._candidate = (
                self._search.pending[0] if is_taken else self._search.ask() or self._repeat_a_point()
            )
        self._asked = point = self._codec.point(self._candidate.numbers)
        return point

    def tell(self, x: Point, value: Any) -> None:
        """Report the value of a point that was asked for.

        Parameters
        ----------
        x : point
            The point, unchanged. A copy whose reals were rounded to at least six significant digits will do.
        value : float or (float, constraints)
            Lower is better, and NaN is the worst value. A constraint holds at ≤ 0.

        Raises
        ------
        ValueError
            If the point is not pending, or the value is not a number.
        """
        search = self._search
        if search.is_plain and x is self._asked and x is not None and type(value) in _FLOATS:
            entry_point(step)(self._run, value)
            self._asked = None
            return
        numbers = self._pending_numbers(x)
        value, measured = search.read(value)
        if search.is_plain:
            search.take(value, measured)
            self._asked = None
            return
        candidate = next(c for c in search.pending if (c.numbers == numbers).all())
        search.tell(candidate, value, measured)
        if candidate is self._candidate:
            self._asked = self._candidate = None

    @property
    def evaluations(self) -> int:
        """How many values have been told."""
        return self._run.evaluations

    @property
    def best_x(self) -> PointT | None:
        """The best feasible point or else the least violating one, or with `noisy` the recommended one.

        It is None until a value has been told.
        """
        numbers = self._search.best_numbers
        return None if numbers is None else self._codec.point(numbers)

    @property
    def best_f(self) -> float:
        """The value of `best_x`."""
        return self._search.best_value

    @property
    def f_error(self) -> float:
        """The standard error of `best_f`: zero without `noisy`, and infinite until that has an estimate."""
        return self._search.best_error

    @property
    def feasible(self) -> bool:
        """Whether `best_x` meets the constraints."""
        return self._search.violation == 0

    @property
    def stop_reason(self) -> str | None:
        """Why the search has ended, or None.

        `ask` still gives legal points afterwards. If only the budget is used up, the search goes on as usual.
        """
        if self._run.stop:
            return Stop(self._run.stop).reason
        return Stop.BUDGET.reason if self._run.evaluations >= self._budget else None

    @property
    def mean(self) -> Point:
        """The mean of the distribution that points are drawn from, as a point whose integers need not be whole."""
        mean = self._distribution().mean
        return moments.mean_point(self._codec, mean, nearest_numbers(self._run.domain, np.nan_to_num(mean)))

    @property
    def std(self) -> Point:
        """Each variable's standard deviation, before rounding. On a log scale it is that of the logarithm."""
        return moments.std_point(self._codec, self._distribution().std)

    @property
    def sigma(self) -> float:
        """The step size; NaN for a method that has none."""
        return self._distribution().sigma

    @property
    def covariance(self) -> Matrix:
        """The covariance matrix of the variables, in their order. Its diagonal is the square of `std`."""
        return moments.covariance(
            self._codec, self._distribution().std, root_of_covariance(self._run.method, self._run.domain)
        )

    def _distribution(self) -> Distribution:
        entry_point(describe)(self._run)
        return self._run.distribution

    def _ask_several(self, count: int) -> list[Point]:
        search = self._search
        outstanding = len(search.pending) or int(self._asked is not None)
        if search.is_sequential and outstanding + count > 1:
            raise sequential(search.name)
        self._make_asked_pending()
        candidates = itertools.islice(iter(search.ask, None), count)
        return [self._codec.point(candidate.numbers) for candidate in candidates]

    def _make_asked_pending(self) -> None:
        """Register the point of an earlier `ask()` as pending, after which the search is no longer plain."""
        if self._search.is_plain and self._asked is not None:
            self._candidate = self._search.ask()

    def _repeat_a_point(self) -> Candidate:
        """Return a pending point or the best one, since `ask()` must return a point even when no new one is left."""
        search = self._search
        numbers = self._search.best_numbers
        if search.pending:
            return search.pending[0]
        if numbers is None or self._run.stop == Stop.INFEASIBLE:
            raise InputError(f"no point was found that meets the constraints; the nearest is {self.best_x!r}")
        search.pending.append(candidate := search.injected(numbers.copy()))
        return candidate

    def _pending_numbers(self, x: Point) -> Floats:
        """Return the numbers of the pending point that `x` equals, or of which it is a rounded copy."""
        waiting = [candidate.numbers for candidate in self._search.pending]
        if self._asked is not None:
            waiting.insert(0, self._candidate.numbers if self._candidate else self._run.numbers)
            if x is self._asked:
                return waiting[0]
        if not waiting:
            raise InputError("tell() without an ask(): each point is asked for, and told once")
        with contextlib.suppress(InputError):
            numbers = self._codec.numbers(x)
            if (numbers == waiting).all(axis=1).any():
                return numbers
        if matches := rounding.originals_of(self._codec, x, waiting):
            if len(matches) > 1:
                raise InputError(
                    f"tell() got a rounded point that fits {len(matches)} pending ones; keep all its digits: {x!r}"
                )
            return matches[0]
        instead = f" instead of {self._codec.point(waiting[0])!r}" if len(self._search.pending) < 2 else ""
        raise InputError(f"tell() got a point that was not asked for, or was told already: {x!r}{instead}")


def create(
    name: str | Callable[..., Any],
    space: Space[PointT] | Variables,
    *,
    seed: int | None = None,
    x0: Point = None,
    budget: int | float | None = None,
    constraints: Constraints | None = None,
    **options: Any,
) -> Optimizer[PointT]:
    """Make an optimizer that hands out points and takes their values.

    Parameters
    ----------
    name : str or type
        The name of a method, or anything else that `minimize` takes as its `optimizer`.
    space : Space
        The variables. A dict or a list of them will do too.
    seed : int, optional
        The default is a new one.
    x0 : point, optional
        The start, which is the first point asked.
    budget : int, optional
        How many evaluations to plan for. Without it, `auto` takes them to be cheap and builds no surrogate.
    constraints : callable, optional
        A cheap function of a point that returns constraints, which hold at ≤ 0. No point will break them.
    **options
        The method's options, and `known`, `noisy` and `tolerance` as in `minimize`.

    Returns
    -------
    Optimizer

    Raises
    ------
    ValueError
        If there is no such method, or an argument or an option is wrong.

    Examples
    --------
    >>> from optimizer import Binary, create
    >>> search = create("elitist-cmawm", [Binary()] * 4, seed=0, alpha=0.2)
    >>> for _ in range(100):
    ...     x = search.ask()
    ...     search.tell(x, x.sum())
    >>> search.best_f
    0.0
    """
    method = as_method(name)
    space = as_space(space)
    planned = UNLIMITED if budget is None else whole_number("budget", budget, 1, UNLIMITED)
    # `tolerance` and `known` are not parameters of this function, because a user's own optimizer may have
    # options with these names.
    own_names = set(options) if method.takes_any_option else {option.name for option in method.options}
    tolerance = 0.0 if "tolerance" in own_names else options.pop("tolerance", 0.0)
    known = None if "known" in own_names else options.pop("known", None)
    setting = checked_setting(method, space, checked_seed(seed), x0, options, planned)
    search = Search(method, setting, None, constraints, tolerance)
    search.run.budget = UNLIMITED  # the budget is for planning, and the user may exceed it
    search.begin()
    if known is not None:
        add_known(search, known, search.add)
    if search.is_plain:
        entry_point(step)  # compile now, and not while the user times evaluations
    return Optimizer(search, planned)


def add_known(search: Search, known: Any, add: Callable[[Floats, float, Floats], Any]) -> None:
    """Check the user's earlier evaluations, and call `add` with the numbers, value and constraints of each."""
    if not isinstance(known, Iterable) or isinstance(known, str | Mapping):
        raise InputError(f"known must be a list of (point, value) pairs, not {known!r}")
    for place, pair in enumerate(known):
        try:
            if not isinstance(pair, tuple | list) or len(pair) != 2:
                raise InputError(f"expected (point, value), not {pair!r}")
            add(search.codec.numbers(pair[0]), *search.read(pair[1]))
        except InputError as error:
            raise InputError(f"known[{place}]: {error}") from None


def as_method(optimizer: Any) -> Method:
    """Return the `Method` for a built-in optimizer's name, or for a user's class, factory or instance."""
    if isinstance(optimizer, str):
        return find_method(optimizer)
    if not isinstance(optimizer, type) and hasattr(optimizer, "ask") and hasattr(optimizer, "tell"):
        return users_method(type(optimizer).__name__, _Existing(optimizer))
    return users_method(getattr(optimizer, "__name__", "the optimizer"), optimizer)


class _Existing(NamedTuple):
    """A factory that returns an existing optimizer. Unlike a lambda, it can be pickled."""

    optimizer: Any

    def __call__(self, space: Space) -> Any:
        return self.optimizer


def checked_seed(seed: Any) -> int:
    return secrets.randbits(32) if seed is None else whole_number("seed", seed, 0)


def checked_setting(
    method: Method, space: Space, seed: int, x0: Point, options: Mapping[str, Any], budget: int
) -> Setting:
    """Check the user's options and start point, and return the `Setting` that a method begins with."""
    codec = codec_of(space)
    # As in a sweep, a number may be written as "0.3/N".
    relative = {name: scaled.parse(value) for name, value in options.items() if isinstance(value, str)}
    scaled_options = {
        name: number.at(max(space.dim, 1)) for name, number in relative.items() if number and number.power
    }
    # A user's own optimizer receives its text options unparsed.
    resolved = method.resolve(
        space, options if isinstance(method, PythonMethod) else {**options, **scaled_options}
    )
    try:
        first = None if x0 is None else codec.numbers(x0)
    except InputError as error:
        raise InputError(f"x0 is not in the space: {error}") from None
    if x0 is not None and isinstance(method, PythonMethod) and not method.takes_x0:
        raise InputError(f"x0 was given, but {method.name} has no parameter x0")
    # A user's optimizer may wrap a built-in one and pass on its space and x0. The inner optimizer then gets
    # the same initial distribution as it would have had without the wrapper.
    inherited = beginning_of(space)
    if inherited and (first is None or np.array_equal(first, inherited.x0)):  # type: ignore[arg-type]
        return Setting(space, inherited.domain, inherited.start, seed, budget, resolved)
    return Setting(space, codec.domain, default_start(codec.domain, first), seed, budget, resolved)
