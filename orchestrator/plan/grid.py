"""Multiplying one grid out into cells, and checking every one."""

import contextlib
import inspect
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.problems.problem import Benchmark, Family
from optimizer import scaled
from optimizer.engine.protocol import Method
from optimizer.errors import InputError, unknown, whole_number
from optimizer.options import Option, resolve
from orchestrator.plan import limits, sampling
from orchestrator.plan.definition import Definition, Grid, Range, normal_key
from orchestrator.plan.lookup import find_family, find_method, kinds_in
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Cell
from orchestrator.usercode.contents import ABSENT
from orchestrator.usercode.sources import Code, find_code, is_users
from orchestrator.usercode.workspace import Workspace
from orchestrator.waiting import remarking

DEFAULT_DIM = 10

log = logging.getLogger(__name__)


class _Subject(NamedTuple):
    name: str
    dim: int
    instance: int | None
    problem: Benchmark
    kinds: str
    params: dict[str, Any]
    written_params: dict[str, Any]
    param_defaults: dict[str, Any]


class _Owner(NamedTuple):
    """A method with its options, or a problem with its parameters."""

    name: str
    options: Sequence[Option]
    takes_any: bool

    def spelling(self, key: str) -> str | None:
        """Its own, if it has that one."""
        names = (option.name for option in self.options if normal_key(option.name) == normal_key(key))
        return next(names, key if self.takes_any else None)


