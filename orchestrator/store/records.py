"""The store's log of the code and the software that made each cell's trials. A cell's latest entry holds.

Many cells share one `Origin`, so it is decoded and checked once for all of them. Formats 1 and 2 had a JSON
file for each cell, and those count as the oldest entries.
"""

import json
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from optimizer.arrays import Integers
from orchestrator.grouping import least_in_each
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, Ids, id_numbers
from orchestrator.store import files, parts
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.provenance import Provenance
from orchestrator.store.reader import Store

_SCHEMA = pa.schema(
    [
        ("id", pa.uint64()),
        ("description", pa.uint64()),
        ("time", pa.int64()),  # nanoseconds since 1970
        ("origin", pa.dictionary(pa.int32(), pa.string())),
    ]
)


@dataclass(frozen=True)
class Origin:
    """The users' code and the provenance behind a cell's trials."""

    problem: str
    optimizer: str
    problem_code: str | None
    optimizer_code: str | None
    revision: int
    code_keys: dict[str, str]  # in the `CodeStore`, by the name that the cell uses
    provenance: Provenance | None  # None in format 1

    @classmethod
    def of(cls, cell: Cell, code_keys: dict[str, str], provenance: Provenance | None) -> "Origin":
        return cls(
            cell.problem,
            cell.optimizer,
            cell.problem_code,
            cell.optimizer_code,
            cell.revision,
            code_keys,
            provenance,
        )

    @classmethod
    def from_json(cls, text: str) -> "Origin":
        fields = json.loads(text)
        return cls(**fields | {"provenance": fields["provenance"] and Provenance(**fields["provenance"])})

    def applied_to(self, cell: Cell) -> Cell:
        """Return the cell with this origin's code and revision, and so with the id that it was stored under."""
        return replace(
            cell, problem_code=self.problem_code, optimizer_code=self.optimizer_code, revision=self.revision
        )

    def to_json(self) -> str:
        return json.dumps(vars(self), default=vars)


class Records:
    """The latest entry for each cell, as arrays in the order of the cells' ids."""

    def __init__(self, store: Store) -> None:
        logged = []
        for part in store.index(Dataset.RECORDS).parts:
            with store.folder.skipping_unreadable():
                logged.append(files.read_parquet(part.path))
        table = pa.concat_tables([_SCHEMA.empty_table(), *logged])
        table = pa.concat_tables([table, _older_records(store.folder, table["id"].to_numpy())])
        ids = table["id"].to_numpy()
        times = table["time"].to_numpy()
        latest = least_in_each(ids, -times)
        origins = table["origin"].unify_dictionaries().combine_chunks()
        self.ids: Ids = ids[latest]
        self.descriptions: Ids = table["description"].to_numpy()[latest]
        self.times: Integers = times[latest]
        self.origin: Integers = origins.indices.to_numpy()[latest]  # a position in `origins`
        self.origins = list(map(Origin.from_json, origins.dictionary.to_pylist()))
        self._last_time = int(times.max(initial=0))

    def origin_codes(self, ids: Ids) -> Integers:
        """Return for each of these cells the position of its origin, or -1 if it has no record."""
        rows = np.searchsorted(self.ids, ids)
        is_known = rows < np.searchsorted(self.ids, ids, "right")
        return np.append(self.origin, -1)[np.where(is_known, rows, -1)]

    def encode(self, ids: Ids, descriptions: Ids, codes: Integers, origins: Sequence[Origin]) -> bytes:
        """Return a part with a new entry for each cell, whose origin is `origins[code]`."""
        self._last_time = max(time.time_ns(), self._last_time + 1)  # even if the clock was set back
        texts = pa.DictionaryArray.from_arrays(
            codes.astype(np.int32), [origin.to_json() for origin in origins]
        )
        columns = [ids, descriptions, np.full(len(ids), self._last_time), texts]
        return parts.encode(pa.table(columns, _SCHEMA))


def forget_records(store: Store, ids: Ids) -> None:
    """Delete all the entries of these cells. The caller holds the folder's lock."""
    names = np.array(older_cell_ids(store.folder), str)
    for name in names[np.isin(id_numbers(names), ids)]:
        _older_path(store.folder, name).unlink()
    for part in store.index(Dataset.RECORDS).parts:
        table = files.read_parquet(part.path)
        kept = table.filter(~np.isin(table["id"].to_numpy(), ids))
        if not len(kept):
            part.path.unlink()
        elif len(kept) < len(table):
            files.write_atomically(part.path, parts.encode(kept), durable=True)


def older_cell_ids(folder: Folder) -> list[str]:
    """Return the ids of the cells that were begun in format 1 or 2."""
    return [path.stem for path in (folder.root / "cells").glob("[0-9a-f]" * 16 + ".json")]


def older_cell(folder: Folder, cell_id: str) -> Cell | None:
    path = _older_path(folder, cell_id)
    return _read_older(path)[0] if path.exists() else None


def _older_records(folder: Folder, superseded: Ids) -> pa.Table:
    def entries() -> Iterator[tuple[Cell, int, str]]:
        names = np.array(older_cell_ids(folder), str)
        for name in names[~np.isin(id_numbers(names), superseded)]:
            with folder.skipping_unreadable():
                cell, origin = _read_older(path := _older_path(folder, name))
                if cell.id == name:
                    yield cell, path.stat().st_mtime_ns, origin.to_json()

    if not (found := list(entries())):
        return _SCHEMA.empty_table()
    described, times, origins = zip(*found, strict=True)
    cells = Cells.of(described)
    return pa.table([cells.ids, cells.descriptions, times, pa.array(origins).dictionary_encode()], _SCHEMA)


def _read_older(path: Path) -> tuple[Cell, Origin]:
    content: dict[str, Any] = files.read_json(path)
    try:
        code_keys = content.pop("code")
        provenance = content.pop("provenance", None)
        cell = Cell(**content)
        return cell, Origin.of(cell, code_keys, provenance and Provenance(**provenance))
    except (KeyError, TypeError) as error:
        raise files.Damaged(path, repr(error)) from None


def _older_path(folder: Folder, cell_id: str) -> Path:
    return folder.root / "cells" / f"{cell_id}.json"
