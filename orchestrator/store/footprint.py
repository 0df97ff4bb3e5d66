"""Estimates the disk space that a sweep's trials will take, before they run.

The sizes of rows were measured on the paper's problems. The length of a trial is unknown, so there are two
estimates: a low one, which a sweep is unlikely to stay under, and a typical one.
"""

import numpy as np

from benchmarks.trials.trace import EVEN_BITS
from optimizer.arrays import Floats
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.store.folder import Dataset
from orchestrator.store.gaps import BITS, Gaps

_CELL_BYTES = 80  # in the plan and the records
_OUTCOME_BYTES = 90
_OUTCOME_BYTES_PER_VARIABLE = 7
_IMPROVEMENT_BYTES = 7.5
_TRACE_ROW_BYTES = 26
_TRACE_ROW_BYTES_PER_VARIABLE = 3.5

# Each of these pairs has the low estimate and the typical one.
_COMPRESSION = np.array([0.25, 1])  # integers and plateaus make smaller rows than reals do
_EVALUATIONS_PER_VARIABLE = np.array([10, 300])  # until the target is reached
_IMPROVEMENTS_PER_VARIABLE = np.array([1, 35])
_IMPROVING_SHARE = np.array([0.02, 0.25])  # of the evaluations, at most


def bytes_to_store(cells: Cells, gaps: Gaps) -> Floats:
    """Return the low and the typical estimate of what the missing trials add to the store."""
    total = len(np.unique(gaps.row)) * _CELL_BYTES * _COMPRESSION
    sizes = list(map(_bytes_of_a_trial, cells.templates))
    for dataset, bit in BITS.items():
        counts = (gaps.stop - gaps.first) * (gaps.datasets & bit > 0)
        total += np.bincount(cells.template[gaps.row], counts, len(sizes)) @ np.array(
            [own[dataset] for own in sizes]
        )
    return total


def _bytes_of_a_trial(cell: Cell) -> dict[Dataset, Floats]:
    variables = len(cell.kinds) or cell.dim
    evaluations = np.minimum(_EVALUATIONS_PER_VARIABLE * variables, cell.budget)
    if cell.target is None:
        evaluations[1] = cell.budget
    improvements = np.minimum(_IMPROVEMENTS_PER_VARIABLE * variables, _IMPROVING_SHARE * evaluations + 1)
    row = _COMPRESSION * (_TRACE_ROW_BYTES + _TRACE_ROW_BYTES_PER_VARIABLE * variables)
    return {
        Dataset.TRIALS: _COMPRESSION * (_OUTCOME_BYTES + _OUTCOME_BYTES_PER_VARIABLE * variables),
        Dataset.IMPROVEMENTS: _COMPRESSION * _IMPROVEMENT_BYTES * improvements,
        Dataset.TRACES: row * np.minimum(evaluations, 2**EVEN_BITS),
        Dataset.FULL_TRACES: row * evaluations,
    }
