"""The stored tables, and the way into and out of them. Workers encode; the driver only writes bytes."""

import json
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.trials.trace import SCALARS, SUMMARIES, Trace
from optimizer.arrays import Floats
from optimizer.spaces.text import jsonable_point
from orchestrator.constants import __version__
from orchestrator.plan.sweep import Cell
from orchestrator.store.files import FORMAT, FORMAT_KEY

if TYPE_CHECKING:
    from benchmarks.trials.trial import Outcome

_METADATA = {FORMAT_KEY: str(FORMAT)}
_PER_VARIABLE = pa.list_(pa.field("element", pa.float32(), nullable=False))

TRIALS = pa.schema(
    [
        ("trial_id", pa.string()),
        ("cell_id", pa.string()),
        ("problem", pa.string()),
        ("dim", pa.int32()),
        ("instance", pa.int32()),
        ("optimizer", pa.string()),
        ("options", pa.string()),
        ("budget", pa.int64()),
        ("target", pa.float64()),
        ("trial", pa.int64()),
        ("seed", pa.int64()),
        ("success", pa.bool_()),
        ("evaluations", pa.int64()),
        ("best_f", pa.float64()),
        ("best_x", pa.string()),
        ("stop_reason", pa.string()),
        ("seconds", pa.float64()),
        ("reached_at", pa.list_(pa.field("element", pa.int64()))),
        ("version", pa.string()),
        ("params", pa.string()),  # this and the next are null in format 1
        ("made_by", pa.string()),
        ("violation", pa.float64()),  # null without constraints
    ],
    _METADATA,
)

TRACES = pa.schema(
    [
        ("cell_id", pa.string()),
        ("trial", pa.int64()),
        ("evaluations", pa.int64()),
        ("f_best", pa.float64()),
        ("f_mean", pa.float64()),
        ("sigma", pa.float64()),
        ("distance", _PER_VARIABLE),
        ("std", _PER_VARIABLE),
        *((name, pa.float32()) for name in SUMMARIES),  # these and the next are not in format 1
        ("violation", pa.float64()),
    ],
    _METADATA,
)

IMPROVEMENTS = pa.schema(
    [("cell_id", pa.string()), ("trial", pa.int64()), ("evaluations", pa.int64()), ("f_best", pa.float64())],
    _METADATA,
)


def trials_table(cell: Cell, trials: range, outcomes: Sequence["Outcome"], made_by: str = "") -> pa.Table:
    shared = {
        name: getattr(cell, name) for name in ("problem", "dim", "instance", "optimizer", "budget", "target")
    }
    shared |= {"cell_id": cell.id, "options": json.dumps(cell.options), "version": __version__}
    shared |= {"params": json.dumps(cell.params), "made_by": made_by}
    columns = {name: [value] * len(trials) for name, value in shared.items()}
    for name in ("success", "evaluations", "best_f", "violation", "stop_reason", "seconds", "reached_at"):
        columns[name] = [getattr(outcome, name) for outcome in outcomes]
    columns["trial"] = list(trials)
    columns["trial_id"] = [cell.trial_id(trial) for trial in trials]
    columns["seed"] = [cell.trial_seed(trial) for trial in trials]
    columns["best_x"] = [json.dumps(jsonable_point(outcome.best_x)) for outcome in outcomes]
    return pa.table(columns, TRIALS)


def improvements_table(cell: Cell, trials: range, outcomes: Sequence["Outcome"]) -> pa.Table:
    evaluations, values = np.concatenate([outcome.improvements for outcome in outcomes]).T.copy()
    numbers = np.repeat(trials, [len(outcome.improvements) for outcome in outcomes])
    return pa.table(
        [pa.repeat(cell.id, len(values)), numbers, evaluations.astype(np.int64), values], schema=IMPROVEMENTS
    )


def conformed(table: pa.Table, columns: list[str]) -> pa.Table:
    """Outcomes of any format, in today's."""
    schema = pa.schema([TRIALS.field(name) for name in columns], _METADATA)
    return pa.table(
        [table[f.name] if f.name in table.column_names else pa.nulls(len(table), f.type) for f in schema],
        schema=schema,
    )


def traces_table(cell: Cell, trials: Sequence[int], traces: Sequence[Trace]) -> pa.Table:
    joined = Trace(np.concatenate([trace.rows for trace in traces]))
    count = len(joined.rows)
    columns = {
        "cell_id": pa.repeat(cell.id, count),
        "trial": np.repeat(trials, [len(trace.rows) for trace in traces]),
        "evaluations": joined.evaluations,
        **{name: np.ascontiguousarray(joined.scalar(name)) for name in SCALARS[1:]},
    }
    for name, values in (("distance", joined.distance), ("std", joined.std)):
        with np.errstate(over="ignore"):
            flat = values.astype(np.float32).ravel()
        offsets = np.arange(count + 1, dtype=np.int32) * values.shape[1]
        columns[name] = pa.ListArray.from_arrays(offsets, flat, _PER_VARIABLE)
    return pa.table(columns | _summaries(joined, cell.kinds), TRACES)


def conformed_traces(table: pa.Table, kinds: str) -> pa.Table:
    """Traces of any format, in today's."""
    if table.column_names == TRACES.names:
        return table
    columns = {name: table[name] for name in table.column_names} | {"violation": series(table, "violation")}
    return pa.table(columns | _summaries(as_trace(table), kinds), TRACES)


def series(table: pa.Table, name: str) -> Floats:
    """A column of a trace. It is NaN if the file is older than it."""
    return table[name].to_numpy() if name in table.column_names else np.full(len(table), np.nan)


def _summaries(trace: Trace, kinds: str) -> dict[str, Any]:
    with np.errstate(over="ignore"):
        return {name: values.astype(np.float32) for name, values in trace.summaries(kinds).items()}


def as_trace(table: pa.Table) -> Trace:
    """The inverse of `traces_table`, for the rows of one trial."""
    scalars = [series(table, name) for name in SCALARS]
    blocks = [
        table[name].combine_chunks().flatten().to_numpy().reshape(len(table), -1)
        for name in ("distance", "std")
    ]
    return Trace(np.column_stack([*scalars, *blocks]))


def parquet_writer(sink: Any, schema: pa.Schema) -> pq.ParquetWriter:
    options: dict[str, Any] = {"write_page_checksum": True, "compression": "zstd", "compression_level": 1}
    if "f_best" in schema.names:
        # A trace's floats rarely repeat, but their leading bytes do.
        floats = [*SCALARS[1:], "distance.list.element", "std.list.element", *SUMMARIES]
        options |= {
            "use_dictionary": ["cell_id", "trial", "evaluations"],
            "use_byte_stream_split": floats,
            "write_statistics": ["cell_id", "trial"],
        }
    return pq.ParquetWriter(sink, schema, **options)


def encode(table: pa.Table) -> bytes:
    sink = pa.BufferOutputStream()
    with parquet_writer(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()
