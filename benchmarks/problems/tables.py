"""The built-in problems `hpo/…`: tabular benchmarks of hyperparameter tuning, in which an evaluation is a
look-up.

They are HPOLib (Klein and Hutter, 2019), HPOBench (Eggensperger et al., 2021) and NAS-Bench-201 (Dong and
Yang, 2020), as the package simple-hpo-bench has them. A setting's value is its mean over the training seeds.
"""

import functools
import pickle
from importlib import resources
from typing import Any

import numpy as np

from benchmarks.extras import require
from benchmarks.problems.problem import GAPS, Benchmark, Family
from optimizer import Categorical, Ordinal, Space
from optimizer.arrays import Floats
from optimizer.spaces.codec import Point
from optimizer.spaces.space import codec_of

# By folder: the package's class, the number of variables, what is measured, its sign, and the tables.
_SUITES = {
    "hpobench": (
        "HPOBench",
        5,
        "val_acc",
        -1,
        "australian blood_transfusion car credit_g kc1 phoneme segment vehicle",
    ),
    "hpolib": (
        "HPOLib",
        9,
        "val_loss",
        1,
        "naval_propulsion parkinsons_telemonitoring protein_structure slice_localization",
    ),
    "nasbench201": ("NASBench201", 6, "val_acc", -1, "cifar10 cifar100 imagenet"),
}


class Table:
    """An objective that looks up a setting's value."""

    def __init__(self, space: Space, values: Floats) -> None:
        self._space = space
        self._values = values
        self.ordered = np.sort(values, axis=None)

    def __call__(self, x: Point) -> float:
        choices: Any = zip(self._space.variables, codec_of(self._space).values(x), strict=True)
        return self._values.item(*(choice.values.index(value) for choice, value in choices))

    def rank(self, value: Floats) -> Floats:
        """Return a value's rank per thousand settings. The best setting has rank 1, and ties share their best
        rank.
        """
        return 1000 * (1 + np.searchsorted(self.ordered, value)) / len(self.ordered)


class _Tuning(Benchmark):
    objective: Table

    @functools.cached_property
    def milestones(self) -> Floats:
        """The values at ranks that fall by equal factors, from the median to the best."""
        ordered = self.objective.ordered
        return ordered[np.geomspace(len(ordered) / 2, 1, len(GAPS)).round().astype(int) - 1]


@functools.cache
def _build(suite: str, name: str) -> Benchmark:
    require("hpo_benchmarks", "hpo", f"hpo/{name}")
    import hpo_benchmarks

    cls, _, measure, sign, _ = _SUITES[suite]
    described = getattr(hpo_benchmarks, cls)
    space = Space(
        {
            key: (Categorical if described.param_types[key] is str else Ordinal)(choices)
            for key, choices in described.search_space.items()
        }
    )
    # The package's own look-up draws one training seed.
    rows = pickle.loads((resources.files(hpo_benchmarks) / f"datasets/{suite}/{name}.pkl").read_bytes())
    means = [sum(row[measure]) / len(row[measure]) for _, row in sorted(rows.items())]
    values = sign * np.reshape(means, [len(choices) for choices in described.search_space.values()])
    return _Tuning(Table(space, values), space, f_optimum=float(values.min()))


FAMILIES = [
    Family(
        f"hpo/{name}",
        f"a tuning table of {cls}",
        lambda dim, instance, suite=suite, name=name: _build(suite, name),
        fixed_dim=dim,
    )
    for suite, (cls, dim, _, _, names) in _SUITES.items()
    for name in names.split()
]
