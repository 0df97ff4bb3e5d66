"""A researcher's own optimizer. Run it beside ours with `marginlab run examples/own_optimizer.toml`."""

import math

import numpy as np

from optimizer import Space


class LocalSearch:
    """Flip between one and `most_flips` bits, and keep the result unless it is worse."""

    def __init__(self, space: Space, seed: int, most_flips: int = 1) -> None:
        self.rng = np.random.default_rng(seed)
        self.most_flips = most_flips
        self.best = self.rng.integers(0, 2, len(space))
        self.best_value = math.inf

    def ask(self) -> np.ndarray:
        x = self.best.copy()
        x[self.rng.choice(len(x), self.rng.integers(self.most_flips) + 1, replace=False)] ^= 1
        return x

    def tell(self, x: np.ndarray, value: float) -> None:
        if value <= self.best_value:
            self.best = x
            self.best_value = value
