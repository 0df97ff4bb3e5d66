"""Multiplying grids out into cells, and checking every one before anything runs."""

import contextlib
import itertools
import logging
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

from benchmarks.problems.problem import Family, Problem
from optimizer.engine.protocol import Method
from optimizer.errors import InputError, unknown, whole_number
from orchestrator.plan import limits, sampling, scaled
from orchestrator.plan.definition import Definition, Grid, Range, normal_key
from orchestrator.plan.importing import with_computed_imports
from orchestrator.plan.lookup import find_family, find_method
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Cell, Sweep
from orchestrator.plan.user_code import Code, find_code, is_users, portable_name
from orchestrator.version import __version__

DEFAULT_DIM = 10
DEFAULT_TARGET = 1e-10

log = logging.getLogger(__name__)


def plan(request: Request) -> Sweep:
    definition = request.definition()
    _check_size(definition)
    code: dict[str, Code] = {}
    cells: dict[str, Cell] = {}
    for number in range(len(definition.grid)):
        for cell in _GridPlanner(request, definition, number, code).cells():
            # The same cell, reached twice, runs once.
            if cell.id not in cells or cell.trials > cells[cell.id].trials:
                cells[cell.id] = cell
    name = definition.name or _default_name(request, list(cells.values()))
    return Sweep(
        name,
        tuple(cells.values()),
        {"name": name} | definition.model_dump(exclude_none=True, serialize_as_any=True),
        code,
        definition.trace,
        definition.trial_runs,
        definition.timeout,
        __version__,
    )


def _check_size(definition: Definition) -> None:
    cells = trials = 0
    for grid in definition.grid:
        lists = [grid.problem, grid.dim, grid.instance, grid.optimizer, grid.budget, grid.target]
        size = math.prod(
            len(values) for values in (*lists, *grid.options.values()) if isinstance(values, list)
        )
        size *= (grid.samples or 1) if grid.ranges else 1
        cells += size
        trials += size * (grid.trials or definition.trials)
    if cells > limits.CELLS or trials > limits.TRIALS:
        raise InputError(
            f"the sweep has {cells:,} cells and {trials:,} trials; "
            f"the limit is {limits.CELLS:,} cells and {limits.TRIALS:,} trials"
        )


def _default_name(request: Request, cells: list[Cell]) -> str:
    if request.file:
        return request.file.stem
    first, *others = sorted({portable_name(cell.problem) for cell in cells})
    return f"{first}+{len(others)}" if others else first


class _Subject(NamedTuple):
    name: str
    dim: int
    instance: int | None
    problem: Problem


