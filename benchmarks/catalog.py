"""The problems and optimizers that a sweep can name."""

from benchmarks import paper
from benchmarks.problem import Family
from optimizer import catalog
from optimizer.options import Method

FAMILIES: dict[str, Family] = {family.name: family for family in paper.FAMILIES}

METHODS: dict[str, Method] = {**catalog.METHODS}
