"""A variant of the (1+1). Run it beside the original with `marginlab run examples/own_variant.toml`."""

import math

from optimizer import Variant


class OneFifth(Variant):
    """Rechenberg's one-fifth success rule, applied after every evaluation (Kern et al., 2004).

    It replaces (29), which steers σ by a smoothed success rate. σ stays level when one step in
    five succeeds, since four failures undo one success.
    """

    pace = 0.5  # an option: how fast σ moves

    def step_size(self, success: bool) -> None:
        change = self.pace / math.sqrt(self.n + 1)
        self.sigma *= math.exp(0.8 * change if success else -0.2 * change)
