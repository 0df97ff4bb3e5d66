"""Writes the trials of one configuration on one problem in the file formats of IOHprofiler and COCO."""

import json
from collections.abc import Iterator
from dataclasses import dataclass

from benchmarks.problems.suites import unscaled_pbo_values
from optimizer.arrays import Floats
from optimizer.errors import is_number
from orchestrator.constants import __version__
from orchestrator.export.histories import History
from orchestrator.store.folder import file_name

Files = Iterator[tuple[str, str]]

COCO_SUITES = ("bbob", "bbob-mixint")
NEGATED_SUITE = "pbo"


@dataclass(frozen=True)
class Runs:
    """The trials of one configuration on one problem, in all its dimensions."""

    configuration: str
    plain_name: str  # the configuration's name, with only characters that are safe in a file name
    suite: str
    function: int
    problem: str
    by_dim: dict[int, list[History]]


def ioh(runs: Runs) -> Files:
    """Yield the path and the text of each of IOHprofiler's files."""
    stem = f"f{runs.function}_{file_name(runs.problem.replace('/', '-'))}"
    scenarios = []
    for dim, histories in runs.by_dim.items():
        path = f"data_{stem}/IOHprofiler_f{runs.function}_DIM{dim}.dat"
        lines = []
        summaries = []
        for history in histories:
            values = _raw_values(runs.suite, history).tolist()
            lines += ["evaluations raw_y", *map("{} {!r}".format, history.evaluations.tolist(), values)]
            x = history.best_x if all(map(is_number, history.best_x)) else []
            summaries.append(
                {
                    "instance": history.cell.instance or 1,
                    "evals": int(history.evaluations[-1]),
                    "best": {"evals": history.found_at, "y": values[-1], "x": x},
                }
            )
        scenarios.append({"dimension": dim, "path": path, "runs": summaries})
        yield path, "\n".join(lines) + "\n"
    description = {
        "version": "0.4.2",  # of the `ioh` whose format this is
        "suite": runs.suite,
        "function_id": runs.function,
        "function_name": runs.problem,
        "maximization": runs.suite == NEGATED_SUITE,
        "algorithm": {"name": runs.configuration, "info": f"marginlab {__version__}"},
        "attributes": ["evaluations", "raw_y"],
        "scenarios": scenarios,
    }
    yield f"IOHprofiler_{stem}.json", json.dumps(description, indent=1)


def _raw_values(suite: str, history: History) -> Floats:
    """Return the values that `ioh` would log, which lack an instance's offset and scale so that all share
    their targets.
    """
    cell = history.cell
    if suite == NEGATED_SUITE:
        return unscaled_pbo_values(-history.values, cell.instance or 1) + 0.0
    if suite in COCO_SUITES:
        return (history.values - (cell.f_optimum or 0.0)).clip(0)
    return history.values


def coco(runs: Runs) -> Files:
    """Yield the path and the text of each of COCO's files, in the format `bbob-new2`.

    Every improvement is a row, so `.dat` and `.tdat` can be the same.
    """
    index = []
    for dim, histories in runs.by_dim.items():
        stem = f"data_f{runs.function}/bbobexp_f{runs.function}_DIM{dim}"
        lines = []
        ends = []
        for history in histories:
            optimum = history.cell.f_optimum or 0.0
            gaps = (history.values - optimum).clip(0)
            lines.append(
                f"% f evaluations | g evaluations | best noise-free fitness - Fopt ({optimum:.12e}) + sum g_i+ | "
                "measured fitness | best measured fitness or single-digit g-values | x1 | x2..."
            )
            lines += map("{0} 0 {1:+.9e} {2:+.9e} {2:+.9e}".format, history.evaluations, gaps, history.values)
            ends.append(f"{history.cell.instance}:{history.evaluations[-1]}|{gaps[-1]:.1e}")
        yield from ((stem + ending, "\n".join(lines) + "\n") for ending in (".dat", ".tdat"))
        index += [
            f"suite = '{runs.suite}', funcId = {runs.function}, DIM = {dim}, Precision = 1.000e-08, "
            f"algId = '{runs.plain_name}', logger = '{runs.suite}', data_format = 'bbob-new2'",
            f"% marginlab {__version__}",
            ", ".join([f"{stem}.dat", *ends]),
        ]
    yield f"bbobexp_f{runs.function}.info", "\n".join(index)
