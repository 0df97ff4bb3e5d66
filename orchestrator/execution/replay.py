"""`marginlab replay`: runs a stored trial again in this process, with its full trace, and compares the outcomes."""

import contextlib
import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from benchmarks.trials.trace import Trace
from optimizer.errors import InputError
from orchestrator.execution.inputs import absolute, root_of
from orchestrator.execution.messages import Bundle
from orchestrator.execution.processor import other_processor, with_processor
from orchestrator.execution.trial_maker import maker_for
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, id_numbers
from orchestrator.store import files, parts, tables
from orchestrator.store.code import CodeStore
from orchestrator.store.folder import Folder
from orchestrator.store.index import Ranges
from orchestrator.store.lookup import find_trial
from orchestrator.store.reader import Store
from orchestrator.store.records import Records
from orchestrator.usercode.errors import users_errors


@dataclass(frozen=True)
class Replay:
    cell: Cell
    number: int
    outcome: dict[str, Any]
    differences: list[str]  # from the stored outcome
    likely_cause: str | None  # of any differences
    thinned: Trace
    trace_path: Path


def replay(folder: Folder, trial_id: str) -> Replay:
    store = Store(folder)
    cell, number = find_trial(folder, trial_id)
    stored = store.trials(Ranges.one(cell.id, range(number, number + 1)))[1].to_pylist()
    failed = store.failures.among(Cells.of([replace(cell, trials=number + 1)])).get(0, {})
    if not stored and number not in failed:
        raise InputError(f"trial {trial_id} has not run yet")

    path = folder.root / "replays" / cell.trial_id(number) / "trace.parquet"
    draft = files.unfinished(path)
    try:
        with maker_for(cell, _bundle(store, cell)) as maker, contextlib.ExitStack() as stack:
            with users_errors(f"trial {trial_id} failed"):
                trial = maker.make(cell, number, "full")
            cell = replace(cell, kinds=maker.kinds)
            schema = tables.traces_schema(trial.thinned.own_names)
            writer = stack.enter_context(parts.PartWriter(str(draft), schema))
            while not trial.done:
                with users_errors(f"trial {trial_id} failed"):
                    recorded = trial.advance()
                writer.write_table(tables.traces_table([tables.Traced(cell, number, recorded)]))
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)

    (row,) = tables.trials_table([tables.Finished(cell, number, trial.finish())]).to_pylist()
    cause = None
    differences = ["it failed in the sweep, and now it finishes"]
    if stored:
        cause = None if trial.is_compiled else other_processor(stored[0]["made_by"], with_processor(""))
        differences = [
            f"{key} was {stored[0][key]} and is {row[key]}"
            for key in tables.REPRODUCIBLE
            if stored[0][key] != row[key]
        ]
    outcome = {key: row[key] for key in tables.REPRODUCIBLE} | {"best_x": json.loads(row["best_x"])}
    return Replay(cell, number, outcome, differences, cause, trial.thinned, path)


def _bundle(store: Store, cell: Cell) -> Bundle | None:
    """Return the user's code and small files, as they were when the cell's trials ran."""
    if not (cell.problem_code or cell.optimizer_code):
        return None
    records = Records(store)
    (position,) = records.origin_codes(id_numbers([cell.id]))
    if position < 0:
        raise InputError(
            f"the record of the code behind cell {cell.id} is lost; running its sweep again restores it"
        )
    origin = records.origins[position]
    copies = CodeStore(store.folder)
    code = {}
    # A sweep may since have named the same code by another path.
    for name, stored_name in ((cell.problem, origin.problem), (cell.optimizer, origin.optimizer)):
        if stored_name in origin.code_keys:
            stored = copies.code(origin.code_keys[stored_name])
            pickled = copies.file(stored.digest) or b""
            code[name] = replace(stored, root=str(Path(stored.root).absolute()), pickled=pickled)
    provenance = origin.provenance
    digests = provenance.files if provenance else {}
    kept = {absolute(key, root_of(code)): copies.file(digest) for key, digest in digests.items()}
    folder = provenance.place[1] if provenance and provenance.place else str(Path.cwd())
    return Bundle(
        code, folder, {path: content for path, content in kept.items() if content is not None}, cell.id
    )
