"""Picking cells by what a user sees of them: `--only` and `--baseline`."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from optimizer import scaled
from optimizer.errors import InputError, first_few, unknown
from orchestrator.plan.labels import show, variant_labels
from orchestrator.plan.sweep import Cell


def narrowed(cells: Sequence[Cell], only: Mapping[str, Any]) -> list[Cell]:
    """A key says nothing about the cells that lack it, as an option says nothing about other optimizers."""
    values = {cell.id: _values(cell) for cell in cells}
    kept = list(cells)
    for written_key, wanted in only.items():
        known = dict.fromkeys(key for own in values.values() for key in own)
        key = written_key if written_key in known else written_key.lower()
        if key not in known:
            raise unknown("key", written_key, [key for key in known if "." not in key])
        having = [cell for cell in cells if key in values[cell.id]]
        matching = {cell.id for cell in cells if key not in values[cell.id]}
        for value in wanted if isinstance(wanted, list | tuple | set | range) else [wanted]:
            if not (found := _having(having, key, value)):
                shown = first_few([show(cell.settings.get(key, values[cell.id][key])) for cell in having])
                raise InputError(f"no cell has {written_key}={value}; there are {shown}")
            matching |= {cell.id for cell in found}
        kept = [cell for cell in kept if cell.id in matching]
    if not kept:
        raise InputError(f"no cell has all of those values of {' and '.join(only)}")
    return kept


def find_variant(cells: Sequence[Cell], among: Sequence[Cell], words: str) -> str:
    """The label of the one variant that these words describe: all of a label, or enough of one."""
    labels = variant_labels(cells)
    known = list(dict.fromkeys(labels[cell.id] for cell in among))
    if words in known:
        return words
    for word in filter(None, re.split(r"[\s,]+", words)):
        key, _, value = word.partition("=") if "=" in word else ("optimizer", "", word)
        among = _having([cell for cell in among if key in _values(cell)], key, value)
    found = list(dict.fromkeys(labels[cell.id] for cell in among))
    if len(found) != 1:
        fault = "fits several variants" if found else "is none of the variants"
        raise InputError(f"the baseline {words!r} {fault}: {first_few([repr(v) for v in found or known])}")
    return found[0]


def _values(cell: Cell) -> dict[str, Any]:
    own = {key: getattr(cell, key) for key in ("problem", "dim", "instance", "optimizer", "budget", "target")}
    return (
        cell.params
        | cell.options
        | {key: value for key, value in own.items() if value is not None}
        | {
            f"{kind}.{key}": value
            for kind in ("options", "params")
            for key, value in getattr(cell, kind).items()
        }
    )


def _having(cells: Sequence[Cell], key: str, wanted: Any) -> list[Cell]:
    """Those with that very value, or else with one that is shown like it, lacks only its file, or is of that suite."""

    def forms(cell: Cell) -> set[str]:
        value = _values(cell)[key]
        return {
            show(value).lower(),
            str(value).rpartition(":")[2].lower(),
            str(value).partition("/")[0].lower() + "/*",
            show(cell.settings.get(key, value)).lower(),
        }

    if as_written := [
        cell for cell in cells if key in cell.settings and show(cell.settings[key], 15) == show(wanted, 15)
    ]:
        return as_written
    exact = [cell for cell in cells if _values(cell)[key] == scaled.resolve(wanted, cell.dim)]
    return exact or [cell for cell in cells if show(wanted, 15).lower() in forms(cell)]
