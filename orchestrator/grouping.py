"""Group-by operations on NumPy arrays, for tables with millions of rows.

A *code* is a small integer that stands for a value, as in `pandas.factorize`. An array of *offsets*
delimits consecutive groups, as in a CSR matrix: group g is `offsets[g] : offsets[g + 1]`.
"""

from collections.abc import Hashable, Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from optimizer.arrays import Floats, Integers

_QUARTILES = np.array([0.25, 0.5, 0.75])


def codes_of(values: Iterable[Hashable]) -> Integers:
    """Number Python values in the order in which they first appear."""
    known: dict[Hashable, int] = {}
    return np.array([known.setdefault(value, len(known)) for value in values], np.int64)


def factorize(*columns: NDArray[Any]) -> Integers:
    """Number the distinct combinations of these codes in the order in which they first appear.

    A code may be -1.
    """
    combined = np.zeros(len(columns[0]), np.int64)
    for codes in columns:
        width = int(codes.max(initial=0)) + 2
        if (int(combined.max(initial=0)) + 1) * width >= 2**63:
            combined = np.unique(combined, return_inverse=True)[1]
        combined = combined * width + codes + 1
    return pa.array(combined).dictionary_encode().indices.to_numpy().astype(np.int64)


def first_rows(codes: NDArray[Any]) -> Integers:
    """Return the first row with each code, in the order of the codes."""
    return np.unique(codes, return_index=True)[1]


def least_in_each(codes: NDArray[Any], values: NDArray[Any]) -> Integers:
    """Return for each code, in their order, the first row with its least value."""
    order = np.lexsort((values, codes))
    return order[first_rows(codes[order])]


def offsets_of(sizes: NDArray[Any]) -> Integers:
    """Return the offsets of consecutive groups with these sizes."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def ranges(starts: NDArray[Any], sizes: NDArray[Any]) -> Integers:
    """Return the concatenation of `range(start, start + size)` for each pair."""
    offsets = offsets_of(sizes)
    return np.repeat(starts - offsets[:-1], sizes) + np.arange(offsets[-1])


def join(keys: NDArray[Any], sorted_keys: NDArray[Any]) -> tuple[Integers, Integers]:
    """Return the positions in both arrays of every pair of equal keys (an inner join), in the order of `keys`."""
    starts = np.searchsorted(sorted_keys, keys)
    counts = np.searchsorted(sorted_keys, keys, "right") - starts
    return np.repeat(np.arange(len(keys)), counts), ranges(starts, counts)


def members(codes: NDArray[Any]) -> list[Integers]:
    """Return the rows with each code that occurs, in the order of the codes."""
    order = np.argsort(codes, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(codes[order])) + 1) if len(codes) else []


def chunks(offsets: Integers, size: int) -> Iterator[slice]:
    """Cut consecutive groups into slices of at most `size` rows. A larger group is a slice by itself."""
    start = 0
    while start < len(offsets) - 1:
        stop = max(int(np.searchsorted(offsets, offsets[start] + size, "right")) - 1, start + 1)
        yield slice(start, stop)
        start = stop


def group_sums(values: NDArray[Any], offsets: Integers) -> Integers:
    """Sum integers or truth values within consecutive groups, which may be empty."""
    sums = np.zeros(len(offsets) - 1, np.int64)
    is_filled = np.diff(offsets) > 0
    sums[is_filled] = np.add.reduceat(values, offsets[:-1][is_filled], dtype=np.int64)
    return sums


def group_quartiles(values: Floats, offsets: Integers) -> Floats:
    """Return the `quartiles` of consecutive groups, with a column for each group."""
    sizes = np.diff(offsets)
    result = np.empty((3, len(sizes)))
    # Groups of one size form a matrix, and there are few different sizes.
    for alike in members(sizes):
        result[:, alike] = quartiles(values[offsets[alike] + np.arange(sizes[alike[0]])[:, np.newaxis]])
    return result


def quartiles(values: Floats) -> Floats:
    """Return the three quartiles along the first axis, ignoring NaN.

    They are interpolated as by `numpy.quantile`, but stay defined beside an infinite value.
    """
    if not len(values):
        return np.full((3, *values.shape[1:]), np.nan)
    ordered = np.sort(values, axis=0).reshape(len(values), -1)
    places = np.multiply.outer(_QUARTILES, np.maximum(np.sum(~np.isnan(ordered), axis=0) - 1, 0))
    columns = np.arange(ordered.shape[1])
    below = ordered[np.floor(places).astype(int), columns]
    above = ordered[np.ceil(places).astype(int), columns]
    share = places % 1
    with np.errstate(invalid="ignore", over="ignore"):
        width = above - below
        between = np.where(share < 0.5, below + width * share, above - width * (1 - share))
    return np.where(np.isnan(between), above, between).reshape(3, *values.shape[1:])
