"""Plans sweeps of trials, runs them on Ray, stores their results and shows them. The packages form a pipeline:

    usercode, plan → execution → store → tracking
                                       ↘ analysis → report, export, paper

`run`, `load` and `ray_executor` are the public interface, for scripts and notebooks.
"""

import importlib.util
import os
from collections.abc import Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from orchestrator.constants import DEFAULT_OUT
from orchestrator.constants import __version__ as __version__

if TYPE_CHECKING:
    from concurrent.futures import Executor

    from orchestrator.report.frames import Results

__all__ = ["load", "ray_executor", "run"]

# A script's folder comes first on the path, so a user's file of such a name would be imported in place of ours.
for _package in ("optimizer", "benchmarks"):
    _spec = importlib.util.find_spec(_package)
    if _spec and _spec.origin and not Path(_spec.origin).with_name("catalog.py").exists():
        raise ImportError(f"{_spec.origin} hides marginlab's package `{_package}`; rename it")


def run(
    sweep: str | os.PathLike[str] | Mapping[str, Any] | None = None,
    out: str | Path = DEFAULT_OUT,
    *,
    quiet: bool = False,
    **flags: Any,
) -> "Results | None":
    """Run a sweep, as `marginlab run` does.

    If this process has started Ray, the trials run there.

    Parameters
    ----------
    sweep : path or dict, optional
        A sweep file, or a dict with its keys. In a dict, `problem` and `optimizer` may be the objects themselves.
    out : path, default "marginlab-results"
        The results folder.
    quiet : bool, default False
        Print nothing. Failed trials then show only in the tables that are returned.
    **flags
        The command's flags, as in `trials=20, options={"alpha": [0.1, 0.2]}`.

    Returns
    -------
    Results or None
        What `load` returns. It is None for a dry run, and with `ray_address="slurm"` for all tasks but the first.

    Raises
    ------
    ValueError
        If the sweep or a flag is wrong.

    Examples
    --------
    >>> import orchestrator
    >>> results = orchestrator.run(problem="sphere-int", dim=[4, 8], trials=3, quiet=True)
    >>> results.cells.success_rate.tolist()
    [1.0, 1.0]
    """
    from orchestrator.api import from_python

    name = from_python.run(sweep, Path(out), quiet, flags)
    return None if name is None else load(out, name)


def load(out: str | Path = DEFAULT_OUT, name: str | None = None) -> "Results":
    """Read a sweep's results.

    Parameters
    ----------
    out : path, default "marginlab-results"
        The results folder.
    name : str, optional
        The sweep, by default the latest. "NAME@1" is its first version.

    Returns
    -------
    Results
        It has the pandas tables `cells` and `trials`, and the methods `trace` and `figures`.

    Raises
    ------
    ValueError
        If the folder has no such sweep.

    Examples
    --------
    >>> import orchestrator
    >>> _ = orchestrator.run(name="first", problem="onemax", dim=8, trials=3, quiet=True)
    >>> len(orchestrator.load(name="first").trials)
    3
    """
    from orchestrator.report.frames import Results

    return Results(Path(out), name)


def ray_executor(address: str | None = None) -> AbstractContextManager["Executor"]:
    """Open an executor on a Ray cluster, to give to `minimize`.

    Parameters
    ----------
    address : str, optional
        The cluster's "HOST:PORT". The default is the Ray that this process has started, or else a private one.

    Returns
    -------
    context manager
        It gives a `concurrent.futures.Executor` that has one core for each call.

    Raises
    ------
    ValueError
        If the cluster cannot be reached, or this process is connected to another.

    Examples
    --------
    >>> import optimizer, orchestrator
    >>> with orchestrator.ray_executor() as pool:
    ...     result = optimizer.minimize(sum, [optimizer.Binary()] * 2, executor=pool)
    >>> result.f
    0.0
    """
    from orchestrator.execution import executor

    return executor.opened(address)
