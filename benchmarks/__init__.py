"""Benchmark problems, other libraries' optimizers, and the loop that runs one trial of a sweep.

`Problem` and `problem` are the public interface.
"""

import importlib.util
from pathlib import Path

# A user's own optimizer.py would hide our package, and the import below would fail with a puzzling message.
if (_spec := importlib.util.find_spec("optimizer")) and (
    _spec.origin and not Path(_spec.origin).with_name("catalog.py").exists()
):
    raise ImportError(f"{_spec.origin} hides marginlab's package `optimizer`; rename it")

from benchmarks.problems.problem import Problem
from optimizer.errors import InputError, unknown, whole_number

__all__ = ["Problem", "problem"]


def problem(name: str, dim: int, instance: int = 1) -> Problem:
    """Build one of the problems that `marginlab list` shows.

    Parameters
    ----------
    name : str
        Its name, such as "sphere-int" or "bbob-mixint/f3", in any letter case.
    dim : int
        Its number of variables.
    instance : int, default 1
        Which of its instances, if it has several.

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
    from benchmarks.catalog import FAMILIES

    if not isinstance(name, str) or name.lower() not in FAMILIES:
        raise unknown("problem", str(name), FAMILIES)
    family = FAMILIES[name.lower()]
    dim = whole_number("dim", dim, 1)
    instance = whole_number("instance", instance, 1, 10**6)
    if family.fixed_dim not in (None, dim):
        raise InputError(f"{family.name} always has {family.fixed_dim} variables, not {dim}")
    if instance > 1 and not family.has_instances:
        raise InputError(f"{family.name} has no instances")
    return family.build(dim, instance)
