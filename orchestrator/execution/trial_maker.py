"""Makes a `Trial` from a cell and a number, on a worker, such that it depends on nothing that ran there before."""

import contextlib
import functools
import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.problems.problem import Benchmark
from benchmarks.trials.trace import TraceLevel
from benchmarks.trials.trial import Trial
from optimizer.engine.protocol import Method
from optimizer.engine.ranking import read_constraints, split
from optimizer.spaces.space import codec_of
from optimizer.spaces.text import numbers_from_json
from orchestrator.execution.messages import Bundle
from orchestrator.plan.cell import Cell
from orchestrator.plan.lookup import find_family, find_method, kinds_in, seed_global_generators
from orchestrator.usercode.fingerprint import Fingerprint, contents_of
from orchestrator.usercode.watching import Seen
from orchestrator.usercode.workspace import Workspace

_KEPT_MAKERS = 8  # a user's problem may hold a data set
_makers: dict[tuple[object, ...], "TrialMaker"] = {}


def maker_key(cell: Cell, bundle: Bundle | None) -> tuple[object, ...]:
    """Return a key that is equal for cells that share a maker, and with it the user's loaded code and what
    that read.
    """
    key = (cell.problem, cell.dim, cell.instance, repr(cell.params), cell.optimizer, bundle and bundle.key)
    if bundle and cell.optimizer in bundle.code:
        # An option that is a text or a count may choose a file, which only some cells then depend on.
        return (*key, repr([value for value in cell.options.values() if not isinstance(value, float)]))
    return key


@contextlib.contextmanager
def maker_for(cell: Cell, bundle: Bundle | None) -> Iterator["TrialMaker"]:
    """Yield the maker of a cell's trials, which must be made and run within this block."""
    key = maker_key(cell, bundle)
    maker = _makers[key] = _makers.pop(key) if key in _makers else TrialMaker(bundle)
    if len(_makers) > _KEPT_MAKERS:
        del _makers[next(iter(_makers))]
    with maker.workspace.entered() if bundle else contextlib.nullcontext():
        yield maker


class TrialMaker:
    """Makes trials. A user's code may be slow to load, so it is loaded again only if a trial changed its state."""

    def __init__(self, bundle: Bundle | None) -> None:
        self._bundle = bundle
        self._code = bundle.code if bundle else {}
        self.workspace: Any = bundle and Workspace(list(bundle.code.values()), bundle.folder, bundle.files)
        self._loaded: tuple[Benchmark, Method] | None = None
        self._problem_is_users = False
        self._initial_state: str | None = None

    def make(self, cell: Cell, number: int, trace: TraceLevel, stop_after: int | None = None) -> Trial:
        seed = cell.trial_seed(number)
        if self._bundle:
            self.workspace.begin_trial()
            if self._initial_state is None or self._state() != self._initial_state:
                self._loaded = self._initial_state = None
                self.workspace.forget_modules()
                self._loaded = self._load(cell)
                self._initial_state = self._state()
            seed_global_generators(seed)
        problem, method = self._loaded = self._loaded or self._load(cell)
        return Trial(
            problem,
            method,
            cell.options,
            seed=seed,
            budget=cell.budget,
            target=cell.target,
            trace=trace,
            stop_after=stop_after,
        )

    def evaluate(self, stored_point: str) -> tuple[float, float]:
        """Return the `best_f` and `violation` that a trial would store for a point, or NaN if it cannot be
        rebuilt.
        """
        assert self._loaded
        problem = self._loaded[0]
        codec = codec_of(problem.space)
        if (numbers := numbers_from_json(codec, json.loads(stored_point))) is None:
            return math.nan, math.nan
        known = (
            read_constraints(problem.constraints(codec.point(numbers)))
            if problem.constraints
            else np.empty(0)
        )
        value = math.inf
        measured = np.empty(0)
        if (known <= 0).all():
            value, measured = split(problem.objective(codec.point(numbers)))
        violation = float(np.maximum(np.concatenate([known, measured]), 0.0).sum())
        return value if violation == 0 and not math.isnan(value) else math.inf, violation

    @property
    def kinds(self) -> str:
        assert self._loaded
        return kinds_in(self._loaded[0].space)

    def seen(self) -> Seen | None:
        return self.workspace and self.workspace.seen()

    def _load(self, cell: Cell) -> tuple[Benchmark, Method]:
        if code := self._code.get(cell.problem):
            problem = find_family(cell.problem, code, self.workspace).build(
                cell.dim, cell.instance or 1, **cell.params
            )
        else:
            problem = _our_problem(cell.problem, cell.dim, cell.instance or 1)
        self._problem_is_users = code is not None
        return problem, find_method(cell.optimizer, self._code.get(cell.optimizer), self.workspace)

    def _state(self) -> str | None:
        """Return a digest of the state of the user's code, or None if that cannot be inspected."""
        problem = self._loaded and self._problem_is_users and self._loaded[0]
        held = problem and (problem.objective, problem.space.variables, problem.x0, problem.constraints)
        modules = {name: contents_of(module) for name, module in self.workspace.modules.items()}
        try:
            return Fingerprint([held, modules, self.workspace.objects]).digest
        except Exception:
            return None


@functools.lru_cache(16)
def _our_problem(name: str, dim: int, instance: int) -> Benchmark:
    return find_family(name, None, None).build(dim, instance)
