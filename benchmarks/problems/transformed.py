"""Transformations of the paper's problems, which remove structure that an optimizer could exploit by accident.

They are named as in `ellipsoid-int/rotated`, and the instance number seeds the transformation.

shifted    the optimum is a random point, not all zeros and ones
permuted   shifted, and the weights and the bits' roles are assigned at random
rotated    shifted, and the ellipsoid's axes lie obliquely, which couples integers to reals
"""

import functools
import math
import random
from typing import Any

import numpy as np

from benchmarks.problems import paper
from benchmarks.problems.formulas import Bits, Formula, formula_value
from benchmarks.problems.problem import Family
from optimizer import Real
from optimizer.arrays import Floats, Integers, Matrix
from optimizer.compiler.jit import Bound, compiled, entry_point
from optimizer.compiler.structs import struct
from optimizer.errors import InputError

_REACH = 4  # of a shift, in either direction
_BLOCK = 24  # rows that are made orthogonal together, since so many stay in the processor's cache
_EXACT_BITS = 53  # past them, BinVal's exact order relies on the optimum being all ones


@struct
class Transformed:
    """An objective that maps a point back to the original problem, and evaluates that."""

    formula: Formula
    optimum: Floats
    order: Integers  # the variable that stands for each of the original's
    rotation: Matrix  # of the squared variables; it has no rows if there is none
    original: Floats  # the point that the formula is given

    def __call__(self, x: Any) -> float:
        return entry_point(_value)(self, np.array(x, float).ravel())

    @property
    def routine(self) -> Bound:
        return Bound(_value, self)

    @property
    def scales(self) -> Floats:
        return self.formula.scales

    @property
    def bits(self) -> Bits:
        return self.formula.bits


@compiled
def _value(function: Transformed, x: Floats) -> float:
    original = function.original
    optimum = function.optimum
    rotation = function.rotation
    for part in range(min(len(original), len(x))):
        j = function.order[part]
        if part < len(rotation):
            total = 0.0
            for k in range(len(rotation)):
                total += rotation[part, k] * (x[k] - optimum[k])
            original[part] = total
        else:
            original[part] = x[j] - optimum[j] if part < len(function.formula.scales) else x[j] == optimum[j]
    return formula_value(function.formula, original)


def _build(original: Family, kind: str, dim: int, instance: int) -> paper.PaperProblem:
    problem: Any = original.build(dim, 1)
    formula = problem.objective
    if formula.bits == Bits.BINVAL and dim > _EXACT_BITS:
        raise InputError(
            f"{original.name}/{kind} is limited to {_EXACT_BITS} bits, which a float holds exactly"
        )
    # Only `random()` is promised to give the same numbers in every Python.
    draw = random.Random(instance).random
    squared = len(formula.scales)
    optimum = np.array([draw() for _ in range(dim)])
    is_real = np.array([isinstance(variable, Real) for variable in problem.space.variables[:squared]])
    shifts = optimum[:squared]
    shifts[:] = np.where(is_real, _REACH * (2 * shifts - 1), np.floor((2 * _REACH + 1) * shifts) - _REACH)
    optimum[squared:] = optimum[squared:] < 0.5

    order = np.arange(dim)
    if kind == "permuted":
        order = np.argsort([draw() + (j >= squared) for j in range(dim)])
    rotation = _rotation(squared, instance, dim) if kind == "rotated" else np.empty((0, 0))
    function = Transformed(
        formula=formula, optimum=optimum, order=order, rotation=rotation, original=np.zeros(dim)
    )
    return paper.PaperProblem(function, problem.space, f_optimum=0.0, x_optimum=optimum)


@functools.lru_cache(1)  # at N = 2,000 it takes ten seconds
def _rotation(n: int, instance: int, drawn_before: int) -> Matrix:
    """Return a random rotation, by Gram-Schmidt on normal numbers. LAPACK's QR would round differently on
    each CPU.
    """
    draw = random.Random(instance).random
    for _ in range(drawn_before):
        draw()
    normals = [math.sqrt(-2 * math.log(1 - draw())) * math.cos(math.tau * draw()) for _ in range(n * n)]
    rows = np.array(normals).reshape(n, n)
    for first in range(0, n, _BLOCK):
        for k, row in enumerate(rows[: first + _BLOCK]):
            if k >= first:
                row /= math.sqrt(math.fsum(row * row))
            later = rows[max(k + 1, first) : first + _BLOCK]
            later -= (later * row).sum(axis=1, keepdims=True) * row
    return rows


def _kinds(name: str) -> list[str]:
    """Return the transformations that change a problem. A sphere and OneMax are invariant to order and rotation."""
    if "ellipsoid" in name:
        return ["shifted", "permuted", "rotated"]
    return ["shifted", "permuted"] if name.endswith(("leadingones", "binval")) else ["shifted"]


_SUMMARIES = {
    "shifted": "with its optimum at a random point",
    "permuted": "shifted, with its variables in a random order",
    "rotated": "shifted, with oblique axes",
}

FAMILIES = [
    Family(
        f"{family.name}/{kind}", _SUMMARIES[kind], functools.partial(_build, family, kind), has_instances=True
    )
    for family in paper.FAMILIES
    for kind in _kinds(family.name)
]
