"""A trial's trace, which is the course of its best value and its distribution, and the rule that thins it."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers

TraceLevel = Literal["none", "thinned", "full"]

SCALARS = ("evaluations", "f_best", "f_mean", "sigma", "violation", "p_succ")
SUMMARIES = ("distance_real", "distance_discrete", "std_real", "std_discrete")
TITLES = {
    "f_mean": "f(m)",
    "sigma": "step size σ",
    "distance_real": "distance, real",
    "distance_discrete": "distance, discrete",
    "std_real": "std, real",
    "std_discrete": "std, discrete",
    "violation": "least violation",
    "p_succ": "success rate",
}
EVEN_BITS = 7  # a thinned trace has up to 2^7 evenly spaced rows
EARLY_BITS = 4  # and at least 2^3 for each doubling of the evaluations

_LARGEST_SQUARE = 1e300  # an infinite square would also spoil the sum for the other kind of variable


@dataclass(frozen=True)
class Trace:
    """A row for each recorded evaluation: the `SCALARS`, every variable's distance, every std, and any own
    traces.
    """

    rows: Floats
    own_names: tuple[str, ...] = ()

    def with_rows(self, rows: Floats) -> "Trace":
        return Trace(rows, self.own_names)

    @property
    def own(self) -> dict[str, Floats]:
        """The traces that the optimizer has added."""
        return dict(zip(self.own_names, self.rows[:, self._first_own :].T, strict=True))

    @property
    def evaluations(self) -> Integers:
        return self.rows[:, 0].astype(np.int64)

    def scalar(self, name: str) -> Floats:
        return self.rows[:, SCALARS.index(name)]

    @property
    def distance(self) -> Floats:
        """Each variable's distance |m_j − x*_j| from the mean to the optimum."""
        return self.rows[:, len(SCALARS) : self._first_std]

    @property
    def std(self) -> Floats:
        """Each variable's standard deviation σ·A_j·√C_jj."""
        return self.rows[:, self._first_std : self._first_own]

    @property
    def _first_std(self) -> int:
        return (self._first_own + len(SCALARS)) // 2

    @property
    def _first_own(self) -> int:
        return self.rows.shape[1] - len(self.own_names)

    def summaries(self, kinds: str) -> dict[str, Floats]:
        """Return the root mean squares of the known distances and stds, for real and for discrete variables.

        `kinds` has the letter r or d for each variable.
        """
        result = {}
        members = np.array([[kind == "r", kind == "d"] for kind in kinds], float)
        for name, block in (("distance", self.distance), ("std", self.std)):
            with np.errstate(all="ignore"):
                squares = np.square(block)
                counts = members.sum(axis=0)
                if not squares.max(initial=0) < _LARGEST_SQUARE:  # a NaN fails this test too
                    known = ~np.isnan(block)
                    squares = np.where(known, np.minimum(squares, _LARGEST_SQUARE), 0.0)
                    counts = known @ members
                means = np.sqrt((squares @ members) / counts)
            result[f"{name}_real"], result[f"{name}_discrete"] = means.T
        return result


def on_grid(
    evaluations: Integers, length: int, even_bits: int = EVEN_BITS, early_bits: int = EARLY_BITS
) -> NDArray[np.bool_]:
    """Return which evaluations a thinned trace of this length keeps. They are dense on a log and a linear axis.

    Gaps are powers of two, so a longer trial's grid is a subset of a shorter one's. A trace can thus be
    thinned again as it grows, and all the trials of a cell share the longest one's grid.
    """
    bit_lengths = np.frexp(evaluations)[1].astype(np.int64)
    exponents = np.minimum(bit_lengths - early_bits, int(length).bit_length() - even_bits)
    return (evaluations & ((1 << np.maximum(exponents, 0)) - 1) == 0) | (evaluations == length)
