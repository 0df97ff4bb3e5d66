"""The journal of `minimize`: a JSON Lines file that keeps each evaluation, so that a stopped run can resume.

A run is determined by its seed and by the order of its asks and tells, and the journal has both. So a run
resumes by replaying them with the values from the file. If that gives other points, because the options or
marginlab have changed, the rest of the file is injected as known evaluations. docs/parallel.md has the
format.
"""

import contextlib
import functools
import json
import logging
import math
import os
import time
from collections.abc import Mapping, Set
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from optimizer.arrays import Floats
from optimizer.driver.monitor import Monitor
from optimizer.errors import InputError
from optimizer.locking import try_flock
from optimizer.spaces.codec import Codec
from optimizer.spaces.text import jsonable, jsonable_point
from optimizer.spaces.variables import Choice

log = logging.getLogger(__name__)

FORMAT = 1
_KEY = "marginlab.journal"
_ATTEMPTS_ENDING = ".attempts"
# The least time between two fsync calls. A kill loses nothing, but a power cut may lose the results since the
# last one.
_SYNC_SECONDS = 0.1


class JournalEntry(NamedTuple):
    """One evaluation in a journal."""

    numbers: Floats
    value: float
    constraints: Floats
    asked: int  # how many points had been asked for when this result came


class Journal:
    """An open journal, locked against other runs. The seed and the budget of an existing file replace those given."""

    def __init__(self, path: Any, codec: Codec, seed: int, budget: int) -> None:
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"journal must be a file's path, not {path!r}")
        self._path = Path(os.path.expanduser(path)).absolute()  # noqa: PTH111 (it never raises)
        self.attempts_path = self._path.with_name(self._path.name + _ATTEMPTS_ENDING)
        self.codec = codec  # with the variables in the file's order
        self.seed = seed
        self.budget = budget  # that its run planned for
        self.entries: list[JournalEntry] = []
        self._synced = -math.inf
        self._unwritten = b""  # what must come before the next entry
        try:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            self._file = self._path.open("a+b", buffering=0)
        except OSError as error:
            raise InputError(f"the journal {path} cannot be written: {error.strerror}") from None
        try:
            if try_flock(self._file) is False:
                raise InputError(f"the journal {path} is in use by another run")
            self._read()
        except BaseException:
            self._file.close()
            raise

    def replay(self, monitor: Monitor) -> None:
        """Give a search the file's evaluations, and make the file ready for more."""
        search = monitor.search
        is_same_run = True
        for entry in self.entries:
            while is_same_run and search.asked < entry.asked and not search.run.stop:
                is_same_run = not (search.pending and search.is_sequential) and search.ask() is not None
            candidate = next((c for c in search.pending if (c.numbers == entry.numbers).all()), None)
            result = search.read((entry.value, entry.constraints))
            if candidate:
                monitor.take(candidate, *result)
            else:
                is_same_run = False
                monitor.take_injected(entry.numbers, *result)
        if not is_same_run:
            log.warning(
                "%s asks for other points than the journal %s has, so it carries on with those as known ones",
                search.name,
                self._path,
            )
        self._write(self._unwritten)

    def keep(self, entry: JournalEntry) -> None:
        """Append an evaluation."""
        line = _line(
            {
                "x": jsonable_point(self.codec.point(entry.numbers)),
                "value": _json_number(entry.value),
                "constraints": list(map(_json_number, entry.constraints.tolist())),
                "numbers": entry.numbers.tolist(),
                "asked": entry.asked,
            }
        )
        self._write(line)

    def close(self) -> None:
        with self._file:
            self._sync()

    def _write(self, text: bytes) -> None:
        written = 0
        try:
            while written < len(text):
                written += self._file.write(text[written:])
        except OSError as error:
            with contextlib.suppress(OSError):  # a later line must not be joined to half of this one
                self._file.truncate(self._file.seek(0, os.SEEK_END) - written)
            raise OSError(
                error.errno, f"the journal cannot be written: {error.strerror}", str(self._path)
            ) from None
        if time.monotonic() - self._synced > _SYNC_SECONDS:
            self._sync()

    def _sync(self) -> None:
        with contextlib.suppress(OSError):  # not every file system can
            os.fsync(self._file.fileno())
        self._synced = time.monotonic()

    def _read(self) -> None:
        """Load the entries of an existing journal, or prepare the header of a new one."""
        self._file.seek(0)
        size = os.fstat(self._file.fileno()).st_size  # a device would never end
        lines = (self._file.readall() if size else b"").splitlines(keepends=True)
        opening = json.dumps({_KEY: FORMAT}).encode()[:-1]
        is_one_torn_line = len(lines) == 1 and not lines[0].endswith(b"\n")
        has_torn_header = is_one_torn_line and lines[0][: len(opening)] == opening[: len(lines[0])]
        if not lines or has_torn_header:
            if lines:
                self._file.truncate(0)
            with contextlib.suppress(OSError):
                self.attempts_path.unlink()
            head = {_KEY: FORMAT, "seed": self.seed, "budget": self.budget, "space": _described(self.codec)}
            self._unwritten = _line(head)
            return
        self._read_header(lines[0])
        for number, line in enumerate(lines[1:], 2):
            try:
                if line.strip():
                    self.entries.append(self._entry(json.loads(line)))
            except (ValueError, KeyError, TypeError, IndexError):
                if number < len(lines):
                    raise InputError(
                        f"line {number} of the journal {self._path} is damaged; delete that line to go on"
                    ) from None
                self._file.truncate(sum(map(len, lines[:-1])))  # it was torn by a kill
                return
        if not lines[-1].endswith(b"\n"):
            self._unwritten = b"\n"

    def _read_header(self, line: bytes) -> None:
        try:
            head = json.loads(line)
            version = head[_KEY]
            if version == FORMAT:
                self.seed = int(head["seed"])
                self.budget = int(head.get("budget", self.budget))
                theirs = list(head["space"])
                self.codec = _in_the_order_of([variable["name"] for variable in theirs], self.codec)
        except (ValueError, KeyError, TypeError):
            raise InputError(f"{self._path} is not a journal, and is left as it is") from None
        if version != FORMAT:
            raise InputError(
                f"the journal {self._path} has the format {version}, which needs a newer marginlab"
            )
        if theirs != (ours := _described(self.codec)):
            other = next((new["name"] for old, new in zip(theirs, ours, strict=False) if old != new), None)
            cause = f"it has {len(theirs)} variables" if other is None else f"variable {other!r} differs"
            raise InputError(
                f"the journal {self._path} is of another space ({cause}). To keep its evaluations, name another "
                "file, and pass those that fit the new space as known=[(line['x'], float(line['value'])), …], "
                "with json.loads of each line after the first"
            )

    def _entry(self, content: dict[str, Any]) -> JournalEntry:
        numbers: list[Any] = [
            axis.legal(number) for axis, number in zip(self.codec.axes, content["numbers"], strict=True)
        ]
        constraints = np.array([float(number) for number in content["constraints"]])
        return JournalEntry(
            np.array([float(n) for n in numbers]), float(content["value"]), constraints, int(content["asked"])
        )


