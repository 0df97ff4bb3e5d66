"""A column of a sweep's table, such as one option's value in every cell.

Values are held as JSON text in Arrow arrays. That is compact, keeps 1, 1.0, true and "1" apart, and
is the very text that a cell's id is a hash of.
"""

import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from optimizer import scaled
from optimizer.arrays import Floats, Integers
from orchestrator.grouping import factorize

TEXT = pa.large_string()

# The planner gives a number that scales with N one spelling, which is `Scaled.text`.
_DECIMAL = r"\d+(?:\.\d+)?(?:e[+-]?\d+)?"
_NUMBER = rf'^"?(?P<factor>-?{_DECIMAL})(?P<unit>(?:[*/]N(?:\^{_DECIMAL})?)?)"?$'


def show(value: Any, digits: int = 4) -> str:
    """Format an option's value briefly."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int):
        return str(value)
    number = scaled.parse(value)
    return number.text(digits) if number else str(value)


def encode(scalars: Sequence[Any]) -> pa.Array:
    """Return each value as JSON text."""
    # JSON escapes the line breaks within a text, so one call can encode a million values.
    lines = json.dumps(scalars, separators=("\n", ":"))[1:-1]
    return pa.array(lines.split("\n") if lines else [], TEXT)


def decode(texts: pa.Array) -> list[Any]:
    """Parse JSON texts, as the inverse of `encode`. A null becomes None."""
    return json.loads(f"[{','.join(text or 'null' for text in texts.to_pylist())}]")


def as_numbers(texts: pa.Array) -> Floats:
    """Decode the texts that are plain numbers. The others become NaN."""
    is_number = pc.or_(pc.starts_with(texts, "-"), pc.ascii_is_decimal(pc.utf8_slice_codeunits(texts, 0, 1)))
    return pc.if_else(is_number, texts, None).cast(pa.float64()).to_numpy(zero_copy_only=False)


class Numbers(NamedTuple):
    """Values of the form factor · N^power. Both are NaN for a value that is not a number."""

    factors: Floats
    powers: Floats


@dataclass(frozen=True, eq=False)
class Column:
    """Dictionary-encoded values: row i has the value `levels[codes[i]]`, or none if its code is -1."""

    codes: Integers
    levels: pa.Array  # distinct texts

    @classmethod
    def of(cls, texts: pa.Array) -> "Column":
        encoded = texts.dictionary_encode()
        return cls(encoded.indices.fill_null(-1).to_numpy(), encoded.dictionary)

    def take(self, rows: Any) -> "Column":
        return Column(self.codes[rows], self.levels)

    def values(self) -> list[Any]:
        """Return the decoded levels followed by None, so that any code, even -1, is a valid index."""
        return [*decode(self.levels), None]

    def texts(self) -> pa.Array:
        return self.levels.take(pa.array(self.codes, mask=self.codes < 0))

    @property
    def varies(self) -> bool:
        return bool(np.any(self.codes != self.codes[:1]))

    @cached_property
    def numbers(self) -> Numbers:
        """The levels as numbers."""
        factors, units = pc.extract_regex(self.levels, _NUMBER).flatten()
        unit = Column.of(units)
        parsed = [scaled.parse(f"1{text}") for text in unit.levels.to_pylist()]
        powers = np.array([*(number.power if number else np.nan for number in parsed), np.nan])
        return Numbers(factors.cast(pa.float64()).to_numpy(zero_copy_only=False), powers[unit.codes])

    def shown_codes(self, digits: int) -> Integers:
        """Return codes that are equal for the rows whose values `show` formats alike."""
        factors, powers = self.numbers
        is_whole = pc.match_substring_regex(self.levels, r"^-?\d+$").to_numpy(zero_copy_only=False)
        rounded = np.array([float(f"{factor:.{digits}g}") for factor in factors.tolist()])
        # Each word is a value of its own.
        words = np.where(np.isnan(factors), np.arange(len(factors)), -1)
        numbers = (
            np.unique(own, return_inverse=True)[1] for own in (np.where(is_whole, factors, rounded), powers)
        )
        return np.append(factorize(words, *numbers), -1)[self.codes]
