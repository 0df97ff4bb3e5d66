"""The columns of the stored tables, and the conversion of trials to rows and back.

An outcome column is a line of `_TRIAL_COLUMNS` and a field of `Outcome`. Trace columns are declared in
`benchmarks.trials.trace`. Readers fill in what an older file lacks, and keep further columns of a
trace, which are an optimizer's own.
"""

import functools
import itertools
import json
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pyarrow as pa

from benchmarks.trials.trace import SCALARS, SUMMARIES, Trace
from optimizer.arrays import Floats
from optimizer.spaces.text import jsonable_point
from orchestrator.constants import __version__
from orchestrator.plan.cell import Cell
from orchestrator.store import parts

if TYPE_CHECKING:
    from benchmarks.trials.trial import Outcome

# Each column's type, and whose attribute of that name it holds.
_TRIAL_COLUMNS = {
    "trial_id": (pa.string(), None),
    "cell_id": (pa.string(), None),
    "problem": (pa.string(), "cell"),
    "dim": (pa.int32(), "cell"),
    "instance": (pa.int32(), "cell"),
    "optimizer": (pa.string(), "cell"),
    "options": (pa.string(), "cell"),
    "budget": (pa.int64(), "cell"),
    "target": (pa.float64(), "cell"),
    "trial": (pa.int64(), None),
    "seed": (pa.int64(), None),
    "success": (pa.bool_(), "outcome"),
    "evaluations": (pa.int64(), "outcome"),
    "best_f": (pa.float64(), "outcome"),
    "best_x": (pa.string(), "outcome"),
    "stop_reason": (pa.string(), "outcome"),
    "seconds": (pa.float64(), "outcome"),
    "reached_at": (pa.list_(pa.field("element", pa.int64())), "outcome"),
    "version": (pa.string(), None),
    "params": (pa.string(), "cell"),
    "made_by": (pa.string(), None),
    "violation": (pa.float64(), "outcome"),
}
TRIALS = pa.schema([(name, type) for name, (type, _) in _TRIAL_COLUMNS.items()])
OUTCOME = [name for name, (_, owner) in _TRIAL_COLUMNS.items() if owner == "outcome"]
REPRODUCIBLE = [name for name in OUTCOME if name != "seconds"]  # a trial that runs again gives these again

_PER_VARIABLE = pa.list_(pa.field("element", pa.float32(), nullable=False))
_KEY_COLUMNS = [("cell_id", pa.string()), ("trial", pa.int64()), ("evaluations", pa.int64())]
_IN_FORMAT_1 = 4  # of the scalars; later ones come last, so that no column changes its place
TRACES = pa.schema(
    [
        *_KEY_COLUMNS,
        *((name, pa.float64()) for name in SCALARS[1:_IN_FORMAT_1]),
        ("distance", _PER_VARIABLE),
        ("std", _PER_VARIABLE),
        *((name, pa.float32()) for name in SUMMARIES),
        ("violation", pa.float64()),
        ("p_succ", pa.float32()),
    ]
)
_TRACE_COLUMNS = frozenset(TRACES.names)
IMPROVEMENTS = pa.schema([*_KEY_COLUMNS, ("f_best", pa.float64())])

_TRACES_AT_A_TIME = 64  # so that their rows stay in the processor's cache


class Finished(NamedTuple):
    """A trial that has ended."""

    cell: Cell
    trial: int
    outcome: "Outcome"


class Traced(NamedTuple):
    """A trial's trace, or a piece of it."""

    cell: Cell
    trial: int
    trace: Trace


def encode_trials(trials: Sequence[Finished], made_by: str) -> bytes:
    return parts.encode(trials_table(trials, made_by), _spans(trials, [1] * len(trials)))


def encode_improvements(trials: Sequence[Finished]) -> bytes:
    counts = [len(finished.outcome.improvements) for finished in trials]
    evaluations, values = np.concatenate([finished.outcome.improvements for finished in trials]).T.copy()
    columns = _keys(trials, counts) | {"evaluations": evaluations.astype(np.int64), "f_best": values}
    return parts.encode(pa.table(columns, IMPROVEMENTS), _spans(trials, counts))


def encode_traces(trials: Sequence[Traced]) -> bytes:
    return parts.encode(traces_table(trials), _spans(trials, [len(traced.trace.rows) for traced in trials]))


def trials_table(trials: Sequence[Finished], made_by: str = "") -> pa.Table:
    cells = list({finished.cell.id: finished.cell for finished in trials}.values())
    position = {cell.id: position for position, cell in enumerate(cells)}
    cell_of = pa.array([position[finished.cell.id] for finished in trials])
    columns: dict[str, Any] = {
        "trial_id": [cell.trial_id(trial) for cell, trial, _ in trials],
        "cell_id": pa.array(list(position)).take(cell_of),
        "trial": [trial for _, trial, _ in trials],
        "seed": [cell.trial_seed(trial) for cell, trial, _ in trials],
        "version": pa.repeat(__version__, len(trials)),
        "made_by": pa.repeat(made_by, len(trials)),
    }
    for name, (type, owner) in _TRIAL_COLUMNS.items():
        if owner == "cell":
            values = (getattr(cell, name) for cell in cells)
            texts = [json.dumps(value) if isinstance(value, dict) else value for value in values]
            columns[name] = pa.array(texts, type).take(cell_of)
        elif owner == "outcome":
            columns[name] = [getattr(finished.outcome, name) for finished in trials]
    columns["best_x"] = [json.dumps(jsonable_point(point)) for point in columns["best_x"]]
    return pa.table(columns, TRIALS)


