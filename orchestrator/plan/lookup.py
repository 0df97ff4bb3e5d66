"""Loads the problem and the optimizer that a cell names, whether built in or a user's. The planner and
workers use it.
"""

import random
import sys
from collections.abc import Iterable
from typing import Any

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.problems.problem import Benchmark, Family, Problem, as_benchmark
from optimizer.engine.protocol import Method
from optimizer.errors import InputError, unknown
from optimizer.methods.users import users_method
from optimizer.options import keywords_of
from optimizer.spaces.space import Space, codec_of
from optimizer.spaces.variables import Kind
from orchestrator.plan.cell import Cell
from orchestrator.usercode.errors import users_errors
from orchestrator.usercode.sources import Code, imported_packages

# The package that each peer optimizer or suite of problems imports.
_LIBRARIES = {
    "pycma": "cma",
    "pycma-lq": "cma",
    "optuna-tpe": "optuna",
    "optuna-gp": "optuna",
    "hpo": "hpo_benchmarks",
    "cmaes-cmawm": "cmaes",
    "cmaes-catcmawm": "cmaes",
    "bbob": "cocoex",
    "bbob-mixint": "cocoex",
    "pbo": "ioh",
}


def find_family(name: str, code: Code | None, workspace: Any) -> Family:
    """Return a built-in family of problems, or with `code` a user's, whose `workspace` must have been entered."""
    if code is None:
        if name.lower() not in FAMILIES:
            raise unknown("problem", name, FAMILIES)
        return FAMILIES[name.lower()]
    seed_global_generators(0)
    named = workspace.load(name, code)

    def build(dim: int, instance: int, /, **params: Any) -> Benchmark:
        seed_global_generators(0)
        with users_errors(f"calling {name} with dim = {dim}"):
            problem = named(dim, **params) if callable(named) else named
        if not isinstance(problem, Problem):
            raise InputError(
                f"{name} must be a benchmarks.Problem(objective=…, space=…), or a function of dim that "
                f"returns one; it gave {type(problem).__name__}"
            )
        workspace.declare(problem.files, code)
        return as_benchmark(problem)

    if not callable(named):
        return Family(name, "a user's problem", build, fixed_dim=len(build(0, 1).space))
    _, params, takes_any = keywords_of(named)
    return Family(name, "a user's problem", build, params=params, takes_any_param=takes_any)


def find_method(name: str, code: Code | None, workspace: Any) -> Method:
    """Return a built-in method, or with `code` a user's, whose `workspace` must have been entered."""
    if code is not None:
        seed_global_generators(0)
        return users_method(name, workspace.load(name, code))
    if name.lower() not in METHODS:
        raise unknown("optimizer", name, METHODS)
    return METHODS[name.lower()]


def kinds_in(space: Space) -> str:
    """Return a letter for each variable: r for real, d for discrete and - for fixed."""
    axes = codec_of(space).axes
    return "".join("-" if axis.low == axis.high else "r" if axis.kind == Kind.REAL else "d" for axis in axes)


def seed_global_generators(seed: int) -> None:
    """Seed Python's, NumPy's and PyTorch's global generators, so that users' code that draws from them is
    repeatable.
    """
    random.seed(seed)
    np.random.seed(seed)
    if torch := sys.modules.get("torch"):
        torch.manual_seed(seed)


def libraries_of(cells: Iterable[Cell], codes: Iterable[Code]) -> set[str]:
    """Return the top-level modules that these trials import by name, besides those that every trial needs."""
    names = {name.partition("/")[0] for cell in cells for name in (cell.problem, cell.optimizer)}
    return {_LIBRARIES[name] for name in names & _LIBRARIES.keys()}.union(*map(imported_packages, codes))
