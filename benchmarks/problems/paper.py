"""The eleven built-in problems of Watanabe et al. (GECCO 2023), section 4, with the paper's initial
distributions.
"""

import functools
import random
from typing import Any

import numpy as np

from benchmarks.problems.formulas import Bits, Formula
from benchmarks.problems.problem import Benchmark, Family
from optimizer import Binary, Integer, Real, Space
from optimizer.compiler.jit import Bound
from optimizer.errors import InputError
from optimizer.spaces.domain import Domain, Start, lay_out
from optimizer.spaces.space import codec_of


class PaperProblem(Benchmark):
    objective: Any  # a Formula, or a transformed one

    @functools.cached_property
    def domain(self) -> Domain:
        return lay_out(codec_of(self.space).axes, lexical_ties=self.objective.bits == Bits.BINVAL)

    def start(self, seed: int) -> Start:
        """Start squared variables uniformly in [1, 3] and bits at 0.5, all with a standard deviation of 1."""
        draw = random.Random(seed).random
        squared = len(self.objective.scales)
        n = len(self.space)
        return Start(np.array([1 + 2 * draw() for _ in range(squared)] + [0.5] * (n - squared)), np.ones(n))

    @property
    def compiled_objective(self) -> Bound | None:
        return self.objective.routine


def _build(dim: int, instance: int, *, real_half: bool, condition: float, bits: Bits | None) -> PaperProblem:
    if real_half and dim < 2:
        raise InputError("a mixed problem needs dim ≥ 2")
    reals = dim - dim // 2 if real_half else 0
    squared = dim if bits is None else reals
    scales = np.array([condition ** (j / max(squared - 1, 1)) for j in range(squared)], float)
    discrete = Integer(-10, 10) if bits is None else Binary()
    return PaperProblem(
        Formula(scales=scales, bits=bits or Bits.ONEMAX),
        Space([Real()] * reals + [discrete] * (dim - reals)),
        f_optimum=0.0,
        x_optimum=np.array([0.0] * squared + [1.0] * (dim - squared)),
    )


FAMILIES = [
    Family(name, summary, functools.partial(_build, real_half=real_half, condition=condition, bits=bits))
    for name, real_half, condition, bits, summary in (
        ("sphere-onemax", True, 1, Bits.ONEMAX, "a sphere on half the variables, OneMax on the other half"),
        ("sphere-leadingones", True, 1, Bits.LEADING_ONES, "a sphere, and LeadingOnes"),
        ("ellipsoid-onemax", True, 1000, Bits.ONEMAX, "an ellipsoid of condition 10⁶, and OneMax"),
        ("ellipsoid-leadingones", True, 1000, Bits.LEADING_ONES, "that ellipsoid, and LeadingOnes"),
        ("sphere-int", True, 1, None, "a sphere on half reals, half integers in [−10, 10]"),
        ("ellipsoid-int", True, 1000, None, "the ellipsoid on half reals, half integers"),
        ("sphere-allint", False, 1, None, "a sphere on integers"),
        ("ellipsoid-allint", False, 1000, None, "the ellipsoid on integers"),
        ("onemax", False, 1, Bits.ONEMAX, "the number of zeros"),
        ("leadingones", False, 1, Bits.LEADING_ONES, "the number of bits from the first zero on"),
        ("binval", False, 1, Bits.BINVAL, "the zeros, read as a binary number"),
    )
]
