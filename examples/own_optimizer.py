"""A researcher's own optimizer. Run it beside ours with `marginlab run examples/own_optimizer.toml`."""

import math

import numpy as np

from optimizer import Space


class LocalSearch:
    """Flip between one and `most_flips` bits, and keep the result unless it is worse."""

    def __init__(self, space: Space, seed: int, most_flips: int = 1) -> None:
        self.rng, self.most_flips = np.random.default_rng(seed), most_flips
        self.best, self.best_value = self.rng.integers(0, 2, len(space)), math.inf

    def ask(self) -> np.ndarray:
        x = self.best.copy()
        x[self.rng.choice(len(x), self.rng.integers(self.most_flips) + 1, replace=False)] ^= 1
        return x

    def tell(self, x: np.ndarray, value: float) -> None:
        if value <= self.best_value:
            self.best, self.best_value = x, value
