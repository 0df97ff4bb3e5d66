"""Running a stored trial again in this process, with its full trace, to see that it ends the same."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pyarrow.compute as pc

from benchmarks.trials.trace import Trace
from optimizer.errors import InputError
from orchestrator.execution.inputs import absolute, root_of
from orchestrator.execution.messages import Bundle
from orchestrator.execution.trial_maker import maker_for
from orchestrator.plan.sweep import Cell
from orchestrator.store import files, tables
from orchestrator.store.folder import Folder
from orchestrator.store.records import Record, Records
from orchestrator.usercode.errors import users_errors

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
    records = Records(folder)
    record, number = records.find_trial(trial_id)
    cell = replace(record.cell, trials=number + 1)
    stored = folder.trials(cell).filter(pc.field("trial") == number).to_pylist()
    if not stored and number not in folder.failures(cell):
        raise InputError(f"trial {trial_id} has not run yet")

    path = folder.root / "replays" / cell.trial_id(number) / "trace.parquet"
    draft = files.unfinished(path)
    try:
        with (
            tables.parquet_writer(str(draft), tables.TRACES) as writer,
            maker_for(cell, _bundle(records, record)) as maker,
        ):
            with users_errors(f"trial {trial_id} failed"):
                trial = maker.make(cell, number, "full")
            cell = replace(cell, kinds=maker.kinds)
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


def _bundle(records: Records, record: Record) -> Bundle | None:
    """The code and the small files as they were then."""
    code = {
        name: replace(
            stored, root=str(Path(stored.root).absolute()), pickled=records.kept_file(stored.digest) or b""
        )
        for name, stored in records.code(record).items()
    }
    digests = record.provenance.files if record.provenance else {}
    kept = {absolute(key, root_of(code)): records.kept_file(digest) for key, digest in digests.items()}
    folder = record.provenance.place[1] if record.provenance and record.provenance.place else str(Path.cwd())
    return (
        Bundle(
            code,
            folder,
            {path: content for path, content in kept.items() if content is not None},
            record.cell.id,
        )
        if code
        else None
    )
