"""Empirical run-time distributions (ECDFs) for a report, as COCO and IOHprofiler draw them."""

import numpy as np

from optimizer.arrays import Floats
from orchestrator.analysis.samples import Sample


def targets_reached(samples: list[Sample], budgets: Floats) -> Floats | None:
    """Return the share of (trial, target) pairs that is reached within each budget. Every problem weighs the
    same.

    It is None if no problem has a known optimum. A trial that stopped early reaches no more targets.
    """
    shares = []
    for sample in samples:
        reached_at = sample.read_milestones().ravel()
        if len(reached_at):
            shares.append(
                np.searchsorted(np.sort(reached_at[reached_at > 0]), budgets, "right") / len(reached_at)
            )
    return np.mean(shares, axis=0) if shares else None
