"""The paper's problems without what an optimizer could exploit by accident. An instance seeds each.

shifted    the optimum is a random point, not all zeros and ones
permuted   shifted, and the weights and the bits' roles are dealt out at random
rotated    shifted, and the ellipsoid's axes lie obliquely, which couples integers to reals
"""

import functools
import math
import random
from typing import Any, NamedTuple

import numpy as np

from benchmarks import paper
from benchmarks.problem import Family
from optimizer import Real
from optimizer.domain import Floats, Integers
from optimizer.errors import InputError

_REACH = 4  # of a shift, in either direction
_EXACT_BITS = 53  # past them, BinVal's exact order relies on the optimum being all ones


class Variant(NamedTuple):
    scales: Floats  # this and the next are the original `paper.Formula`
    bits: int
    optimum: Floats
    order: Integers  # which variable plays each part
    rotation: Floats  # of the squared variables; it has no rows if there is none
    work: Floats

    def __call__(self, x: Any) -> float:
        from benchmarks.functions import value_of

        return value_of(self, x)


def _build(original: Family, kind: str, dim: int, instance: int) -> paper.PaperProblem:
    problem: Any = original.build(dim, 1)
    scales, bits = problem.objective
    if bits == paper.Bits.BINVAL and dim > _EXACT_BITS:
        raise InputError(
            f"{original.name}/{kind} is limited to {_EXACT_BITS} bits, which a float holds exactly"
        )
    # Only `random()` is promised to give the same numbers in every Python.
    draw, squared = random.Random(instance).random, len(scales)
    optimum = np.array([draw() for _ in range(dim)])
    is_real = np.array([isinstance(variable, Real) for variable in problem.space.variables[:squared]])
    shifts = optimum[:squared]
    shifts[:] = np.where(is_real, _REACH * (2 * shifts - 1), np.floor((2 * _REACH + 1) * shifts) - _REACH)
    optimum[squared:] = optimum[squared:] < 0.5

    order = np.arange(dim)
    if kind == "permuted":
        order = np.argsort([draw() + (j >= squared) for j in range(dim)])
    rotation = _rotation(squared if kind == "rotated" else 0, draw)
    variant = Variant(scales, bits, optimum, order, rotation, np.zeros(dim))
    return paper.PaperProblem(variant, problem.space, f_optimum=0.0, x_optimum=optimum)


def _rotation(n: int, draw: Any) -> Floats:
    """Gram-Schmidt on normal numbers. LAPACK's QR would round differently from CPU to CPU."""
    normals = [math.sqrt(-2 * math.log(1 - draw())) * math.cos(math.tau * draw()) for _ in range(n * n)]
    rows = np.array(normals).reshape(n, n)
    for k, row in enumerate(rows):
        row /= math.sqrt(math.fsum(row * row))
        rows[k + 1 :] -= (rows[k + 1 :] * row).sum(axis=1, keepdims=True) * row
    return rows


def _kinds(name: str) -> list[str]:
    """Only those that change something: a sphere and OneMax have no order and no axes."""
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
