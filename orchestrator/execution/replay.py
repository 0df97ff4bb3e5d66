"""Running a stored trial again in this process, with its full trace, to see that it ends the same."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from benchmarks.trials.trace import Trace
from optimizer.errors import InputError
from orchestrator.execution.trial_maker import TrialMaker
from orchestrator.plan.importing import users_errors
from orchestrator.plan.sweep import Cell
from orchestrator.store import files, tables
from orchestrator.store.folder import Folder

_COMPARED = ("success", "evaluations", "best_f", "best_x", "stop_reason")


@dataclass(frozen=True)
class Replay:
    cell: Cell
    number: int
    outcome: dict[str, Any]
    differences: list[str]  # from the stored outcome
    thinned: Trace
    trace_path: Path


def replay(folder: Folder, trial_id: str) -> Replay:
    cell, code, number = folder.find_trial(trial_id)
    cell = replace(cell, trials=number + 1)
    stored = folder.trials(cell).filter(pc.field("trial") == number).to_pylist()
    if not stored and number not in folder.failures(cell):
        raise InputError(f"trial {trial_id} has not run yet")

    path = folder.root / "replays" / cell.trial_id(number) / "trace.parquet"
    draft = files.unfinished(path)
    try:
        with tables.parquet_writer(str(draft), tables.TRACES) as writer:
            with users_errors(f"trial {trial_id} failed"):
                trial = TrialMaker(cell, code).make(number, "full")
            while not trial.done:
                with users_errors(f"trial {trial_id} failed"):
                    recorded = trial.advance()
                writer.write_table(tables.traces_table(cell, [number], [recorded]))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

    (row,) = tables.trials_table(cell, range(number, number + 1), [trial.finish()]).to_pylist()
    differences = ["it failed in the sweep, and now it finishes"]
    if stored:
        differences = [
            f"{key} was {stored[0][key]} and is {row[key]}" for key in _COMPARED if stored[0][key] != row[key]
        ]
    outcome = {key: row[key] for key in _COMPARED} | {"best_x": json.loads(row["best_x"])}
    return Replay(cell, number, outcome, differences, trial.thinned, path)