def traces_table(trials: Sequence[Traced]) -> pa.Table:
    # Traces with the same variables are converted together, which is many times faster.
    groups = itertools.groupby(
        trials, lambda traced: (traced.cell.kinds, traced.trace.rows.shape[1], traced.trace.own_names)
    )
    pieces = []
    for (kinds, *_), group in groups:
        while some := list(itertools.islice(group, _TRACES_AT_A_TIME)):
            pieces.append(_alike_traces(some, kinds))
    return pa.concat_tables(pieces, promote_options="default")


def _alike_traces(trials: Sequence[Traced], kinds: str) -> pa.Table:
    joined = trials[0].trace.with_rows(np.concatenate([traced.trace.rows for traced in trials]))
    columns = _keys(trials, [len(traced.trace.rows) for traced in trials])
    columns |= {name: np.ascontiguousarray(joined.scalar(name)) for name in SCALARS[1:]}
    columns["evaluations"] = joined.evaluations
    for name, values in (("distance", joined.distance), ("std", joined.std)):
        offsets = np.arange(len(values) + 1, dtype=np.int32) * values.shape[1]
        columns[name] = pa.ListArray.from_arrays(offsets, _as_float32(values).ravel(), _PER_VARIABLE)
    columns["p_succ"] = _as_float32(columns["p_succ"])
    columns |= {name: np.ascontiguousarray(values) for name, values in joined.own.items()}
    return pa.table(columns | _summaries(joined, kinds), traces_schema(joined.own_names))


@functools.cache
def traces_schema(own_names: tuple[str, ...]) -> pa.Schema:
    return pa.schema([*TRACES, *((name, pa.float64()) for name in own_names)])


def _keys(trials: Sequence[Finished] | Sequence[Traced], counts: list[int]) -> dict[str, Any]:
    """Return the columns `cell_id` and `trial`, with so many rows for each trial."""
    owner = np.repeat(np.arange(len(trials), dtype=np.int32), counts)
    return {
        "cell_id": pa.array([own.cell.id for own in trials]).take(owner),
        "trial": np.array([own.trial for own in trials])[owner],
    }


def _spans(trials: Sequence[Finished] | Sequence[Traced], counts: list[int]) -> parts.Spans:
    return parts.spans_of([own.cell.id for own in trials], [own.trial for own in trials], counts)


def _summaries(trace: Trace, kinds: str) -> dict[str, Any]:
    return {name: _as_float32(values) for name, values in trace.summaries(kinds).items()}


def _as_float32(values: Floats) -> Any:
    with np.errstate(over="ignore"):
        return values.astype(np.float32)


def conformed(table: pa.Table, columns: list[str]) -> pa.Table:
    """Return these columns of a table of trials of any format, with nulls for those that it lacks."""
    schema = pa.schema([TRIALS.field(name) for name in columns])
    present = set(table.column_names)
    return pa.table(
        [table[f.name] if f.name in present else pa.nulls(len(table), f.type) for f in schema], schema
    )


def conformed_traces(table: pa.Table, kinds: str) -> pa.Table:
    """Return one cell's traces of any format with all the current columns, followed by its own."""
    columns = {name: table[name] for name in table.column_names}
    if SUMMARIES[0] not in columns:
        columns |= _summaries(as_trace(table), kinds)
    for field in TRACES:
        if field.name not in columns:
            columns[field.name] = pa.array(series(table, field.name)).cast(field.type)
    schema = traces_schema(own_columns(without_other_cells_columns(table).column_names))
    return pa.table({name: columns[name] for name in schema.names}, schema)


def without_other_cells_columns(traces: pa.Table) -> pa.Table:
    """Drop the own columns that one cell's traces have only because they share a part with another's."""
    own = own_columns(traces.column_names)
    return traces.drop_columns([name for name in own if traces[name].null_count == len(traces)])


def own_columns(names: Iterable[str]) -> tuple[str, ...]:
    """Return those of a trace's columns that an optimizer has added."""
    return tuple(name for name in names if name not in _TRACE_COLUMNS)


def series(table: pa.Table, name: str) -> Floats:
    """Return a column of a trace, or NaN if the file is older than that column."""
    return table[name].to_numpy() if name in table.column_names else np.full(len(table), np.nan)


def as_trace(table: pa.Table) -> Trace:
    """Convert the rows of one cell back to a `Trace`."""
    scalars = [series(table, name) for name in SCALARS]
    blocks = [
        table[name].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
        for name in ("distance", "std")
    ]
    own = own_columns(without_other_cells_columns(table).column_names)
    return Trace(np.column_stack([*scalars, *blocks, *(series(table, name) for name in own)]), own)
