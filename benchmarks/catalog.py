"""The problems and optimizers that a sweep can name."""

from benchmarks.peers import cma, evolution, random_search
from benchmarks.problems import paper, suites, transformed
from benchmarks.problems.problem import Family
from optimizer import catalog
from optimizer.engine.protocol import Method

FAMILIES: dict[str, Family] = {
    family.name: family for family in (*paper.FAMILIES, *transformed.FAMILIES, *suites.FAMILIES)
}

METHODS: dict[str, Method] = catalog.METHODS | {
    peer.name: peer for peer in (*cma.PEERS, evolution.SCIPY_DE, random_search.RANDOM)
}
