"""Lets a benchmark run both this checkout and the earlier release, which is taken from git's history."""

import contextlib
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

RELEASE = "37c6030"  # the last release that wrote the stored format 2
CHECKOUT = Path(__file__).parents[2]


@dataclass(frozen=True)
class Version:
    name: str
    source: Path

    @property
    def environment(self) -> dict[str, str]:
        own = {
            key: value
            for key, value in os.environ.items()
            if key not in ("RAY_ADDRESS", "MLFLOW_TRACKING_URI")
        }
        return own | {"PYTHONPATH": str(self.source), "PYTHONSAFEPATH": "1"}


NOW = Version("now", CHECKOUT)


@contextlib.contextmanager
def both_versions() -> Iterator[tuple[Version, Version]]:
    """Yield the release, unpacked into a temporary folder, and this checkout."""
    archive = subprocess.run(["git", "archive", RELEASE], cwd=CHECKOUT, capture_output=True)
    if archive.returncode:
        sys.exit(f"this part needs a clone whose history has the commit {RELEASE}")
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(folder, filter="data")
        yield Version(RELEASE, Path(folder)), NOW
