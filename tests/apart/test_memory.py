"""It fills gigabytes, and must have the machine to itself."""

import psutil
from driving import marginlab, results

HUNGRY = """
import time, numpy as np
from benchmarks import Problem
from optimizer import Real

def objective(x):
    held = np.ones(250_000_000)
    time.sleep(1.5)
    return held[0]

problem = Problem(objective, [Real()])
"""


def test_an_objective_of_which_only_one_fits_runs_one_at_a_time(here):
    (here / "hungry.py").write_text(HUNGRY)
    from ray._private.utils import get_used_memory

    # Room for Ray, ourselves and one objective of 2 GB.
    limit = (get_used_memory() + 4e9) / psutil.virtual_memory().total
    flags = [
        "--problem",
        "hungry.py:problem",
        "--budget",
        "1",
        "--trials",
        "8",
        "--workers",
        "2",
        "--trial-runs",
        "0",
    ]
    said = marginlab("run", *flags, env={"RAY_memory_usage_threshold": f"{limit:.3f}"}).stderr
    assert "fewer trials" in said and results()[0]["trials"] == 8
