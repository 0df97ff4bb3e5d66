"""Writes the store's record of the code, the software and the files that made each cell's trials
(`store.records`).
"""

import numpy as np

from optimizer.arrays import Integers
from orchestrator.execution.inputs import Inputs, absolute, root_of
from orchestrator.grouping import factorize, first_rows
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store.code import CodeStore
from orchestrator.store.folder import Dataset
from orchestrator.store.provenance import Provenance
from orchestrator.store.records import Origin, Records
from orchestrator.store.writer import Writer
from orchestrator.usercode.watching import Seen


def origin_key(cell: Cell) -> tuple[object, ...]:
    """Return a key that is equal for cells that have the same `Origin` if their trials read the same files."""
    return cell.problem, cell.optimizer, cell.problem_code, cell.optimizer_code, cell.revision


class OriginLog:
    """Writes the records of one table of cells."""

    def __init__(
        self, writer: Writer, records: Records, sweep: Sweep, inputs: Inputs, cells: Cells, codes: Integers
    ) -> None:
        """Start from the stored records. `codes` has each cell's position in `records.origins`, or -1 if it
        has none.
        """
        self._writer = writer
        self._records = records
        self._sweep = sweep
        self._inputs = inputs
        self._cells = cells
        self._keys = cells.template_codes(origin_key)
        self._codes = codes.copy()
        self._origins = list(records.origins)
        self._positions = {origin.to_json(): code for code, origin in enumerate(self._origins)}
        self._successors: dict[tuple[int, int, str], int] = {}

    def record(self, reads: list[tuple[Integers, Seen | None]]) -> None:
        """Record that the cells in some rows depend on today's software, and also on what they were seen to read."""
        changed = []
        for rows, seen in reads:
            groups = factorize(self._keys[rows], self._codes[rows])
            codes = np.array([self._successor(row, seen) for row in rows[first_rows(groups)]], np.int64)[
                groups
            ]
            changed.append(rows[codes != self._codes[rows]])
            self._codes[rows] = codes
        if len(rows := np.unique(np.concatenate([np.empty(0, np.int64), *changed]))):
            used, codes = np.unique(self._codes[rows], return_inverse=True)
            origins = [self._origins[code] for code in used]
            cells = self._cells
            part = self._records.encode(cells.ids[rows], cells.descriptions[rows], codes, origins)
            self._writer.add_part(Dataset.RECORDS, part)

    def _successor(self, row: int, seen: Seen | None) -> int:
        """Return the code of the origin that a cell has with today's software and what it was `seen` to read."""
        code = self._codes[row]
        key = self._keys[row], code, repr(seen and (seen.files, sorted(seen.outputs), sorted(seen.libraries)))
        if key not in self._successors:
            cell = self._cells.templates[self._cells.template[row]]
            earlier = self._origins[code].provenance if code >= 0 else None
            origin = self._saved(cell, self._inputs.provenance(cell, earlier, seen))
            self._successors[key] = self._positions.setdefault(origin.to_json(), len(self._origins))
            if self._successors[key] == len(self._origins):
                self._origins.append(origin)
        return self._successors[key]

    def _saved(self, cell: Cell, provenance: Provenance) -> Origin:
        """Save the code and files that an origin refers to, and return that origin."""
        copies = CodeStore(self._writer.folder)
        code = self._sweep.code_for(cell)
        copies.save_our_source()
        for key, digest in provenance.files.items():
            if (content := self._inputs.sent.get(absolute(key, root_of(code)))) is not None:
                copies.save_file(digest, content)
        return Origin.of(cell, {name: copies.save_code(source) for name, source in code.items()}, provenance)
