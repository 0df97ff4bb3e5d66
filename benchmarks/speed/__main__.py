"""Measures speed and search quality against the project's targets: `python -m benchmarks.speed [PART...]`.

Without arguments it runs every part, and `--help` says what each measures. The exit status is 1 if a target
is missed.
"""

import sys

from benchmarks.speed import (
    evaluations,
    large_sweeps,
    release,
    reuse,
    sampler,
    search_quality,
    sweeps,
    tracking,
    tuning,
    workers,
)
from benchmarks.speed.scoring import Scores

PARTS = {
    "evaluation": evaluations.against_peers,
    "growth": evaluations.growth_with_n,
    "library": evaluations.from_python,
    "variant": evaluations.of_a_variant,
    "model": evaluations.with_the_model,
    "noise": search_quality.under_noise,
    "budgets": search_quality.at_larger_budgets,
    "big-m": search_quality.with_big_m,
    "sampler": sampler.on_the_tables,
    "workers": workers.simulated,
    "busy": workers.busy,
    "release": release.evaluations,
    "release-library": release.library,
    "commands": release.sweeps,
    "reproduce": release.reproduce,
    "reuse": reuse.with_the_check,
    "tuning": tuning.against_the_whole_design,
    "database": tracking.default_database,
    "servers": tracking.servers,
    "reference-server": tracking.reference_on_a_server,
    "throughput": sweeps.throughput,
    "utilisation": sweeps.utilisation,
    "scale": sweeps.many_trials,
    "reference": large_sweeps.reference,
    "million": large_sweeps.million_cells,
    "cluster": large_sweeps.cluster,
    "simulation": large_sweeps.simulation_check,
}

if "--help" in sys.argv:
    for name, part in PARTS.items():
        print(f"{name:<17} {str(part.__doc__).splitlines()[0]}")
    sys.exit()
if unknown := set(sys.argv[1:]) - PARTS.keys():
    sys.exit(f"unknown part {unknown.pop()!r}; known: {', '.join(PARTS)}")
scores = Scores()
for name in sys.argv[1:] or PARTS:
    print(f"\n{name}: {PARTS[name].__doc__}", flush=True)
    PARTS[name](scores)
print(f"\n{scores.met} of {scores.met + scores.missed} targets met")
sys.exit(1 if scores.missed else 0)
