"""Copies some trials of a stored Parquet file (a part) into a new one, for `merging` and `removal`."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from optimizer.arrays import Integers
from orchestrator.plan.cells import Ids, id_texts
from orchestrator.store import files, parts
from orchestrator.store.parts import Part

_TRIAL_BITS = 32


def selected(part: Part, span: Integers, trial: Integers, ids: Ids) -> bytes:
    """Return the bytes of a part of the same format that has only some trials, perhaps under other cell ids.

    Each trial is given by its span's position in the part, its number, and the id that its cell is to have.
    They must be in the part's order. Before format 3 a part's path says what it holds, so there they must
    also be consecutive.
    """
    table = files.read_parquet(part.path)
    span_of_row = np.repeat(np.arange(len(part.spans)), part.spans["rows"])
    keys = span_of_row << _TRIAL_BITS | table["trial"].to_numpy()
    wanted = span.astype(np.int64) << _TRIAL_BITS | trial
    is_kept = np.isin(keys, wanted)
    owner = np.searchsorted(wanted, keys[is_kept])
    table = table.filter(is_kept)

    names = id_texts(ids)
    cell_id = pa.array(names).take(owner)
    trial_id = pc.binary_join_element_wise(cell_id, table["trial"].cast(pa.string()), "-")
    for name, column in (("cell_id", cell_id), ("trial_id", trial_id)):
        if name in table.column_names:
            field = table.schema.field(name)
            table = table.set_column(table.column_names.index(name), field, column.cast(field.type))
    if part.format >= 3:
        return parts.encode(
            table, parts.spans_of(names, trial.tolist(), np.bincount(owner, minlength=len(trial)).tolist())
        )
    sink = pa.BufferOutputStream()
    as_before = table.replace_schema_metadata({files.FORMAT_KEY: str(part.format)})
    pq.write_table(as_before, sink, compression="zstd", write_page_checksum=True)
    return sink.getvalue().to_pybytes()
