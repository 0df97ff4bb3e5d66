"""Predicts how long a cell's trials take from the cells that have been timed, so that `backlog` can size batches.

The model is additive in the logarithm of the time, with an effect for each level of a few factors,
and is fitted by one pass of backfitting (Hastie and Tibshirani, 1990).
"""

import numpy as np
import pyarrow as pa

from optimizer.arrays import Floats, Integers
from orchestrator.plan.cells import Cells
from orchestrator.plan.column import Column, as_numbers

_MAX_LEVELS = 256  # with more, a factor would cost more pilot trials than it saves
_BINS = 16  # of a numeric setting
_MIN_SECONDS = 1e-6


class CostModel:
    def __init__(self, cells: Cells) -> None:
        settings = [texts for (field, _), texts in cells.overrides.items() if field == "options"]
        settings += [cells.texts("params", name) for name in cells.names("written_params")]
        finer = [*map(_binned, settings), cells.template, np.arange(len(cells))]
        # From coarse to fine. Each is a code for every cell.
        self.factors = [cells.template_codes(lambda cell: (cell.problem, cell.optimizer, cell.dim))]
        self.factors += [codes.astype(np.uint8) for codes in finer if codes.max(initial=0) < _MAX_LEVELS]
        self.seconds: Floats = np.full(len(cells), np.inf)  # for a trial of each cell; infinite while unknown
        self.measurements = 0
        self._is_measured = np.zeros(len(cells), bool)

    def measure(self, rows: Integers, seconds_a_trial: Floats) -> None:
        self.seconds[rows] = np.maximum(seconds_a_trial, _MIN_SECONDS)
        self._is_measured[rows] = True
        self.measurements += len(rows)

    def fit(self) -> None:
        """Predict the cells that have not been timed. A cell with a level that has not been timed counts as
        the slowest.
        """
        measured = np.flatnonzero(self._is_measured)
        residuals = np.log(self.seconds[measured])
        predicted = np.zeros(len(self.seconds))
        for codes in self.factors:
            levels = int(codes.max()) + 1
            with np.errstate(invalid="ignore"):
                effects = np.bincount(codes[measured], residuals, levels) / np.bincount(
                    codes[measured], None, levels
                )
            residuals -= effects[codes[measured]]
            predicted += effects[codes]
        # Duan's smearing estimate turns a mean of logarithms into a mean of times.
        seconds = np.exp(predicted) * np.exp(residuals).mean()
        seconds[np.isnan(seconds)] = self.seconds[measured].max()
        self.seconds = np.where(self._is_measured, self.seconds, seconds)


def _binned(texts: pa.Array) -> Integers:
    """Return codes for a setting's values: quantile bins for numbers, and otherwise a code for each value."""
    numbers = as_numbers(texts)
    if np.isnan(numbers).sum() > texts.null_count:
        return Column.of(texts).codes + 1
    numbers = np.nan_to_num(numbers, nan=-np.inf)
    edges = np.quantile(numbers, np.arange(1, _BINS) / _BINS, method="higher")
    return np.searchsorted(np.unique(edges), numbers, "right")
