"""The settings of one optimizer in one grid of a sweep: its sampled points, crossed with its listed values."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pyarrow as pa

from optimizer.engine.protocol import Method
from optimizer.options import ComputedDefault, Options
from optimizer.spaces.space import Space
from orchestrator.plan.cells import Key
from orchestrator.plan.column import decode, encode
from orchestrator.plan.sampling import Values


class OptionDesign:
    """A row for each setting. Each distinct value is checked once, however many rows have it."""

    def __init__(
        self, method: Method, listed: dict[str, Values], drawn: dict[str, Values], samples: range
    ) -> None:
        self.drawn = list(drawn)
        self.first_resolved: Options = {}
        self.first_written: Options = {}
        self._columns: dict[Key, pa.Array] = {}
        shape = (len(samples), *(len(values.resolved) for values in listed.values()))
        point, *positions = np.unravel_index(np.arange(math.prod(shape)), shape)
        self.sample = point + samples.start

        checks = {option.name: option.check for option in method.options}
        rows_of = dict(zip(listed, positions, strict=True)) | dict.fromkeys(drawn, point)
        for name, values in (listed | drawn).items():
            resolved = values.resolved
            if check := checks.get(name):
                resolved = [check(name, value) for value in resolved]
            written = [text or value for text, value in zip(values.scaled, resolved, strict=True)]
            self.first_resolved[name] = resolved[0]
            self.first_written[name] = written[0]
            if len(resolved) > 1:
                texts = encode(resolved).take(rows_of[name])
                self._columns["options", name] = texts
                self._columns["written", name] = (
                    encode(written).take(rows_of[name]) if any(values.scaled) else texts
                )

    def overrides(self, method: Method, space: Space, first: Options) -> dict[Key, pa.Array]:
        """Return the columns in which rows differ from the first, whose options on this space are `first`.

        They include any default that depends on an option that varies, as cmawm's α does on its population.
        """
        columns = dict(self._columns)
        for option in method.options:
            if option.name in self.first_resolved or not isinstance(
                formula := option.default, ComputedDefault
            ):
                continue
            recorder: Any = _ReadRecorder(first)
            formula.compute(space, recorder)
            if any(("options", name) in columns for name in recorder.read):
                varying = {
                    name: decode(texts) for (field, name), texts in columns.items() if field == "options"
                }
                rows = (
                    first | dict(zip(varying, row, strict=True))
                    for row in zip(*varying.values(), strict=True)
                )
                values = [option.check(option.name, formula.compute(space, row)) for row in rows]
                columns["options", option.name] = encode(values)
        return columns


class _ReadRecorder(Mapping[str, Any]):
    """Options that remember which of them were read."""

    def __init__(self, options: Options) -> None:
        self._options = options
        self.read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        self.read.add(name)
        return self._options[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._options)

    def __len__(self) -> int:
        return len(self._options)