def _line(content: dict[str, Any]) -> bytes:
    return json.dumps(content).encode() + b"\n"


def _in_the_order_of(names: list[Any], codec: Codec) -> Codec:
    """Return the codec with its variables in the order of `names`, or unchanged if those are not its names."""
    own = list(map(str, codec.names or ()))
    if own == names or sorted(own) != sorted(map(str, names)) or len(set(own)) < len(own):
        return codec
    return codec.reordered([own.index(str(name)) for name in names])


def _described(codec: Codec) -> list[dict[str, Any]]:
    """Return the description of the space that the header stores."""
    described = []
    for j, (variable, axis) in enumerate(zip(codec.variables, codec.axes, strict=True)):
        entry: dict[str, Any] = {
            "name": j if codec.names is None else str(codec.names[j]),
            "kind": axis.kind.name.lower(),
        }
        if isinstance(variable, Choice):
            entry["values"] = _stable_description(variable.values)
        else:
            entry |= {
                "low": _json_number(axis.number(axis.low)),
                "high": _json_number(axis.number(axis.high)),
            }
            entry |= {"log": bool(axis.log), "step": axis.stride / axis.divisor if axis.kind else None}
        described.append(entry)
    return described


def _stable_description(choice: Any) -> Any:
    """Return JSON data that tells a choice from others, and is the same in every process."""
    if isinstance(choice, functools.partial):
        return _stable_description([choice.func, *choice.args, choice.keywords])
    if isinstance(choice, Mapping):
        return {str(jsonable(key)): _stable_description(value) for key, value in choice.items()}
    if isinstance(choice, Set):
        return sorted(map(_stable_description, choice), key=str)
    return list(map(_stable_description, choice)) if isinstance(choice, list | tuple) else jsonable(choice)


def _json_number(number: float) -> float | str:
    """Return NaN and the infinities as text, since JSON lacks them. `float` reads them back."""
    return number if math.isfinite(number) else str(number)
