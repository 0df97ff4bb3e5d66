"""Specifies what the MLflow runs of a cell and of its trials should hold. The `reconciler` sends that."""

import functools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from orchestrator.analysis.curves import Curves
from orchestrator.analysis.results import CellResults
from orchestrator.plan.cell import Cell, digest
from orchestrator.plan.sweep import Sweep
from orchestrator.store import tables
from orchestrator.store.folder import Dataset
from orchestrator.store.reader import Store
from orchestrator.tracking import artifacts, content, selection
from orchestrator.tracking.reconciler import STATE, Files, RunSpec
from orchestrator.tracking.runs import COLOUR, LONGEST_TAG, Metrics
from orchestrator.tracking.selection import Detail
from orchestrator.tracking.sync_state import CONTENT_VERSION, CellState

DETAIL = "marginlab.detail"  # runs from before there was this tag have full detail
ERROR = "marginlab.error"

_DEFINITION = "marginlab.definition"


@dataclass(frozen=True)
class CellView:
    """A cell as MLflow is to show it."""

    cell: Cell
    name: str
    tags: dict[str, str]
    written: dict[str, str]  # the tags with its settings, on which the names of some metrics depend
    state: CellState
    detail: Detail
    is_running: bool

    @property
    def versions(self) -> dict[str, str]:
        """The tags of a run that has all of the cell's results."""
        return {
            STATE: "" if self.is_running else self.state.version,
            **self.written,
            DETAIL: self.detail.name.lower(),
        }


class CellRuns:
    """Specifies the runs of one sweep's cells."""

    def __init__(self, store: Store, sweep: Sweep, is_thinned: bool, may_link: bool) -> None:
        self._store = store
        self._sweep = sweep
        self._is_thinned = is_thinned
        self._may_link = may_link
        self._logarithmic = content.logarithmic_settings(sweep)
        self._definition = artifacts.definition_files(sweep)
        self._definition_files = Files(_DEFINITION, digest(self._definition), self._write_definition)
        self._live_steps: dict[str, int] = {}  # the last that was sent, by the id of a running trial

    def cell(self, view: CellView, metrics: Callable[[], Metrics] | None) -> RunSpec:
        """Specify a cell's run. A running cell has no files yet, and without `metrics` the run keeps those
        that it has.
        """
        write_results = functools.partial(
            artifacts.write_results, self._store, view.cell, may_link=self._may_link
        )
        return RunSpec(
            view.cell.id,
            "cell",
            view.name,
            "RUNNING" if view.is_running else view.state.status,
            functools.partial(content.params, view.cell),
            view.tags | view.written,
            metrics=metrics,
            versions=view.versions,
            data_version=view.state.data_version,
            files=()
            if view.is_running
            else (Files(STATE, view.state.version, write_results), self._definition_files),
            served_from_store=self._is_thinned,
        )

    def metrics(self, cell: Cell, summary: Mapping[str, float | None], curves: Curves | None) -> Metrics:
        numbers = content.single_points({**content.swept_numbers(cell, self._logarithmic), **summary})
        return {**numbers, **content.cell_series(cell, curves)} if curves else numbers

    def trials(
        self, view: CellView, results: CellResults, has_failed: Callable[[str], bool]
    ) -> Iterator[RunSpec]:
        """Specify the runs of a cell's chosen trials. `has_failed` tells whether a trial's run shows an
        earlier error.
        """
        cell = results.cell
        for trial in selection.chosen_trials(self._sweep, results):
            error = results.failures.get(trial)
            traced = [
                self._store.has(dataset, cell.id, trial) for dataset in (Dataset.TRACES, Dataset.FULL_TRACES)
            ]
            state = digest([error, traced, CONTENT_VERSION])
            tags = (
                {ERROR: (error or "")[:LONGEST_TAG]}
                if error is not None or has_failed(cell.trial_id(trial))
                else {}
            )
            if error is not None:
                yield self._trial(view, trial, status="FAILED", tags=tags | {STATE: state})
                continue
            with_picture = selection.gets_picture(self._sweep, results, trial)
            write = functools.partial(
                artifacts.write_trace, self._store, cell, trial, with_picture=with_picture
            )
            yield self._trial(
                view,
                trial,
                tags=tags,
                metrics=functools.partial(self._trial_metrics, results, trial),
                versions={STATE: state},
                files=(Files(STATE, state, write),),
            )

    def live_trials(self, view: CellView) -> Iterator[RunSpec]:
        """Specify the runs of a cell's running trials, with the points that they have added since the last call."""
        for trial, table in self._store.live_traces(view.cell.id):
            if not self._store.has(Dataset.TRACES, view.cell.id, trial):
                trace = tables.as_trace(table)
                id = view.cell.trial_id(trial)
                new = content.live_series(view.cell, trace, self._live_steps.get(id, 0))
                yield self._trial(
                    view, trial, status="RUNNING", tags={}, metrics=functools.partial(dict, new)
                )
                self._live_steps[id] = int(trace.evaluations[-1]) - 1

    def _trial(self, view: CellView, trial: int, tags: dict[str, str], **rest: Any) -> RunSpec:
        cell = view.cell
        identity = {
            "trial": str(trial),
            "trial_id": cell.trial_id(trial),
            "seed": str(cell.trial_seed(trial)),
        }
        return RunSpec(
            cell.trial_id(trial),
            "trial",
            f"{view.name}, trial {trial}",
            params=lambda: content.params(cell) | identity,
            tags={COLOUR: view.tags[COLOUR], **tags},
            parent=cell.id,
            **rest,
        )

    def _trial_metrics(self, results: CellResults, trial: int) -> Metrics:
        series = content.stored_trial_series(self._store, results.cell, trial)
        return {**content.single_points(results.scalars(trial)), **series}

    def _write_definition(self, into: Path) -> None:
        artifacts.write_definition(self._definition, into)
