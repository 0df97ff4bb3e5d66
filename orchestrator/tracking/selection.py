"""Which trials get a run of their own. A run costs as much as hundreds of small trials."""

import numpy as np

from orchestrator.analysis.results import CellResults
from orchestrator.plan.sweep import Sweep

SMALL_SWEEP = 100  # trials
LONG_TRIAL_SECONDS = 30.0
FEW_PICTURES = 24  # each takes about a third of a second


def _leading(sweep: Sweep) -> float:
    """How many of each cell's first trials get one."""
    if isinstance(sweep.trial_runs, int):
        return sweep.trial_runs
    return np.inf if sweep.trial_runs == "all" or sweep.trials <= SMALL_SWEEP else 1


def is_followed_live(sweep: Sweep, trial: int, seconds: float) -> bool:
    return trial < _leading(sweep) or (sweep.trial_runs == "auto" and seconds >= LONG_TRIAL_SECONDS)


def chosen_trials(sweep: Sweep, results: CellResults) -> list[int]:
    finished = zip(results.trial.tolist(), results.seconds.tolist(), strict=True)
    chosen = {trial for trial, seconds in finished if is_followed_live(sweep, trial, seconds)}
    chosen |= {trial for trial in results.failures if trial < _leading(sweep)}
    return sorted(chosen | set(_first_miss(results) if sweep.trial_runs == "auto" else ()))


def has_pictures(sweep: Sweep) -> bool:
    return len(sweep.cells) <= FEW_PICTURES and sweep.trial_runs != 0 and sweep.trace != "none"


def gets_picture(sweep: Sweep, results: CellResults, trial: int) -> bool:
    if sweep.trials <= FEW_PICTURES:
        return True
    return has_pictures(sweep) and trial in (0, *_first_miss(results))


def _first_miss(results: CellResults) -> list[int]:
    """Not known until all the trials are in, since they arrive in any order."""
    if results.missing or results.cell.target is None:
        return []
    return results.trial[~results.success][:1].tolist()
