"""A user's request for a sweep: it reads the sweep file, applies the flags, and says where a bad value came from."""

import codecs
import tomllib
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from optimizer.errors import InputError
from orchestrator.plan import limits
from orchestrator.plan.definition import Definition, Grid, normal_key
from orchestrator.spelling import argument, argument_name
from orchestrator.usercode.sources import Code

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_TABLES = ("options", "params")  # which flags override key by key
_WORD_PROCESSOR_HINTS = {
    "“”‘’": 'use straight quotes (")',
    "\N{NO-BREAK SPACE}": "replace the no-break spaces",
}


@dataclass(frozen=True)
class Request:
    """A sweep as the user asked for it. `flags` has the keys of a file, and overrides the file in every grid."""

    file: Path | None = None
    flags: dict[str, Any] = field(default_factory=dict)
    table: dict[str, Any] | None = None  # in place of a file's content
    objects: dict[str, Code] = field(default_factory=dict)  # that were handed over in Python, by name

    @property
    def folders(self) -> list[Path]:
        """Where a user's code is looked for."""
        return [self.file.absolute().parent, Path.cwd()] if self.file else [Path.cwd()]

    def definition(self) -> Definition:
        """Return the checked definition, with the flags applied."""
        if self.file is None and self.table is None and "problem" not in self.flags:
            raise InputError(
                f"give a sweep file or {argument('problem')}; `marginlab list` shows the problems"
            )
        table = self.table or (_read(self.file) if self.file else {})
        try:
            return Definition.model_validate(self._with_flags(table))
        except ValidationError as errors:
            error = errors.errors()[0]
            cause = "this is required" if error["type"] == "missing" else error["msg"]
            raise InputError(f"{self.place(*error['loc'])}: {cause.removeprefix('Value error, ')}") from None

    def place(self, *path: str | int) -> str:
        """Return a path such as ("grid", 0, "options", "alpha") as the flag or the place in the file that it
        came from.
        """
        keys = [key for key in path if isinstance(key, str) and key != "grid"]
        if len(keys) > 1 and keys[0] in _TABLES and keys[1] in self.flags.get(keys[0], {}):
            return argument_name(keys[0], keys[1])
        if keys and keys[0] not in _TABLES and keys[0] in self.flags:
            return argument_name(keys[0])
        parts = [str(self.file or "the sweep")]
        if (self.file or self.table) and path[:1] == ("grid",):
            parts.append(f"grid {int(path[1]) + 1}" if path[1:] else "[[grid]]")
        return ", ".join([*parts, ".".join(keys)] if keys else parts)

    def _with_flags(self, table: dict[str, Any]) -> dict[str, Any]:
        for_sweep = {key: value for key, value in self.flags.items() if key in Definition.model_fields}
        for_grids = {key: value for key, value in self.flags.items() if key in Grid.model_fields}
        table = _overridden(table, for_sweep)
        grids = _get(table, "grid", [{}] if "problem" in for_grids else None)
        if grids is None:
            return table
        merged = []
        for grid in grids if isinstance(grids, list) else [grids]:
            if isinstance(grid, dict):
                tables = {key: _get(grid, key, {}) for key in _TABLES}
                overridden = {
                    key: _overridden(own, for_grids.get(key, {})) if isinstance(own, dict) else own
                    for key, own in tables.items()
                }
                grid = _overridden(grid, for_grids | overridden)
            merged.append(grid)
        return _overridden(table, {"grid": merged})


def split(values: list[str]) -> list[str]:
    """Split the values of a repeated flag at their commas."""
    return [item.strip() for value in values for item in value.split(",")]


def parse_settings(keyword: str, settings: list[str]) -> dict[str, list[str]]:
    """Parse the `NAME=V1,V2` arguments of `--set` or `--param`."""
    table: dict[str, list[str]] = {}
    for setting in settings:
        key, _, values = setting.partition("=")
        if not key.strip() or not all(split([values])):
            form = "OPTION=V1,V2, such as alpha=0.25/N,1/N" if keyword == "options" else "NAME=V1,V2"
            raise InputError(f"{argument_name(keyword)} takes {form}, not {setting!r}")
        table.setdefault(key.strip(), []).extend(split([values]))
    return table


def _get(table: dict[str, Any], key: str, default: Any) -> Any:
    return next((value for written, value in table.items() if normal_key(written) == key), default)


def _overridden(table: dict[str, Any], overrides: dict[str, Any]) -> dict[str, Any]:
    replaced = set(map(normal_key, overrides))
    return {key: value for key, value in table.items() if normal_key(key) not in replaced} | overrides


def _read(file: Path) -> dict[str, Any]:
    try:
        with file.open("rb") as stream:
            data = stream.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"cannot read the sweep file {file}: {error.strerror}") from None
    if len(data) > limits.FILE_BYTES:
        raise InputError(f"{file} is larger than the limit of {limits.FILE_BYTES:,} bytes for a sweep file")
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{file}, line {line}: this is not UTF-8 text; save the file as UTF-8") from None
    try:
        return tomllib.loads(text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a"))
    except (ValueError, RecursionError) as error:
        hint = "".join(
            f"; {advice}" for marks, advice in _WORD_PROCESSOR_HINTS.items() if set(text) & set(marks)
        )
        raise InputError(f"{file} is not valid TOML: {error}{hint}") from None


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # TOML starts with an ASCII character, which in UTF-16 has a zero byte beside it.
    return {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8-sig")
