"""The package's version and its default results folder."""

from pathlib import Path

__version__ = "0.2.0"

DEFAULT_OUT = Path("marginlab-results")
