"""From the names in a cell to the problem and the optimizer themselves."""

from benchmarks.catalog import FAMILIES, METHODS
from benchmarks.problems.problem import Benchmark, Family, Problem, as_benchmark
from optimizer.engine.protocol import Method
from optimizer.errors import InputError, unknown
from optimizer.methods.users import users_method
from orchestrator.plan.importing import load, users_errors
from orchestrator.plan.sweep import Sweep
from orchestrator.plan.user_code import Code, imported_packages

_LIBRARIES = {
    "pycma": "cma",
    "cmaes-cmawm": "cmaes",
    "cmaes-catcmawm": "cmaes",
    "bbob-mixint": "cocoex",
    "pbo": "ioh",
}


def find_family(name: str, code: Code | None) -> Family:
    if code is None:
        if name.lower() not in FAMILIES:
            raise unknown("problem", name, FAMILIES)
        return FAMILIES[name.lower()]
    named = load(name, code)

    def build(dim: int, instance: int) -> Benchmark:
        with users_errors(f"calling {name} with dim = {dim}"):
            problem = named(dim) if callable(named) else named
        if not isinstance(problem, Problem):
            raise InputError(
                f"{name} must be a benchmarks.Problem(objective=…, space=…), or a function of dim that "
                f"returns one; it gave {type(problem).__name__}"
            )
        return as_benchmark(problem)

    return Family(
        name, "a user's problem", build, fixed_dim=len(named.space) if isinstance(named, Problem) else None
    )


def find_method(name: str, code: Code | None) -> Method:
    if code is not None:
        return users_method(name, load(name, code))
    if name.lower() not in METHODS:
        raise unknown("optimizer", name, METHODS)
    return METHODS[name.lower()]


def libraries_of(sweep: Sweep) -> set[str]:
    """The top-level modules that its trials import, besides those that every trial needs."""
    names = {name.partition("/")[0] for cell in sweep.cells for name in (cell.problem, cell.optimizer)}
    return {_LIBRARIES[name] for name in names & _LIBRARIES.keys()}.union(
        *map(imported_packages, sweep.code.values())
    )
