"""Converts the arguments of `orchestrator.run` to the `Request` that flags and a sweep file would make."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.catalog import FAMILIES, METHODS
from optimizer.errors import InputError, unknown
from orchestrator.plan.definition import Definition, Grid, normal_key
from orchestrator.plan.request import Request, parse_settings, split
from orchestrator.usercode.objects import code_of, name_of
from orchestrator.usercode.sources import Code

_ALIASES = {"set": "options", "param": "params"}
_LISTS = ("problem", "dim", "instance", "optimizer", "budget", "target")


def request_of(sweep: Any, flags: dict[str, Any], other_keywords: Iterable[str] = ()) -> Request:
    """Build the request. An unknown keyword may be a misspelling of one of `other_keywords`."""
    flags = {_ALIASES.get(key, key): value for key, value in flags.items()}
    known = [*Definition.model_fields, *Grid.model_fields]
    for key in flags.keys() - known:
        raise unknown("keyword", key, [*known, *other_keywords])
    for key in ("options", "params"):
        if isinstance(given := flags.get(key), str | list):
            flags[key] = parse_settings(key, [given] if isinstance(given, str) else given)
    flags |= {key: split([flags[key]]) for key in _LISTS if isinstance(flags.get(key), str)}
    converter = _Converter()
    if sweep is None or isinstance(sweep, str | os.PathLike):
        return Request(None if sweep is None else Path(sweep), converter.convert(flags), None, converter.code)
    if not isinstance(sweep, Mapping):
        raise InputError(f"a sweep is the path of a sweep file, or a dict with its keys, not {sweep!r}")
    table = converter.convert(sweep)
    if "grid" not in map(normal_key, table):
        top = {key: value for key, value in table.items() if normal_key(key) in Definition.model_fields}
        table = top | {"grid": {key: value for key, value in table.items() if key not in top}}
    return Request(None, converter.convert(flags), table, converter.code)


class _Converter:
    """Converts Python values to a sweep file's, and gives each problem and optimizer object a name and its
    `code`.
    """

    def __init__(self) -> None:
        self.code: dict[str, Code] = {}
        self._names: dict[int, str] = {}

    def convert(self, value: Any, key: str = "") -> Any:
        if isinstance(value, Mapping):
            table: dict[str, Any] = {}
            for name, inner in value.items():
                head, dot, rest = str(name).partition(".")  # as TOML reads options.alpha
                is_setting = key in ("options", "params")
                item = self.convert({rest: inner} if dot else inner, "" if is_setting else normal_key(head))
                is_merged = isinstance(table.get(head), dict) and isinstance(item, dict)
                table[head] = table[head] | item if is_merged else item
            return table
        if isinstance(value, list | tuple | range | np.ndarray):
            return [self.convert(item, key) for item in value]
        if isinstance(value, os.PathLike):
            return os.fspath(value)
        if key in ("problem", "optimizer") and not isinstance(value, str):
            return self._name(value, key)
        return value.item() if isinstance(value, np.generic) else value

    def _name(self, thing: Any, kind: str) -> str:
        if id(thing) not in self._names:
            name = stem = name_of(thing, kind)
            count = 1
            while name in self.code or name.lower() in FAMILIES or name.lower() in METHODS:
                count += 1
                name = f"{stem}-{count}"
            self._names[id(thing)] = name
            self.code[name] = code_of(thing, name)
        return self._names[id(thing)]
