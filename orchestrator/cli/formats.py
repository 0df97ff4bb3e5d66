"""Writes rows of results to standard output as JSON, CSV, Parquet or LaTeX, for `marginlab results`."""

import csv
import io
import json
import sys
from collections.abc import Iterable

import pyarrow as pa
import pyarrow.parquet as pq

from optimizer.errors import InputError
from orchestrator.analysis.rows import Row, in_lists
from orchestrator.plan.cells import Cells
from orchestrator.plan.labels import Labels
from orchestrator.report.latex import latex
from orchestrator.report.text import Table, inert, number

_AS_JSON = ("options", "params", "written", "best_x")  # these become JSON text in CSV and Parquet


def write_json(rows: Iterable[Row]) -> None:
    separator = "\n"
    print("[", end="")
    for row in rows:
        print(separator + json.dumps(row, allow_nan=False), end="")
        separator = ",\n"
    print("\n]")


def _use_utf8() -> None:
    """Switch redirected output to UTF-8, since data must not have its characters spelt out as messages do."""
    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8")


def write_latex(table: Table) -> None:
    _use_utf8()
    print(latex(table), end="")


def write_csv(rows: Iterable[Row]) -> None:
    _use_utf8()
    writer = csv.writer(sys.stdout, lineterminator="\n")
    for position, row in enumerate(map(_flat, rows)):
        if position == 0:
            writer.writerow(row)
        writer.writerow(map(inert, row.values()))


def write_parquet(rows: Iterable[Row]) -> None:
    if sys.stdout.isatty():
        raise InputError("Parquet is binary; send it to a file with > results.parquet")
    tables = [pa.Table.from_pylist(some) for some in in_lists(map(_flat, rows))]
    pq.write_table(
        pa.concat_tables(tables or [pa.table({})], promote_options="permissive"), sys.stdout.buffer
    )


def _flat(row: Row) -> Row:
    return row | {key: json.dumps(row[key]) for key in _AS_JSON if row.get(key) is not None}


def trial_table(cells: Cells, labels: Labels, rows: list[Row]) -> Table:
    names = {cell.id: [labels.problem(cell), labels.configuration(cell).label] for cell in cells}
    numbers = ["dim", "evaluations", "best_f"]
    if any(row["violation"] for row in rows):
        numbers.append("violation")
    header = ["trial id", "problem", "variant", "stop", *(key.replace("_", " ") for key in numbers)]
    lines = [
        [
            row["trial_id"],
            *names[row["cell_id"]],
            row["error"] or row["stop_reason"],
        ]
        + [number(row[key]) for key in numbers]
        for row in rows
    ]
    return Table(header, lines, text_columns=4)
