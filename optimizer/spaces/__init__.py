"""What describes a space: its `variables`, the `space` that users hold, and its `domain` for the methods."""
