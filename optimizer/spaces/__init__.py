"""Search spaces: their `variables`, the `space` that users hold, and its `domain`, which the methods see."""
