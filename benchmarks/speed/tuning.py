"""A benchmark of `marginlab tune`, beside running its whole design and beside irace (López-Ibáñez et al., 2016)."""

import json
import math
import shutil
import statistics
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from benchmarks import problem
from benchmarks.catalog import METHODS
from benchmarks.speed.command import scratch
from benchmarks.speed.scoring import Scores
from benchmarks.trials.trial import Trial

PROBLEMS = ["sphere-int", "ellipsoid-int", "sphere-onemax", "ellipsoid-leadingones"]
DIM = 10
BUDGET = 20_000
RANGES = {
    "alpha": (0.025, 0.4),
    "damping": (1.5, 24.0),
    "p_target": (0.06, 0.4),
    "c_p": (0.02, 0.33),
    "c_1": (0.005, 0.08),
}
SETTINGS = 256
SEEDS = 32
REPEATS = 5
FRESH_SEEDS = range(10**6, 10**6 + 500)

# irace asks for each trial's cost on its standard output, and reads the answer from its input.
_IRACE = """
arguments <- commandArgs(TRUE)
answers <- file("stdin", "r")
say <- function(...) { cat(..., "\\n"); flush(stdout()) }
run <- function(experiment, scenario) {
  say("run", experiment$instance, experiment$seed, unlist(experiment$configuration[scenario$parameters$names]))
  list(cost = as.numeric(readLines(answers, 1)))
}
scenario <- list(
  parameters = irace::readParameters(text = arguments[1]), instances = strsplit(arguments[2], ",")[[1]],
  maxExperiments = as.integer(arguments[3]), seed = as.integer(arguments[4]),
  targetRunner = run, logFile = "", quiet = TRUE,
  testType = "t-test", blockSize = length(strsplit(arguments[2], ",")[[1]]), firstTest = 2
)
say("best", unlist(irace::removeConfigurationsMetaData(irace::irace(scenario))[1, ]))
"""


def against_the_whole_design(scores: Scores) -> None:
    """Tune five options on four problems, from 256 settings, and compare ERTs on 500 fresh seeds over five
    repeats.
    """
    has_irace = shutil.which("Rscript") and not subprocess.run(["Rscript", "-e", "library(irace)"]).returncode
    shares = []
    ratios: dict[str, list[float]] = {"tune's winner": [], "the default": []}
    default = _fresh_ert({})
    with scratch() as folder:
        for repeat in range(REPEATS):
            file = _design(folder, repeat)
            tuned = json.loads(_marginlab(file, "tune", str(file), "--format", "json"))
            _marginlab(file, "run", str(file))
            cells = pd.DataFrame(json.loads(_marginlab(file, "results", "--format", "json")))
            costs = np.log(cells.ert.fillna(math.inf)).groupby(cells.written.map(json.dumps)).mean()
            best = _fresh_ert(json.loads(str(costs.idxmin())))
            shares.append(tuned["trials"] / cells.trials.sum())
            ratios["tune's winner"].append(_fresh_ert(tuned["options"]) / best)
            ratios["the default"].append(default / best)
            if has_irace:
                winner = _irace(folder, tuned["trials"], repeat + 1)
                ratios.setdefault("irace's winner, from as many trials", []).append(_fresh_ert(winner) / best)
    scores.show("tune's share of the whole design's trials", 100 * max(shares), "%", most=20)
    for name, own in ratios.items():
        target = 1.05 if name == "tune's winner" else math.inf
        scores.show(f"{name}, over the design's best", statistics.median(own), "×", most=target)
        print("    each repeat:", ", ".join(f"{ratio:.3f}" for ratio in own))
    if not has_irace:
        print("  irace was left out: it needs Rscript on the path, with that package")


def _design(folder: Path, seed: int) -> Path:
    ranges = {name: {"low": low, "high": high, "log": True} for name, (low, high) in RANGES.items()}
    grid = {"problem": PROBLEMS, "dim": DIM, "budget": BUDGET, "samples": SETTINGS, "options": ranges}
    file = folder / f"design-{seed}.toml"
    file.write_text(
        tomli_w.dumps({"trials": SEEDS, "seed": seed, "trace": "none", "trial_runs": 0, "grid": [grid]})
    )
    return file


def _marginlab(design: Path, *arguments: str) -> str:
    command = [sys.executable, "-m", "orchestrator", *arguments, "--out", str(design.with_suffix(""))]
    return subprocess.run(command, check=True, capture_output=True, text=True).stdout


def _trial(name: str, options: dict[str, float], seed: int) -> Any:
    built = problem(name, DIM)
    method = METHODS["elitist-cmawm"]
    resolved = method.resolve(built.space, options)
    return Trial(built, method, resolved, seed=seed, budget=BUDGET, target=1e-10).finish()


def _fresh_ert(options: dict[str, float]) -> float:
    """Return the geometric mean of a setting's ERTs on the problems, on seeds that no tuning has seen."""
    erts = []
    for name in PROBLEMS:
        outcomes = [_trial(name, options, seed) for seed in FRESH_SEEDS]
        erts.append(sum(own.evaluations for own in outcomes) / sum(own.success for own in outcomes))
    return statistics.geometric_mean(erts)


def _irace(folder: Path, trials: int, seed: int) -> dict[str, float]:
    """Return irace's winner within the same ranges. A miss costs two budgets, which only its t-test takes
    into account.
    """
    parameters = "\n".join(f'{name} "" r,log ({low}, {high})' for name, (low, high) in RANGES.items())
    (script := folder / "irace.R").write_text(_IRACE)
    command = ["Rscript", str(script), parameters, ",".join(PROBLEMS), str(trials), str(seed)]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True) as irace:
        assert irace.stdout
        for verb, *words in filter(None, map(str.split, irace.stdout)):
            options = dict(zip(RANGES, map(float, words[-len(RANGES) :]), strict=True))
            if verb == "best":
                return options
            outcome = _trial(words[0], options, int(words[1]))
            print(outcome.evaluations if outcome.success else 2 * BUDGET, file=irace.stdin, flush=True)
    sys.exit("irace ended without a winner")
