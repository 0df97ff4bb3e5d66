"""Expands one grid of a sweep file into its cells, and checks each against its problem and its optimizer."""

import contextlib
import inspect
import itertools
import logging
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problems.problem import Benchmark, Family
from optimizer import scaled
from optimizer.arrays import Floats
from optimizer.engine.protocol import Method
from optimizer.errors import InputError, unknown, whole_number
from optimizer.options import Option, Options, resolve
from orchestrator.plan import limits, sampling
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.definition import Definition, Grid, Range, normal_key
from orchestrator.plan.lookup import find_family, find_method, kinds_in
from orchestrator.plan.option_design import OptionDesign
from orchestrator.plan.request import Request
from orchestrator.usercode.contents import ABSENT
from orchestrator.usercode.sources import Code, find_code, is_users
from orchestrator.usercode.workspace import Workspace
from orchestrator.waiting import warn_if_slow

DEFAULT_DIM = 10

log = logging.getLogger(__name__)


class _LocatedError(InputError):
    """An error whose message already says where in the sweep file its cause is."""


class _BuiltProblem(NamedTuple):
    """A problem, built at one dimension and with one set of parameters."""

    name: str
    dim: int
    instance: int | None
    problem: Benchmark
    kinds: str
    params: dict[str, Any]
    written_params: dict[str, Any]
    param_defaults: dict[str, Any]


class _OptionOwner(NamedTuple):
    """A method with its options, or a problem with its parameters."""

    name: str
    options: Sequence[Option]
    takes_any: bool

    def spelling(self, key: str) -> str | None:
        """Return the owner's own spelling of `key`, or None if it has no such option."""
        names = (option.name for option in self.options if normal_key(option.name) == normal_key(key))
        return next(names, key if self.takes_any else None)