class _GridPlanner:
    def __init__(self, request: Request, definition: Definition, number: int, code: dict[str, Code]) -> None:
        self.request, self.definition, self.number, self.code = request, definition, number, code
        self.grid: Grid = definition.grid[number]

    def cells(self) -> Iterator[Cell]:
        grid = self.grid
        with self._at("problem"):
            families = [find_family(name, self._code(name)) for name in grid.problem]
        with self._at("optimizer"):
            methods = [find_method(name, self._code(name)) for name in grid.optimizer]
        self._check_option_names(methods)
        if grid.instance and not any(family.has_instances for family in families):
            with self._at("instance"):
                raise InputError(f"{families[0].name} has no instances")
        points = sampling.unit_points(list(grid.ranges), grid.samples or 1, self.definition.seed)
        for family in families:
            for dim, instance in self._sizes(family):
                with self._at("problem", on=f"{family.name}, dim {dim}"):
                    problem = family.build(dim, instance or 1)
                    whole_number("the number of variables", len(problem.space), 1, limits.DIM)
                subject = _Subject(family.name, dim, instance, problem)
                for method, budget, target in itertools.product(methods, grid.budget, grid.target or [None]):
                    for sample, point in enumerate(points):
                        for written in self._settings(method, point, problem.space.dim):
                            yield self._cell(subject, method, written, sample, budget, target)

    def _cell(
        self,
        subject: _Subject,
        method: Method,
        written: dict[str, Any],
        sample: int,
        budget: Any,
        target: Any,
    ) -> Cell:
        problem = subject.problem
        n, on = problem.space.dim, f"{subject.name}, dim {subject.dim}"
        given = {self._declared(method, key) or key: value for key, value in written.items()}
        sampled = [name for key, name in zip(written, given, strict=True) if key in self.grid.ranges]
        resolved = {name: scaled.resolve(value, n) for name, value in given.items()}
        try:
            options = method.resolve(problem.space, resolved)
        except InputError as error:
            # A check's message names its option.
            key = next((k for k, name in zip(written, given, strict=True) if name in str(error)), None)
            with self._at(*(("options", key) if key else ("optimizer",)), on=on):
                raise
        with self._at("budget", on=on):
            amount = scaled.resolve(budget, n)
            rounded = round(amount) if isinstance(budget, str) and math.isfinite(amount) else amount
            evaluations = whole_number("budget", rounded, 1, limits.BUDGET)
        gap = None if problem.f_optimum is None else DEFAULT_TARGET
        if target is not None:
            gap = float(scaled.resolve(target, n))
            if not math.isfinite(gap) or (gap < 0 and problem.f_optimum is not None):
                with self._at("target", on=on):
                    raise InputError(f"a target is a gap to the optimum, and cannot be {gap:g}")
        problem_code, optimizer_code = (self.code.get(name) for name in (subject.name, method.name))
        return Cell(
            problem=subject.name,
            dim=subject.dim,
            instance=subject.instance,
            optimizer=method.name,
            options=options,
            budget=evaluations,
            target=gap,
            seed=self.definition.seed,
            problem_code=problem_code.digest if problem_code else None,
            optimizer_code=optimizer_code.digest if optimizer_code else None,
            trials=self.grid.trials or self.definition.trials,
            f_optimum=None if problem.f_optimum is None else float(problem.f_optimum),
            written={name: _tidy(value, options[name]) for name, value in given.items()},
            defaults=method.defaults(problem.space, given),
            sample=sample if sampled else None,
            sampled=sampled,
            written_budget=_tidy(budget, evaluations),
            written_target=target and _tidy(target, gap),
        )

    def _sizes(self, family: Family) -> Iterator[tuple[int, int | None]]:
        dims = self.grid.dim or [DEFAULT_DIM]
        if family.fixed_dim is not None:
            if self.grid.dim and self.grid.dim != [family.fixed_dim]:
                log.warning(
                    "%s always has %d variables, so dim does not apply to it", family.name, family.fixed_dim
                )
            dims = [family.fixed_dim]
        instances: list[Any] = (self.grid.instance or [1]) if family.has_instances else [None]
        return itertools.product(dims, instances)

    def _settings(self, method: Method, point: dict[str, float], n: int) -> Iterator[dict[str, Any]]:
        """Each combination of the listed options that this method has, with those drawn at `point`."""
        options = {key: value for key, value in self.grid.options.items() if self._declared(method, key)}
        lists = {key: value for key, value in options.items() if not isinstance(value, Range)}
        drawn = {}
        for key in sorted(options.keys() - lists.keys()):
            with self._at("options", key, on=f"N = {n}"):
                drawn[key] = sampling.value_at(options[key], point[key], n)
        for combination in itertools.product(*lists.values()):
            yield dict(zip(lists, combination, strict=True)) | drawn

    def _check_option_names(self, methods: list[Method]) -> None:
        seen = set()
        for key in self.grid.options:
            lacking = [method.name for method in methods if not self._declared(method, key)]
            with self._at("options", key):
                if len(lacking) == len(methods):
                    known = dict.fromkeys(option.name for method in methods for option in method.options)
                    raise unknown(f"option of {' or '.join(lacking)}", key, known)
                if normal_key(key) in seen:
                    raise InputError("this option is given twice")
            seen.add(normal_key(key))
            if lacking:
                log.warning("%s is not an option of %s, and is left out there", key, ", ".join(lacking))

    @staticmethod
    def _declared(method: Method, key: str) -> str | None:
        """The method's own spelling of an option."""
        names = (option.name for option in method.options if normal_key(option.name) == normal_key(key))
        return next(names, key if method.takes_any_option else None)

    def _code(self, name: str) -> Code | None:
        if is_users(name) and name not in self.code:
            self.code[name] = with_computed_imports(name, find_code(name, self.request.folders))
        return self.code.get(name)

    @contextlib.contextmanager
    def _at(self, *keys: str, on: str = "") -> Iterator[None]:
        try:
            yield
        except InputError as error:
            place = self.request.place("grid", self.number, *keys)
            raise InputError(f"{place}: {error}" + (f" (for {on})" if on else "")) from None


def _tidy(written: Any, resolved: Any) -> Any:
    """One spelling for each value, which stays relative to N if it was written so."""
    number = scaled.parse(written)
    return number.text() if number and number.power else resolved
