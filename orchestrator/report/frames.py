"""`Results`, which `orchestrator.load` returns: a sweep as pandas tables and Matplotlib figures, for notebooks."""

import math
from collections.abc import Hashable, Iterator, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from optimizer.errors import InputError
from orchestrator.analysis.results import read_results
from orchestrator.analysis.rows import Row, cell_rows, in_lists, trial_rows
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.lookup import find_trial, parse_trial_id
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import load_sweep

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """A sweep's results, as `orchestrator.load` returns them.

    The tables have the fields of `marginlab results`, and `options.NAME`, `params.NAME` and `written.NAME`.
    """

    def __init__(self, out: Path, name: str | None) -> None:
        self._store = Store(Folder(out))
        self._sweep = load_sweep(self._store.folder, name)
        self.name = self._sweep.title

    @cached_property
    def cells(self) -> pd.DataFrame:
        """A table with a row for each cell."""
        self._store.refresh()
        return _frame(cell_rows(read_results(self._store, self._sweep.cells), self._sweep.labels))

    @cached_property
    def trials(self) -> pd.DataFrame:
        """A table with a row for each trial."""
        self._store.refresh()
        return _frame(trial_rows(self._store, self._sweep.cells, self._sweep.labels))

    def trace(self, trial_id: str) -> pd.DataFrame:
        """Read the fullest stored trace of a trial, by its `trial_id` in `trials`."""
        cell_id, trial = parse_trial_id(self._store.folder, trial_id)
        # Indexing is slow beside reading one trace, so it is done again only for a trial that may be new.
        for _ in range(2):
            for dataset in (Dataset.FULL_TRACES, Dataset.TRACES):
                if (table := self._store.trace(cell_id, trial, dataset)) is not None:
                    return table.to_pandas()
            self._store.refresh()
        find_trial(self._store.folder, trial_id)  # raises if there is no such cell
        raise InputError(f"no trace of {trial_id} is stored; `marginlab replay` makes one")

    def figures(
        self, baseline: str | None = None, only: Mapping[str, Any] | None = None
    ) -> "dict[str, Figure]":
        """Draw the figures of `marginlab report`, by their names. `only` is like `{"dim": [10, 20]}`."""
        import matplotlib as mpl

        from orchestrator.report.sweep_page import sweep_page

        self._store.refresh()
        with mpl.rc_context():  # the caller's own figures keep their style
            page = sweep_page(self._store, self._sweep, baseline, only)
        return {picture.name: picture.figure for picture in page.pictures}

    def __repr__(self) -> str:
        return f"<Results of {self.name!r}: .cells, .trials, .trace(trial_id), .figures()>"


def _frame(rows: Iterator[Row]) -> pd.DataFrame:
    """Build a table column by column, so that one of millions of rows is never in memory twice."""
    chunks = [(len(some), _columns(some)) for some in in_lists(rows)]
    columns = {}
    for name in dict.fromkeys(name for _, chunk in chunks for name in chunk):
        pieces = [
            chunk.pop(name) if name in chunk else pd.Series(math.nan, range(size)) for size, chunk in chunks
        ]
        columns[name] = pd.concat(pieces, ignore_index=True)
        if len({piece.dtype for piece in pieces}) > 1:
            columns[name] = pd.Series(columns[name].tolist())  # infers the type from all the values
    return pd.DataFrame(columns, copy=False)


def _columns(rows: list[Row]) -> dict[Hashable, pd.Series]:
    # Copies, since a frame's columns share their memory, and none is freed before the last.
    return {name: column.copy() for name, column in pd.DataFrame(map(_with_settings, rows)).items()}


def _with_settings(row: Row) -> Row:
    return row | {
        f"{key}.{name}": value for key in ("options", "params", "written") for name, value in row[key].items()
    }