class GridPlanner:
    def __init__(self, request: Request, definition: Definition, number: int, code: dict[str, Code]) -> None:
        self.request, self.definition, self.number, self.code = request, definition, number, code
        self.grid: Grid = definition.grid[number]
        self.inputs: set[str] = set()
        self._workspaces: dict[str, Workspace] = {}

    def cells(self) -> Iterator[Cell]:
        grid = self.grid
        families = [self._find("problem", name, find_family) for name in grid.problem]
        methods = [self._find("optimizer", name, find_method) for name in grid.optimizer]
        self._check_names("options", [_Owner(m.name, m.options, m.takes_any_option) for m in methods])
        self._check_names("params", [_Owner(f.name, f.params, f.takes_any_param) for f in families])
        if grid.instance and not any(family.has_instances for family in families):
            with self._at("instance"):
                raise InputError(f"{families[0].name} has no instances")
        points = sampling.unit_points(list(grid.ranges), grid.samples or 1, self.definition.seed)
        for family in families:
            for dim, instance in self._sizes(family):
                yield from self._cells_on(family, dim, instance, methods, points)
        for workspace in self._workspaces.values():
            self.inputs |= {path for path, digest in workspace.seen().files.items() if digest != ABSENT}

    def _cells_on(
        self,
        family: Family,
        dim: int,
        instance: int | None,
        methods: list[Method],
        points: list[dict[str, float]],
    ) -> Iterator[Cell]:
        grid, subjects = self.grid, {}
        owner = _Owner(family.name, family.params, family.takes_any_param)
        for listed in self._listed("params", owner):
            for method, budget, target in itertools.product(methods, grid.budget, grid.target or [None]):
                chooser = _Owner(method.name, method.options, method.takes_any_option)
                for sample, point in enumerate(points):
                    drawn_params = self._drawn("params", owner, point, dim)
                    if (key := repr(params := listed | drawn_params)) not in subjects:
                        subjects[key] = self._subject(family, dim, instance, params)
                    subject = subjects[key]
                    drawn = self._drawn("options", chooser, point, subject.problem.space.dim)
                    for options in self._listed("options", chooser):
                        cell = self._cell(subject, method, options | drawn, budget, target)
                        sampled = [*drawn, *map(cell.param_name, drawn_params)]
                        yield replace(cell, sample=sample, sampled=sampled) if sampled else cell

    def _subject(self, family: Family, dim: int, instance: int | None, written: dict[str, Any]) -> _Subject:
        given = {name: scaled.resolve(value, dim) for name, value in written.items()}
        with self._at("problem", on=f"{family.name}, dim {dim}"), self._entered(family.name):
            params = resolve(
                f"parameter of {family.name}", family.params, family.takes_any_param, None, given
            )
            problem = family.build(dim, instance or 1, **params)
            whole_number("the number of variables", len(problem.space), 1, limits.DIM)
        return _Subject(
            family.name,
            dim,
            instance,
            problem,
            kinds_in(problem.space),
            params,
            {name: _tidy(value, params[name]) for name, value in written.items()},
            {
                param.name: param.default
                for param in family.params
                if param.default is not inspect.Parameter.empty
            },
        )

    def _cell(
        self, subject: _Subject, method: Method, given: dict[str, Any], budget: Any, target: Any
    ) -> Cell:
        problem = subject.problem
        n, on = problem.space.dim, f"{subject.name}, dim {subject.dim}"
        resolved = {name: scaled.resolve(value, n) for name, value in given.items()}
        try:
            options = method.resolve(problem.space, resolved)
        except InputError as error:
            # A check's message names its option.
            named = {normal_key(name) for name in given if name in str(error)}
            key = next((key for key in self.grid.options if normal_key(key) in named), None)
            whose = f"{method.name} on {on}" if len(self.grid.optimizer) > 1 else on
            with self._at(*(("options", key) if key else ("optimizer",)), on=whose):
                raise
        with self._at("budget", on=on):
            amount = scaled.resolve(budget, n)
            rounded = round(amount) if isinstance(budget, str) and math.isfinite(amount) else amount
            evaluations = whole_number("budget", rounded, 1, limits.BUDGET)
        gap = None if problem.f_optimum is None else problem.default_gap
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
            params=subject.params,
            written_params=subject.written_params,
            param_defaults=subject.param_defaults,
            kinds=subject.kinds,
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

    def _listed(self, table: str, owner: _Owner) -> Iterator[dict[str, Any]]:
        """Each combination of the listed values that the owner has."""
        lists = {
            name: values
            for key, values in getattr(self.grid, table).items()
            if (name := owner.spelling(key)) and not isinstance(values, Range)
        }
        return (dict(zip(lists, values, strict=True)) for values in itertools.product(*lists.values()))

    def _drawn(self, table: str, owner: _Owner, point: dict[str, float], n: int) -> dict[str, Any]:
        drawn = {}
        for key, span in sorted(getattr(self.grid, table).items()):
            if isinstance(span, Range) and (name := owner.spelling(key)):
                with self._at(table, key, on=f"N = {n}"):
                    drawn[name] = sampling.value_at(
                        span, point[key if table == "options" else f"params.{key}"], n
                    )
        return drawn

    def _check_names(self, table: str, owners: list[_Owner]) -> None:
        kind, seen = {"options": "option", "params": "parameter"}[table], set()
        for key in getattr(self.grid, table):
            lacking = [owner.name for owner in owners if not owner.spelling(key)]
            with self._at(table, key):
                if len(lacking) == len(owners):
                    known = dict.fromkeys(option.name for owner in owners for option in owner.options)
                    raise unknown(f"{kind} of {' or '.join(lacking)}", key, known)
                if normal_key(key) in seen:
                    raise InputError(f"this {kind} is given twice")
            seen.add(normal_key(key))
            if lacking:
                article = "an" if table == "options" else "a"
                log.warning(
                    "%s is not %s %s of %s, and is left out there", key, article, kind, ", ".join(lacking)
                )

    def _find(self, key: str, name: str, find: Callable[[str, Code | None, Any], Any]) -> Any:
        with self._at(key):
            if is_users(name) and name not in self.code:
                self.code[name] = find_code(name, self.request.folders)
            if name in self.code:
                self._workspaces[name] = Workspace([self.code[name]], str(Path.cwd()), {})
            with self._entered(name):
                return find(name, self.code.get(name), self._workspaces.get(name))

    @contextlib.contextmanager
    def _entered(self, name: str) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            if name in self._workspaces:
                stack.enter_context(remarking(f"{name} is being loaded"))
                stack.enter_context(self._workspaces[name].entered())
            yield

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
