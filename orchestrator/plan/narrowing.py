"""Selects a sweep's cells by the values that a user sees, for `--only` and `--baseline`."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from optimizer import scaled
from optimizer.arrays import Flags, Integers
from optimizer.errors import InputError, first_few, unknown
from orchestrator.grouping import factorize, first_rows
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells, id_texts
from orchestrator.plan.column import Column, encode, show

_FIELDS = ("problem", "dim", "instance", "optimizer", "budget", "target")
_LISTED = 13  # values that an error message needs, to list a few and show that there are more


def narrowed(cells: Cells, only: Mapping[str, Any]) -> Integers:
    """Return the rows that have one of the wanted values for every key of `only`.

    Cells that lack a key stay, since an option says nothing about the optimizers without it.
    """
    is_kept = np.ones(len(cells), bool)
    for written_key, wanted in only.items():
        known = _keys(cells)
        key = written_key if written_key in known else written_key.lower()
        if key not in known:
            raise unknown("key", written_key, [key for key in known if "." not in key])
        values = _DistinctValues(cells, key)
        matches = ~values.is_present
        for value in wanted if isinstance(wanted, list | tuple | set | range) else [wanted]:
            if not (found := values.matching(value)).any():
                raise InputError(f"no cell has {written_key}={value}; there are {values.examples()}")
            matches |= found
        is_kept &= matches
    if not is_kept.any():
        raise InputError(f"no cell has all of those values of {' and '.join(only)}")
    return np.flatnonzero(is_kept)


def matching(cells: Cells, key: str, value: Any) -> Flags:
    """Return for each cell whether it has this value for the key."""
    return _DistinctValues(cells, key).matching(value)


def _keys(cells: Cells) -> list[str]:
    names = (name for template in cells.templates for name in _named_values(template))
    return [*dict.fromkeys(names), "cell_id"]


def _named_values(cell: Cell) -> dict[str, Any]:
    values = {"label": cell.optimizer_label} | cell.params | cell.options
    values |= {key: getattr(cell, key) for key in _FIELDS if getattr(cell, key) is not None}
    for kind in ("options", "params"):
        values |= {f"{kind}.{name}": value for name, value in getattr(cell, kind).items()}
    return values


class _DistinctValues:
    """The distinct values of one key among some cells: as resolved, as written, and with their dimension."""

    def __init__(self, cells: Cells, key: str) -> None:
        if key == "cell_id":
            resolved = Column.of(encode(id_texts(cells.ids)))
        else:
            resolved = cells.lookup(_named_values, key, ("options", key.removeprefix("options.")))
        written = cells.setting(key)
        dims = cells.by_template(lambda cell: cell.dim, np.int64)
        self.is_present = resolved.codes >= 0
        self._codes = factorize(resolved.codes, written.codes, dims)
        firsts = first_rows(self._codes)
        self._resolved = np.array(resolved.values(), object)[resolved.codes[firsts]]
        self._written = np.array(written.values(), object)[written.codes[firsts]]
        self._dims = dims[firsts].tolist()

    def matching(self, wanted: Any) -> Flags:
        """Return the cells that were written with this value, or else that resolve to it, or else that are
        shown as it.
        """
        text = show(wanted, 15)
        at_dim = {dim: scaled.resolve(wanted, dim) for dim in set(self._dims)}
        for is_match in (
            lambda value, written, dim: written is not None and show(written, 15) == text,
            lambda value, written, dim: value == at_dim[dim],
            lambda value, written, dim: text.lower() in _spellings(value, written),
        ):
            distinct = np.array(list(map(is_match, self._resolved, self._written, self._dims)), bool)
            if (found := distinct[self._codes] & self.is_present).any():
                break
        return found

    def examples(self) -> str:
        shown: dict[str, None] = {}
        for value, written in zip(self._resolved, self._written, strict=True):
            if value is not None and len(shown) < _LISTED:
                shown[show(value if written is None else written)] = None
        return first_few(shown)


def _spellings(value: Any, written: Any) -> set[str]:
    """Return the ways to name a value: as it is shown, without its file, and as its suite."""
    return {
        show(value).lower(),
        str(value).rpartition(":")[2].lower(),
        str(value).partition("/")[0].lower() + "/*",
        show(value if written is None else written).lower(),
    }
