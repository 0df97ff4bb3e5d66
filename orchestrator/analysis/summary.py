"""The statistics that describe one cell."""

import math

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers
from orchestrator.analysis.results import CellResults


def quartiles(values: Floats) -> Floats:
    """Along the first axis. Unlike NumPy's, they stay infinite and do not turn NaN."""
    if len(values) == 0:
        return np.full((3, *values.shape[1:]), np.nan)
    with np.errstate(invalid="ignore", over="ignore"):
        result = np.quantile(values, [0.25, 0.5, 0.75], axis=0)
    if np.isnan(result).any():
        result = np.where(
            np.isnan(result), np.quantile(values, [0.25, 0.5, 0.75], axis=0, method="higher"), result
        )
    return result


def expected_running_time(success: NDArray[np.bool_], evaluations: Integers) -> float:
    """ERT: all evaluations spent, over the successes. It is what restarting until success would cost."""
    return float(evaluations.sum() / success.sum()) if success.any() else math.inf


def summarize(results: CellResults) -> dict[str, float | None]:
    """None stands for what is undefined or infinite."""
    successes = int(results.success.sum())
    rated = len(results) > 0 and results.cell.target is not None
    numbers = {
        "trials": len(results),
        "successes": successes,
        "success_rate": successes / len(results) if rated else math.nan,
        **_named_quartiles("evals", results.evaluations[results.success].astype(float)),
        "ert": expected_running_time(results.success, results.evaluations),
        **_named_quartiles("best_f", results.best_f),
        "targets_reached": results.targets_reached,
        "failed": len(results.failures),
        "missing": results.missing,
        "feasible": math.nan if np.isnan(results.violation).all() else int(np.sum(results.violation == 0)),
    }
    return {name: value if math.isfinite(value) else None for name, value in numbers.items()}


def _named_quartiles(name: str, values: Floats) -> dict[str, float]:
    return dict(zip((f"{name}_q1", f"{name}_median", f"{name}_q3"), quartiles(values).tolist(), strict=True))
