"""The summary statistics of each cell, as `marginlab results` and MLflow show them."""

import math
from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.results import SweepResults
from orchestrator.grouping import chunks, group_quartiles, group_sums, quartiles

_COUNTS = ("trials", "successes", "failed", "missing", "feasible")
_AT_A_TIME = 100_000  # trials and cells


def expected_running_time(success: NDArray[np.bool_], evaluations: Integers) -> float:
    """Return the ERT: all evaluations spent, over the successes. It is what restarting until success would cost."""
    return float(evaluations.sum() / success.sum()) if success.any() else math.inf


def summarize(results: SweepResults) -> dict[str, Floats]:
    """Return each statistic for every cell, with NaN where it is undefined."""
    costs = np.where(results.success, results.evaluations, np.nan)
    spent = group_sums(results.evaluations, results.offsets)
    is_constrained = group_sums(~np.isnan(results.violation), results.offsets) > 0
    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "trials": results.counts.astype(float),
            "successes": results.successes.astype(float),
            "success_rate": np.where(results.has_target, results.successes / results.counts, np.nan),
            **_named("evals", group_quartiles(costs, results.offsets)),
            "ert": spent / results.successes,
            **_named("best_f", group_quartiles(results.best_f, results.offsets)),
            "targets_reached": results.targets_reached,
            "failed": results.failed.astype(float),
            "missing": results.missing.astype(float),
            "feasible": np.where(is_constrained, group_sums(results.violation == 0, results.offsets), np.nan),
        }


def summaries(results: SweepResults) -> Iterator[dict[str, float | None]]:
    """Yield the statistics of each cell in turn, with None for what is undefined or infinite."""
    for rows in chunks(results.offsets + np.arange(len(results) + 1), _AT_A_TIME):
        columns = summarize(results.take(np.arange(rows.start, rows.stop)))
        values = [_plain(own, name in _COUNTS) for name, own in columns.items()]
        yield from (dict(zip(columns, row, strict=True)) for row in zip(*values, strict=True))


def pooled_summary(results: SweepResults, rows: Integers) -> dict[str, float]:
    """Return those statistics of `summarize` that need no targets, for these cells of one problem taken as one."""
    entries = results.entries_of(rows)
    success = results.success[entries]
    evaluations = results.evaluations[entries]
    numbers = {
        "trials": len(entries),
        "successes": success.sum(),
        "success_rate": success.mean() if results.has_target[rows[0]] else np.nan,
        **_named("evals", quartiles(evaluations[success].astype(float))),
        "ert": expected_running_time(success, evaluations),
        **_named("best_f", quartiles(results.best_f[entries])),
    }
    return {name: float(value) for name, value in numbers.items()}


def _plain(values: Floats, are_counts: bool) -> list[float | None]:
    is_finite = np.isfinite(values)
    plain = np.full(len(values), None)
    plain[is_finite] = values[is_finite].astype(int if are_counts else float)
    return plain.tolist()


def _named(name: str, values: Floats) -> dict[str, Floats]:
    return dict(zip((f"{name}_q1", f"{name}_median", f"{name}_q3"), values, strict=True))
