from pathlib import Path

__version__ = "0.2.0"

DEFAULT_OUT = Path("marginlab-results")
