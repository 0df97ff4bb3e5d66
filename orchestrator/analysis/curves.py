"""How a cell's trials converge: quartiles over their traces."""

from dataclasses import dataclass

import numpy as np

from benchmarks.trials.trace import EVEN_BITS, on_grid
from optimizer.arrays import Floats, Integers
from orchestrator.analysis.results import CellResults
from orchestrator.analysis.summary import quartiles
from orchestrator.store.folder import Dataset, Folder

MOST_TRIALS = 20_000  # more would cost memory and move no quartile visibly


@dataclass(frozen=True)
class Curves:
    """The best value so far, and the median σ. A trial that has ended keeps its last values."""

    evaluations: Integers
    q1: Floats
    median: Floats
    q3: Floats
    sigma: Floats


def cell_curves(folder: Folder, results: CellResults) -> Curves | None:
    """None without traces."""
    if not len(results):
        return None
    longest = int(results.evaluations.max())
    # The curves are flat once three quarters have ended, however long a straggler runs.
    length = min(int(np.quantile(results.evaluations, 0.75, method="higher") * 1.25), longest)
    steps = np.unique(np.append(_grid(length), length if length == longest else [])).astype(np.int64)
    best, sigma = [], []
    for table in folder.tables(Dataset.TRACES, results.cell, ["trial", "evaluations", "f_best", "sigma"]):
        trial = table["trial"].to_numpy()
        place = trial * (longest + 1) + table["evaluations"].to_numpy()
        wanted = np.unique(trial)[:, np.newaxis] * (longest + 1) + steps
        rows = np.searchsorted(place, wanted, side="right") - 1
        best.append(table["f_best"].to_numpy()[rows])
        sigma.append(table["sigma"].to_numpy()[rows])
        if sum(map(len, best)) >= MOST_TRIALS:
            break
    if not best:
        return None
    q1, median, q3 = quartiles(np.concatenate(best))
    return Curves(steps, q1, median, q3, quartiles(np.concatenate(sigma))[1])


def _grid(length: int) -> Integers:
    candidates = np.arange(1, 2**EVEN_BITS)[:, np.newaxis] << np.arange(length.bit_length())
    steps = np.unique(candidates[candidates <= length])
    return steps[on_grid(steps, length, even_bits=6, early_bits=3)]