class GridPlanner:
    """Plans the grid at position `number`, and adds the users' code that it names to `code`."""

    def __init__(self, request: Request, definition: Definition, number: int, code: dict[str, Code]) -> None:
        self.request = request
        self.definition = definition
        self.number = number
        self.code = code
        self.grid: Grid = definition.grid[number]
        self.inputs: set[str] = set()
        self._workspaces: dict[str, Workspace] = {}
        self._points: dict[str, Floats] = {}
        self._designs: dict[tuple[str, int, range], OptionDesign] = {}

    def blocks(self) -> Iterator[Cells]:
        """Yield the grid's cells in order, as tables that each have one template."""
        grid = self.grid
        families = [self._find("problem", name, find_family) for name in grid.problem]
        methods = [self._find("optimizer", name, find_method) for name in grid.optimizer]
        self._check_names("options", [_OptionOwner(m.name, m.options, m.takes_any_option) for m in methods])
        self._check_names("params", [_OptionOwner(f.name, f.params, f.takes_any_param) for f in families])
        if grid.instance and not any(family.has_instances for family in families):
            with self._at("instance"):
                raise InputError(f"{families[0].name} has no instances")
        self._points = sampling.unit_points(list(grid.ranges), grid.samples or 1, self.definition.seed)
        for family in families:
            for dim, instance in self._sizes(family):
                yield from self._blocks_on(family, dim, instance, methods)
        for workspace in self._workspaces.values():
            self.inputs |= {path for path, digest in workspace.seen().files.items() if digest != ABSENT}

    def _blocks_on(
        self, family: Family, dim: int, instance: int | None, methods: list[Method]
    ) -> Iterator[Cells]:
        grid = self.grid
        owner = _OptionOwner(family.name, family.params, family.takes_any_param)
        every_sample = range((grid.samples or 1) if grid.ranges else 1)
        drawn = self._drawn("params", owner, every_sample, dim)
        # Other parameters make another problem, and so another template.
        sample_ranges = [range(sample, sample + 1) for sample in every_sample] if drawn else [every_sample]
        lists = self._lists("params", owner)
        built_problems: dict[str, _BuiltProblem] = {}
        for listed, method, budget, target, samples in itertools.product(
            itertools.product(*lists.values()), methods, grid.budget, grid.target or [None], sample_ranges
        ):
            params = dict(zip(lists, listed, strict=True))
            params |= {
                name: own.scaled[samples[0]] or own.resolved[samples[0]] for name, own in drawn.items()
            }
            if repr(params) not in built_problems:
                built_problems[repr(params)] = self._build_problem(family, dim, instance, params)
            yield self._block(built_problems[repr(params)], method, budget, target, samples, list(drawn))

    def _block(
        self,
        built: _BuiltProblem,
        method: Method,
        budget: Any,
        target: Any,
        samples: range,
        drawn_params: list[str],
    ) -> Cells:
        """Return the cells of all the settings of one method, on one built problem with one budget and target."""
        space = built.problem.space
        on = f"{built.name}, dim {built.dim}"
        try:
            design = self._design(method, space.dim, samples)
            options = method.resolve(space, design.first_resolved)
            overrides = design.overrides(method, space, options)
        except _LocatedError:
            raise
        except InputError as error:
            # Find the option at fault by its name in the message.
            owner = _OptionOwner(method.name, method.options, method.takes_any_option)
            named = (key for key in self.grid.options if (name := owner.spelling(key)) and name in str(error))
            key = next(named, None)
            whose = f"{method.name} on {on}" if len(self.grid.optimizer) > 1 else on
            with self._at(*(("options", key) if key else ("optimizer",)), on=whose):
                raise
        template = self._template(built, method, options, design.first_written, budget, target)
        sampled = [*design.drawn, *map(template.param_name, drawn_params)]
        sample = design.sample if sampled else np.full(len(design.sample), -1)
        return Cells([replace(template, sampled=sampled)], np.zeros(len(sample), np.int64), sample, overrides)

    def _design(self, method: Method, n: int, samples: range) -> OptionDesign:
        """Return the method's settings at dimension n. They are cached, since many samples are slow to draw."""
        key = method.name, n, samples
        if key not in self._designs:
            owner = _OptionOwner(method.name, method.options, method.takes_any_option)
            listed = {
                name: sampling.listed_values(own, n) for name, own in self._lists("options", owner).items()
            }
            self._designs[key] = OptionDesign(
                method, listed, self._drawn("options", owner, samples, n), samples
            )
        return self._designs[key]

    def _build_problem(
        self, family: Family, dim: int, instance: int | None, written: dict[str, Any]
    ) -> _BuiltProblem:
        given = {name: scaled.resolve(value, dim) for name, value in written.items()}
        with self._at("problem", on=f"{family.name}, dim {dim}"), self._entered(family.name):
            params = resolve(
                f"parameter of {family.name}", family.params, family.takes_any_param, None, given
            )
            problem = family.build(dim, instance or 1, **params)
            whole_number("the number of variables", len(problem.space), 1, limits.DIM)
        return _BuiltProblem(
            family.name,
            dim,
            instance,
            problem,
            kinds_in(problem.space),
            params,
            {name: _canonical(value, params[name]) for name, value in written.items()},
            {
                param.name: param.default
                for param in family.params
                if param.default is not inspect.Parameter.empty
            },
        )

    def _template(
        self,
        built: _BuiltProblem,
        method: Method,
        options: Options,
        written: Options,
        budget: Any,
        target: Any,
    ) -> Cell:
        problem = built.problem
        n = problem.space.dim
        on = f"{built.name}, dim {built.dim}"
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
        problem_code, optimizer_code = (self.code.get(name) for name in (built.name, method.name))
        return Cell(
            problem=built.name,
            dim=built.dim,
            instance=built.instance,
            optimizer=method.name,
            options=options,
            budget=evaluations,
            target=gap,
            seed=self.definition.seed,
            problem_code=problem_code.digest if problem_code else None,
            optimizer_code=optimizer_code.digest if optimizer_code else None,
            trials=self.grid.trials or self.definition.trials,
            f_optimum=None if problem.f_optimum is None else float(problem.f_optimum),
            written=written,
            defaults=method.defaults(problem.space, written),
            params=built.params,
            written_params=built.written_params,
            param_defaults=built.param_defaults,
            label=self.grid.label,
            kinds=built.kinds,
            written_budget=_canonical(budget, evaluations),
            written_target=target and _canonical(target, gap),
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

    def _lists(self, table: str, owner: _OptionOwner) -> dict[str, list[Any]]:
        """Return the listed values of those options or parameters that the owner has."""
        return {
            name: values
            for key, values in getattr(self.grid, table).items()
            if (name := owner.spelling(key)) and not isinstance(values, Range)
        }

    def _drawn(self, table: str, owner: _OptionOwner, samples: range, n: int) -> dict[str, sampling.Values]:
        """Return the sampled values of those options or parameters that the owner has."""
        drawn = {}
        for key, span in sorted(getattr(self.grid, table).items()):
            if isinstance(span, Range) and (name := owner.spelling(key)):
                shares = self._points[key if table == "options" else f"params.{key}"]
                with self._at(table, key, on=f"N = {n}"):
                    drawn[name] = sampling.drawn_values(span, shares[samples.start : samples.stop], n)
        return drawn

    def _check_names(self, table: str, owners: list[_OptionOwner]) -> None:
        """Raise for an option or parameter that no owner has, and warn of one that only some have."""
        kind = {"options": "option", "params": "parameter"}[table]
        seen = set()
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
                    "%s is not %s %s of %s, so it applies only to the grid's others",
                    key,
                    article,
                    kind,
                    ", ".join(lacking),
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
        """Enter the workspace of a user's problem or optimizer. For a built-in one, do nothing."""
        with contextlib.ExitStack() as stack:
            if name in self._workspaces:
                stack.enter_context(warn_if_slow(f"{name} is being loaded"))
                stack.enter_context(self._workspaces[name].entered())
            yield

    @contextlib.contextmanager
    def _at(self, *keys: str, on: str = "") -> Iterator[None]:
        """Add the place in the sweep file, and the problem that it is `on`, to any error in the block."""
        try:
            yield
        except InputError as error:
            place = self.request.place("grid", self.number, *keys)
            raise _LocatedError(f"{place}: {error}" + (f" (for {on})" if on else "")) from None


def _canonical(written: Any, resolved: Any) -> Any:
    """Return the one spelling of a value that is stored, which stays relative to N if it was written so."""
    number = scaled.parse(written)
    return number.text() if number and number.power else resolved
