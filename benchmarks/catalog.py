"""The built-in problems (`FAMILIES`) and optimizers (`METHODS`) that a sweep can name.

The optimizers are those of our library, and the *peers*, which come from other libraries.
"""

from benchmarks.peers import bayesian, cma, evolution, random_search
from benchmarks.problems import design, least_squares, paper, suites, tables, transformed
from benchmarks.problems.problem import Family
from optimizer import catalog
from optimizer.engine.protocol import Method

FAMILIES: dict[str, Family] = {
    family.name: family
    for module in (paper, transformed, suites, tables, design, least_squares)
    for family in module.FAMILIES
}

METHODS: dict[str, Method] = catalog.METHODS | {
    peer.name: peer for peer in (*cma.PEERS, *bayesian.PEERS, evolution.SCIPY_DE, random_search.RANDOM)
}
