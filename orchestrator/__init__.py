"""Sweeps, as a pipeline:

    plan → execution → store → tracking
                             ↘ analysis → report, paper

`load` is the public surface: it opens stored results in a notebook.
"""

from pathlib import Path
from typing import TYPE_CHECKING

from orchestrator.version import __version__ as __version__

if TYPE_CHECKING:
    from orchestrator.analysis.frames import Results

__all__ = ["load"]

DEFAULT_OUT = Path("marginlab-results")


def load(out: str | Path = DEFAULT_OUT, name: str | None = None) -> "Results":
    """The results of the sweep `name`, or of the latest one, as pandas tables."""
    from orchestrator.analysis.frames import Results

    return Results(Path(out), name)
