"""Run this folder's sweep, and compare each trial with the one in expected-trials.csv.

Usage: python rerun.py

`marginlab export --format bundle` copies this script into each bundle.
"""

import csv
import json
import os
import pickle
import sys
import tomllib
from pathlib import Path
from typing import Any

import orchestrator

KEY = ("problem", "dim", "instance", "params", "optimizer", "options", "budget", "target", "trial")
OUTCOME = ("evaluations", "best_f", "stop_reason")


def as_texts(row: dict[str, Any]) -> dict[str, str]:
    """Return a trial's row with each value in one spelling. Code is named without its folder, which may differ."""
    texts = {}
    for name in (*KEY, *OUTCOME):
        value = row[name]
        if name in ("problem", "optimizer") and ":" in value:
            value = Path(value).name
        elif isinstance(value, float):
            value = None if value != value else int(value) if value.is_integer() else value
        # Any other text is quoted, so that a spreadsheet does not take it for a formula.
        is_plain = isinstance(value, str) and value[:1].isalnum()
        texts[name] = value if is_plain else json.dumps(value, sort_keys=True)
    return texts


def read_sweep() -> Any:
    """Return the sweep's file or, if it names objects that were given in Python, its content with those objects."""
    objects = {path.stem: pickle.loads(path.read_bytes()) for path in Path("objects").glob("*.pickle")}
    if not objects:
        return "sweep.toml"
    sweep = tomllib.loads(Path("sweep.toml").read_text(encoding="utf-8"))
    for grid in sweep["grid"]:
        for key in ("problem", "optimizer"):
            grid[key] = [objects.get(name, name) for name in grid[key]]
    return sweep


def main() -> int:
    os.chdir(Path(__file__).parent)
    results = orchestrator.run(read_sweep())
    assert results is not None
    rows = map(as_texts, results.trials.to_dict("records"))
    found = {tuple(row[name] for name in KEY): row for row in rows}
    with Path("expected-trials.csv").open(encoding="utf-8", newline="") as stream:
        expected = list(csv.DictReader(stream))
    differing = [row for row in expected if found.get(tuple(row[name] for name in KEY)) != row]
    for row in differing[:10]:
        print("This trial differs:", ", ".join(f"{name} {row[name]}" for name in KEY))
    print(f"{len(expected) - len(differing):,} of {len(expected):,} trials ended as expected.")
    return 1 if differing else 0


if __name__ == "__main__":
    sys.exit(main())
