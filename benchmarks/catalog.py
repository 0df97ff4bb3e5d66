"""The problems and optimizers that a sweep can name."""

from benchmarks import paper, peers, suites, variants
from benchmarks.problem import Family
from optimizer import catalog
from optimizer.options import Method

FAMILIES: dict[str, Family] = {
    family.name: family for family in (*paper.FAMILIES, *variants.FAMILIES, *suites.FAMILIES)
}

METHODS: dict[str, Method] = catalog.METHODS | {peer.name: peer for peer in peers.PEERS}
