"""The Parquet files of a dataset, called parts: their names, their encoding, and which trials they hold.

A part's footer lists its *spans*, which are runs of consecutive trials of one cell. So each part
describes itself, and no manifest has to agree with the files. In formats 1 and 2 a part held a single
span, which its path gives.
"""

import base64
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
from numpy.typing import NDArray

from orchestrator.plan.cells import id_numbers
from orchestrator.store import files

SPAN = np.dtype([("cell", "<u8"), ("first", "<i4"), ("stop", "<i4"), ("rows", "<i8")])
Spans = NDArray[np.void]  # of the dtype `SPAN`, in the order of the file's rows

_SPANS_KEY = b"marginlab.spans"
_NAME = re.compile(r"(\d+)-(\d+)\.parquet")
_ROW_GROUP_BYTES = 2**21  # decoded; reading one trial decodes a whole row group


class Part(NamedTuple):
    """A part's path and what its footer says."""

    path: Path
    format: int
    spans: Spans
    columns: tuple[str, ...]
    state: tuple[int, int]  # the file's size and time, which tell whether `remove` has rewritten it


def name_of(numbers: range) -> str:
    """Return the name of a part that holds the batches with these numbers, or before format 3 these trials."""
    return f"{numbers[0]:06d}-{numbers[-1]:06d}.parquet"


def numbers_in(name: str) -> range:
    """Return the numbers in a part's name, or an empty range for any other file."""
    match = _NAME.fullmatch(name)
    return range(int(match[1]), int(match[2]) + 1) if match else range(0)


def subfolders(dataset: Path) -> list[Path]:
    try:
        with os.scandir(dataset) as entries:
            return [dataset / entry.name for entry in entries if entry.is_dir() and entry.name[0] != "."]
    except FileNotFoundError:
        return []


def names_in(folder: Path) -> list[str]:
    """List a subfolder's parts, so that one made by merging comes before those that it replaces."""
    while True:
        try:
            inode = folder.stat().st_ino
            names = os.listdir(folder)  # noqa: PTH208 (thousands of names; few become paths)
            if inode == folder.stat().st_ino:  # or compaction swapped the folder meanwhile
                break
        except FileNotFoundError:
            return []
    numbered = ((numbers, name) for name in names if (numbers := numbers_in(name)))
    return [name for _, name in sorted(numbered, key=lambda pair: (pair[0].start, -pair[0].stop))]


def state_of(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def read_footer(path: Path, known: Part | None = None) -> Part:
    """Describe a part, without opening it if it is still the `known` one."""
    state = state_of(path)
    if known and known.state == state:
        return known
    with files.open_parquet(path) as file:
        columns = tuple(file.schema_arrow.names)
        return Part(path, int(file.metadata.metadata[files.FORMAT_KEY]), spans_in(file, path), columns, state)


def spans_in(file: pq.ParquetFile, path: Path) -> Spans:
    """Return the spans in a part's footer, or raise a ValueError if that is damaged."""
    metadata = file.metadata.metadata
    if int(metadata[files.FORMAT_KEY]) < 3:
        trials = numbers_in(path.name)
        (cell,) = id_numbers([path.parent.name])
        return np.array([(cell, trials.start, trials.stop, file.metadata.num_rows)], SPAN)
    try:
        return np.frombuffer(zlib.decompress(base64.b64decode(metadata[_SPANS_KEY])), SPAN)
    except zlib.error as error:
        raise ValueError(f"its list of trials: {error}") from None


def spans_of(cell_ids: Sequence[str], trials: Sequence[int], rows: Sequence[int]) -> Spans:
    """Return the spans of a table that has so many rows for each of these trials, in this order."""
    cell = id_numbers(cell_ids)
    trial = np.array(trials)
    starts = np.flatnonzero(np.append(True, (cell[1:] != cell[:-1]) | (np.diff(trial) != 1)))
    spans = np.empty(len(starts), SPAN)
    spans["cell"] = cell[starts]
    spans["first"] = trial[starts]
    spans["stop"] = trial[starts] + np.diff(starts, append=len(trial))
    spans["rows"] = np.add.reduceat(np.array(rows, np.int64), starts)
    return spans


class PartWriter(pq.ParquetWriter):
    """Writes any of our tables, with checksums, and with the encodings that suit its columns."""

    def __init__(self, sink: Any, schema: pa.Schema) -> None:
        options: dict[str, Any] = {"compression_level": 1}
        if "f_best" in schema.names:
            # In a trace, counts rise in small steps. Floats rarely repeat, but their leading bytes do.
            options["compression_level"] = -1
            options["use_dictionary"] = ["cell_id"]
            options["column_encoding"] = dict(_trace_encodings(schema))
        super().__init__(
            sink,
            schema.with_metadata({files.FORMAT_KEY: str(files.FORMAT)}),
            compression="zstd",
            write_page_checksum=True,
            write_statistics=[name for name in ("cell_id", "trial") if name in schema.names],
            write_batch_size=16_384,
            **options,
        )

    def write_rows(self, table: pa.Table) -> None:
        self.write_table(table, max(_ROW_GROUP_BYTES * len(table) // max(table.nbytes, 1), 1))

    def write_spans(self, spans: Spans) -> None:
        self.add_key_value_metadata({_SPANS_KEY: base64.b64encode(zlib.compress(spans.tobytes(), 1))})


def _trace_encodings(schema: pa.Schema) -> Iterator[tuple[str, str]]:
    for field in schema:
        if pa.types.is_integer(field.type):
            yield field.name, "DELTA_BINARY_PACKED"
        elif pa.types.is_floating(field.type):
            yield field.name, "BYTE_STREAM_SPLIT"
        elif pa.types.is_list(field.type):
            yield f"{field.name}.list.element", "BYTE_STREAM_SPLIT"


def encode(table: pa.Table, spans: Spans | None = None) -> bytes:
    """Return a table as the bytes of a Parquet file. Only a part of a trial's dataset needs `spans`."""
    sink = pa.BufferOutputStream()
    with PartWriter(sink, table.schema) as writer:
        writer.write_rows(table)
        writer.write_spans(np.empty(0, SPAN) if spans is None else spans)
    return sink.getvalue().to_pybytes()
