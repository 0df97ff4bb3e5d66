"""A sweep's cells as a columnar table, so that each of millions costs only microseconds and a few hundred bytes.

Cells that differ only in their options share a *template*, which is an ordinary `Cell`. The table has a
column for each option that varies among a template's cells. Whatever does not depend on the options is
computed once for each template. `grouping` explains *codes*.
"""

import hashlib
import json
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import attrgetter
from typing import Any, overload

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from optimizer.arrays import Flags, Integers
from orchestrator.grouping import codes_of, offsets_of
from orchestrator.plan.cell import NEUTRAL_OPTION, Cell
from orchestrator.plan.column import TEXT, Column, as_numbers, decode

Ids = NDArray[np.uint64]  # the 16 hexadecimal digits of each id, as a number
Key = tuple[str, str]  # a field of `Cell` that is a dict, such as "options", and a name in it

_CHUNK = 4096  # cells that are Python objects at a time


def id_numbers(ids: Iterable[str]) -> Ids:
    return np.frombuffer(bytes.fromhex("".join(ids)), ">u8").astype(np.uint64)


def id_texts(ids: Ids) -> list[str]:
    return ids.astype(">u8").tobytes().hex(" ", 8).split()


@dataclass(frozen=True, eq=False)
class Cells(Sequence[Cell]):
    """A sequence of cells, each of which becomes a Python object only when it is asked for."""

    templates: Sequence[Cell]
    template: Integers  # for each cell, its position in `templates`
    sample: Integers  # its point of a sampled design, or -1
    overrides: dict[Key, pa.Array]  # JSON text, or null where the template's value holds
    known_ids: Ids | None = None
    _columns: dict[Key, Column] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    def of(cls, cells: Iterable[Cell]) -> "Cells":
        """Make a table in which each cell is its own template."""
        templates = list(cells)
        samples = [-1 if cell.sample is None else cell.sample for cell in templates]
        ids = id_numbers(cell.id for cell in templates)
        return cls(templates, np.arange(len(templates)), np.array(samples, np.int64), {}, ids)

    @classmethod
    def concatenate(cls, tables: Sequence["Cells"]) -> "Cells":
        starts = offsets_of(np.array([len(table.templates) for table in tables]))
        overrides = {
            key: pa.concat_arrays(
                [table.overrides.get(key) or pa.nulls(len(table), TEXT) for table in tables]
            )
            for key in dict.fromkeys(key for table in tables for key in table.overrides)
        }
        return cls(
            [template for table in tables for template in table.templates],
            np.concatenate([table.template + start for table, start in zip(tables, starts, strict=False)]),
            np.concatenate([table.sample for table in tables]),
            overrides,
        )

    # Rows

    def __len__(self) -> int:
        return len(self.template)

    @overload
    def __getitem__(self, index: int) -> Cell: ...

    @overload
    def __getitem__(self, index: slice) -> "Cells": ...

    def __getitem__(self, index: int | slice) -> "Cell | Cells":
        rows = range(len(self))[index]
        if isinstance(rows, int):
            return next(iter(self.take([rows])))
        return self.take(np.arange(rows.start, rows.stop, rows.step))

    def __iter__(self) -> Iterator[Cell]:
        for start in range(0, len(self), _CHUNK):
            yield from self._objects(slice(start, start + _CHUNK))

    def take(self, rows: Any) -> "Cells":
        """Return the table of these rows, with only the templates that they use."""
        rows = np.asarray(rows, np.int64)
        used, template = np.unique(self.template[rows], return_inverse=True)
        indices = pa.array(rows)
        return Cells(
            [self.templates[position] for position in used.tolist()],
            template,
            self.sample[rows],
            {key: texts.take(indices) for key, texts in self.overrides.items()},
            self.ids[rows],
        )

    def updated(self, rows: Integers, change: Callable[[Cell], Cell]) -> "Cells":
        """Return a copy in which `change` has been applied to the templates of these rows, and to no other row."""
        if not len(rows):
            return self
        part = self.take(rows)
        part = replace(part, templates=list(map(change, part.templates)), known_ids=None)
        template = self.template.copy()
        template[rows] = len(self.templates) + part.template
        ids = self.ids.copy()
        ids[rows] = part.ids
        changed = Cells([*self.templates, *part.templates], template, self.sample, self.overrides, ids)
        return changed.take(np.arange(len(self)))

    def _objects(self, rows: slice) -> Iterator[Cell]:
        columns = [(*key, decode(texts[rows])) for key, texts in self.overrides.items()]
        described = zip(
            self.template[rows].tolist(), self.sample[rows].tolist(), id_texts(self.ids[rows]), strict=True
        )
        for row, (position, sample, id) in enumerate(described):
            fields = self.templates[position].as_dict()
            fields["sample"] = None if sample < 0 else sample
            fields["options"] = fields["options"].copy()
            fields["written"] = fields["written"].copy()
            for own, name, values in columns:
                if values[row] is not None:
                    fields[own][name] = values[row]
            cell = Cell(**fields)
            vars(cell)["id"] = id  # fills the cached property
            yield cell

    # Columns

    def by_template(self, value: Callable[[Cell], Any], dtype: Any = None) -> NDArray[Any]:
        """Return `value(cell)` for each cell, where that does not depend on the options."""
        return np.array([value(template) for template in self.templates], dtype)[self.template]

    def template_codes(self, key: Callable[[Cell], Any]) -> Integers:
        """Return a code for each cell's `key(cell)`, where that is hashable and does not depend on the options."""
        return codes_of(map(key, self.templates))[self.template]

    @cached_property
    def trials(self) -> Integers:
        return self.by_template(lambda cell: cell.trials, np.int64)

    def names(self, field: str) -> list[str]:
        """Return all the keys that the cells have in a field that is a dict."""
        return list(dict.fromkeys(name for template in self.templates for name in getattr(template, field)))

    def having(self, field: str, name: str) -> Flags:
        """Return for each cell whether `name` is in `cell.<field>`."""
        return self.by_template(lambda cell: name in getattr(cell, field), bool)

    def column(self, field: str, name: str) -> Column:
        """Return the values of `cell.<field>[name]`."""
        if (field, name) not in self._columns:
            self._columns[field, name] = self.lookup(attrgetter(field), name, (field, name))
        return self._columns[field, name]

    def setting(self, name: str) -> Column:
        """Return the values of `cell.settings[name]`."""
        if not self.names("written_params"):
            return self.column("written", name)
        return self.lookup(attrgetter("settings"), name, ("written", name))

    def lookup(
        self, dict_of: Callable[[Cell], dict[str, Any]], name: str, override: Key | None = None
    ) -> Column:
        """Return the values of `dict_of(cell)[name]`, where the column `override` replaces the template's value."""
        shared = self._template_texts(dict_of, name)
        if override is None or override not in self.overrides:
            return Column.of(shared).take(self.template)
        return Column.of(pc.coalesce(self.overrides[override], shared.take(self.template)))

    def texts(self, field: str, name: str) -> pa.Array:
        """Return the values of `cell.<field>[name]` as JSON text, with null where a cell has none."""
        shared = self._template_texts(attrgetter(field), name).take(self.template)
        return pc.coalesce(self.overrides[field, name], shared) if (field, name) in self.overrides else shared

    def has_default(self, name: str, tolerance: float = 0.0) -> Flags:
        """Return for each cell whether an option is unset, or is within a relative tolerance of its default."""
        values = self.texts("options", name)
        defaults = self.texts("defaults", name)
        is_default = pc.equal(values, defaults).fill_null(False).to_numpy(zero_copy_only=False)
        if tolerance:
            numbers = as_numbers(defaults)
            is_default = is_default | (abs(as_numbers(values) - numbers) <= tolerance * abs(numbers))
        return is_default | ~self.having("written", name)

    @cached_property
    def has_defaults(self) -> Flags:
        """For each cell, whether all its options are at their defaults."""
        return np.all([np.ones(len(self), bool), *map(self.has_default, self.names("written"))], axis=0)

    def _template_texts(self, dict_of: Callable[[Cell], dict[str, Any]], name: str) -> pa.Array:
        dicts = map(dict_of, self.templates)
        return pa.array([json.dumps(own[name]) if name in own else None for own in dicts], TEXT)

    # Ids

    @cached_property
    def ids(self) -> Ids:
        return self._computed_ids() if self.known_ids is None else self.known_ids

    @cached_property
    def descriptions(self) -> Ids:
        """Ids that ignore users' code and revisions, and so are equal for cells that a sweep file describes
        alike.
        """
        differs = self.by_template(
            lambda cell: bool(cell.problem_code or cell.optimizer_code or cell.revision), bool
        )
        return self.updated(
            np.flatnonzero(differs),
            lambda cell: replace(cell, problem_code=None, optimizer_code=None, revision=0),
        ).ids

    def _computed_ids(self) -> Ids:
        """Compute `Cell.id` for every row, by pasting its options' JSON into its template's."""
        around = [json.dumps(cell.identity({"\0": 0}), sort_keys=True) for cell in self.templates]
        halves = (text.partition(r'"\u0000": 0') for text in around)
        heads, _, tails = (pa.array(parts, TEXT) for parts in zip(*halves, strict=True))
        names = sorted(self.names("options"))
        hashes = []
        for start in range(0, len(self), 16 * _CHUNK):
            rows = slice(start, start + 16 * _CHUNK)
            template = self.template[rows]
            used, positions = np.unique(template, return_inverse=True)
            overrides = {key: texts[rows] for key, texts in self.overrides.items()}
            some = Cells([self.templates[k] for k in used.tolist()], positions, self.sample[rows], overrides)
            options = _pasted(pa.repeat(_NOTHING, len(template)), *map(some._entries, names))
            options = pc.utf8_slice_codeunits(options, len(", "))
            texts = _pasted(heads.take(template), options, tails.take(template)).cast(pa.large_binary())
            hashes.append(b"".join([hashlib.sha256(text).digest()[:8] for text in texts.to_pylist()]))
        return np.frombuffer(b"".join(hashes), ">u8").astype(np.uint64)

    def _entries(self, name: str) -> pa.Array:
        """Return the text `, "name": value` for each cell whose id covers that option, and otherwise null."""
        values = self.texts("options", name)
        if name == NEUTRAL_OPTION[0]:
            values = pc.if_else(pc.equal(values, json.dumps(NEUTRAL_OPTION[1])), None, values)
        return pc.binary_join_element_wise(pa.scalar(f", {json.dumps(name)}: ", TEXT), values, _NOTHING)


_NOTHING = pa.scalar("", TEXT)


def _pasted(*texts: Any) -> pa.Array:
    return pc.binary_join_element_wise(*texts, _NOTHING, null_handling="replace")
