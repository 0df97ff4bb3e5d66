"""A sweep as pandas tables and Matplotlib figures, for notebooks."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from optimizer.errors import InputError
from orchestrator.analysis.rows import Row, cell_rows, trial_rows
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.records import Records

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Results:
    """Made by `orchestrator.load`. Tables have the fields of `results`, `options.NAME` and `params.NAME`."""

    def __init__(self, out: Path, name: str | None) -> None:
        self._folder = Folder(out)
        self._sweep = self._folder.sweep(name)
        self.name = self._sweep.name

    @cached_property
    def cells(self) -> pd.DataFrame:
        return _frame(cell_rows(self._folder, self._sweep))

    @cached_property
    def trials(self) -> pd.DataFrame:
        return _frame(trial_rows(self._folder, self._sweep))

    def trace(self, trial_id: str) -> pd.DataFrame:
        """The fullest trace that is stored."""
        record, trial = Records(self._folder).find_trial(trial_id)
        cell = record.cell
        for dataset in (Dataset.FULL_TRACES, Dataset.TRACES):
            if (
                table := self._folder.trace_table(replace(cell, trials=trial + 1), trial, dataset)
            ) is not None:
                return table.to_pandas()
        raise InputError(f"no trace of {trial_id} is stored; `marginlab replay` makes one")

    def figures(
        self, baseline: str | None = None, only: Mapping[str, Any] | None = None
    ) -> "dict[str, Figure]":
        """Those of `marginlab report`, by the names of their files. `only` is like `{"dim": [10, 20]}`."""
        import matplotlib as mpl

        from orchestrator.report.sweep_page import sweep_page

        with mpl.rc_context():  # the caller's own figures keep their style
            page = sweep_page(self._folder, self._sweep, baseline, only)
        return {picture.name: picture.figure for picture in page.pictures}

    def __repr__(self) -> str:
        return f"<Results of {self.name!r}: .cells, .trials, .trace(trial_id), .figures()>"


def _frame(rows: Iterable[Row]) -> pd.DataFrame:
    return pd.DataFrame(
        row | {f"{key}.{name}": value for key in ("options", "params") for name, value in row[key].items()}
        for row in rows
    )
