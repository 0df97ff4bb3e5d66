"""Benchmark problems, other libraries' optimizers, and the code that runs one trial: one optimizer on one
problem with one seed.

`Problem` and `problem` are the public interface.
"""

import importlib.util
from pathlib import Path

# A user's own optimizer.py would shadow our package, and the imports below would fail with a puzzling
# message. Our package is recognized by its file catalog.py.
if (_spec := importlib.util.find_spec("optimizer")) and (
    _spec.origin and not Path(_spec.origin).with_name("catalog.py").exists()
):
    raise ImportError(f"{_spec.origin} hides marginlab's package `optimizer`; rename it")

from benchmarks.problems.problem import Problem
from optimizer.errors import InputError, unknown, whole_number

__all__ = ["Problem", "problem"]

_MAX_INSTANCE = 10**6


def problem(name: str, dim: int, instance: int = 1) -> Problem:
    """Build one of the problems that `marginlab list` shows.

    Parameters
    ----------
    name : str
        Its name, such as "sphere-int" or "bbob-mixint/f3", in any letter case.
    dim : int
        Its number of variables.
    instance : int, default 1
        Which of its instances, from 1 to 1,000,000, if it has several.

    Returns
    -------
    Problem

    Raises
    ------
    ValueError
        If there is no such problem, or it lacks that dimension or instance.

    Examples
    --------
    >>> import benchmarks, optimizer
    >>> sphere = benchmarks.problem("sphere-int", 10)
    >>> optimizer.minimize(sphere.objective, sphere.space, target=1e-10, seed=0).success
    True
    """
    from benchmarks.catalog import FAMILIES  # here, so that a user of `Problem` does not load every suite

    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise unknown("problem", str(name), FAMILIES)
    family = FAMILIES[name.lower()]
    dim = whole_number("dim", dim, 1)
    instance = whole_number("instance", instance, 1, _MAX_INSTANCE)
    if family.fixed_dim not in (None, dim):
        raise InputError(f"{family.name} always has {family.fixed_dim} variables, not {dim}")
    if instance > 1 and not family.has_instances:
        raise InputError(f"{family.name} has no instances other than 1")
    return family.build(dim, instance)
