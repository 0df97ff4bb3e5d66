"""The eleven problems of Watanabe et al. (GECCO 2023), section 4, with the paper's starts.

Each is a weighted sum of squares over its leading variables, plus a term over the bits that follow.
"""

import functools
import random
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from benchmarks.problem import Family, Problem
from optimizer import Binary, Integer, Real, Space
from optimizer.domain import Domain, Floats, Start
from optimizer.errors import InputError


class Bits(IntEnum):
    ONEMAX = 0
    LEADING_ONES = 1
    BINVAL = 2


class Formula(NamedTuple):
    scales: Floats  # one for each squared variable
    bits: int  # what the variables after them count for

    def __call__(self, x: Any) -> float:
        from benchmarks.functions import value_of

        return value_of(self, x)


@dataclass(frozen=True, eq=False)
class PaperProblem(Problem):
    objective: Any  # a Formula, or a variant of one

    def _domain(self) -> Domain:
        return self.space._domain._replace(lexical_ties=self.objective.bits == Bits.BINVAL)

    def _start(self, seed: int) -> Start:
        draw = random.Random(seed).random
        squared, n = len(self.objective.scales), len(self.space)
        return Start(np.array([1 + 2 * draw() for _ in range(squared)] + [0.5] * (n - squared)), np.ones(n))

    def _optimum(self) -> Floats:
        return self.x_optimum

    def _compiled(self) -> Formula:
        return self.objective


def _build(dim: int, instance: int, *, real_half: bool, condition: float, bits: Bits | None) -> PaperProblem:
    if real_half and dim < 2:
        raise InputError("a mixed problem needs dim ≥ 2")
    reals = dim - dim // 2 if real_half else 0
    squared = dim if bits is None else reals
    scales = np.array([condition ** (j / max(squared - 1, 1)) for j in range(squared)], float)
    discrete = Integer(-10, 10) if bits is None else Binary()
    return PaperProblem(
        Formula(scales, int(bits or 0)),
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
