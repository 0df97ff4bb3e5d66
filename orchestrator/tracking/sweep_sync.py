"""Keeps one sweep's MLflow experiment in step with the store: it decides which runs are due, for the
`reconciler`.
"""

import functools
import itertools
from concurrent import futures
from dataclasses import replace

import numpy as np

from optimizer.arrays import Integers
from orchestrator.analysis.curves import cell_curves
from orchestrator.analysis.kinds import with_kinds
from orchestrator.analysis.results import CellResults, SweepResults, read_results
from orchestrator.analysis.summary import summaries
from orchestrator.grouping import join
from orchestrator.plan.cells import id_numbers, id_texts
from orchestrator.plan.sweep import Sweep
from orchestrator.store.reader import Store
from orchestrator.tracking import artifacts, content, description, selection, sync_state, views
from orchestrator.tracking.cell_runs import DETAIL, ERROR, CellRuns, CellView
from orchestrator.tracking.overview import KINDS, Overview
from orchestrator.tracking.ownership import OWNER, Owner
from orchestrator.tracking.presentation import Presentation
from orchestrator.tracking.reconciler import CURRENT, LACKS, STATE, Reconciler, RunSpec
from orchestrator.tracking.runs import COLOUR, KIND, LONGEST_TAG, Client, Metrics, fitted_name
from orchestrator.tracking.selection import Budget, Detail, Policy
from orchestrator.tracking.sweep_views import SETTINGS, SweepViews

_RETIRED = {CURRENT: "false", views.GROUP: "none"}
# In the default database, several cells share a transaction: so many thinned ones, or others with so many trials.
_THINNED_CELLS_AT_A_TIME = 1024
_TRIALS_AT_A_TIME = 160


class SweepSync:
    def __init__(self, client: Client, store: Store, sweep: Sweep, thorough: bool, in_full: Integers) -> None:
        """Load what MLflow has of a sweep.

        `thorough` also checks the trials' runs of cells that look up to date. The rows `in_full` get full
        detail.
        """
        self._client = client
        self._store = store
        self._sweep = sweep
        self._thorough = thorough
        self._policy = Policy.of(sweep, client.address.is_default)
        is_thinned = self._policy.least != Detail.FULL
        self._specs = CellRuns(store, sweep, is_thinned, client.keeps_files_here)
        is_quick = (
            is_thinned and client.can_delete_points and not selection.has_trial_runs(sweep, Detail.THINNED)
        )
        self.cells_at_a_time = 1
        if is_quick:
            self.cells_at_a_time = _THINNED_CELLS_AT_A_TIME
        elif client.can_delete_points:
            self.cells_at_a_time = max(_TRIALS_AT_A_TIME // int(sweep.cells.trials.max()), 1)
        self._listed: set[str] = set()  # the cells whose trials' runs the reconciler knows
        self._sent: dict[str, str] = {}  # the states of the cells that this object has sent
        self._state: sync_state.SweepState | None = None
        self._by_id = np.argsort(sweep.cells.ids)
        self._sorted_ids = sweep.cells.ids[self._by_id]
        with client.transaction():
            owner = Owner(client, sweep.name, sweep.experiment)
            self.reconciler = Reconciler(client, owner, sweep.experiment, sweep.version)
            self._overview_tag = f"marginlab.overview.{owner.mark}"
            self._restored = set(self.reconciler.load(lambda id: len(self._rows_of([id])) > 0, "cell"))
            self._had_runs = bool(self.reconciler.runs)
            self._details = self._initial_details(in_full)
            self._presentation = Presentation(sweep, np.flatnonzero(self._details), owner.mark)
            current = set(id_texts(sweep.cells.ids[self._presentation.rows]))
            self.reconciler.retire(self.reconciler.runs.keys() - current, _RETIRED)
        known = {view.key for view in views.views_in(self.reconciler.experiment_tags, owner.mark)}
        names = list(self._presentation.groups)[: views.MAX_VIEWS // 2]
        self._has_views = known.issuperset(views.key_of(owner.mark, name) for name in names)

    def sync_overview(self) -> Integers:
        """Send the summary of the whole sweep. Return the rows of the cells that should follow at once."""
        state = sync_state.sweep_state(self._store, self._sweep)
        if self._thorough or self._stored_overview()[0] != state.version:
            self._send_overview(state.version)
        self._state = state
        notable = self._rows_of(self._stored_overview()[1])
        if self._policy.least == Detail.NONE:
            return np.concatenate([notable, self._presentation.rows])
        return notable[: self._policy.featured_cells] if self._policy.least == Detail.THINNED else notable[:0]

    def sync_cells(self, rows: list[int], running: bool) -> None:
        """Bring these cells' runs up to date, with those of their trials."""
        if not self._has_views:
            self._describe(None)
        cells = self._sweep.cells.take(rows)
        states = sync_state.cell_states(self._store, self._sweep, cells)
        cell_views = [
            CellView(
                cell,
                self._presentation.name_of(cell),
                {CURRENT: "true", **self._presentation.tags_of(row)},
                content.written_tags(cell),
                state,
                Detail(self._details[row]),
                running,
            )
            for row, cell, state in zip(rows, cells, states, strict=True)
        ]
        is_due = np.array(list(map(self._is_due, cell_views)), bool)
        due = list(itertools.compress(cell_views, is_due))
        results = read_results(self._store, cells.take(np.flatnonzero(is_due)))
        contents = functools.cache(functools.partial(self._contents, due, results))
        # Where a point cannot be deleted, a provisional one would stay among the final ones.
        gets_content = self._client.can_delete_points or not running
        with self._client.transaction():
            for position, (view, own) in enumerate(zip(due, results, strict=True)):
                content_of_cell = functools.partial(lambda position: contents()[position], position)
                self._sync_cell(view, self._specs.cell(view, content_of_cell if gets_content else None), own)
            for view in itertools.compress(cell_views, ~is_due):
                if view.cell.id in self.reconciler.runs:
                    self.reconciler.apply(self._specs.cell(view, None))
        self._sent |= {view.cell.id: view.state.version for view in cell_views if not running}

    def save_progress(self) -> None:
        """Record in the results folder what MLflow has, for `marginlab status`."""
        current = (run for run in list(self.reconciler.runs.items()) if run[1].tags[KIND] == "cell")
        states = {id: run.tags[STATE] for id, run in current if run.tags.get(STATE)} | self._sent
        sync_state.save(self._store.folder, self._sweep, self._client.address.stored_uri, states, self._state)

    def close(self) -> None:
        self.reconciler.mark_killed()

    def _send_overview(self, version: str) -> None:
        sweep = self._sweep
        reconciler = self.reconciler
        overview = Overview.of(self._store, sweep, Budget.of(self._client.address.is_default))
        notable = selection.notable_cells(sweep.cells, overview.samples)
        self._details = np.maximum(self._details, self._policy.details(notable, len(sweep.cells)))
        if np.count_nonzero(self._details) > len(self._presentation.rows):
            self._presentation = Presentation(sweep, np.flatnonzero(self._details), reconciler.owner.mark)
        specs = overview.specs(sweep, self._presentation, reconciler.owner.mark)
        wanted = {spec.key for spec in specs}
        with self._client.transaction(), futures.ThreadPoolExecutor(self._client.connections) as threads:
            for kind in KINDS:
                reconciler.load(wanted.__contains__, kind)
            list(threads.map(reconciler.apply, specs))
            own = {key for key, run in reconciler.runs.items() if run.tags[KIND] in KINDS}
            reconciler.retire(own - wanted, _RETIRED)
            self._describe(overview)
            # Last, since it marks all that as done.
            reconciler.tag_experiment(
                {self._overview_tag: " ".join([version, *id_texts(sweep.cells.ids[notable])])}
            )

    def _initial_details(self, in_full: Integers) -> Integers:
        """Return the detail that the policy gives each cell, or more where its run has more already."""
        details = self._policy.details(self._rows_of(self._stored_overview()[1]), len(self._sweep.cells))
        details[in_full] = Detail.FULL
        runs = self.reconciler.runs
        for run in runs.values():
            if STATE in run.tags:
                run.tags.setdefault(DETAIL, "full")
        rows = self._rows_of(list(runs))
        details[rows] = np.maximum(details[rows], Detail.THINNED)
        details[self._rows_of([id for id, run in runs.items() if run.tags.get(DETAIL) == "full"])] = (
            Detail.FULL
        )
        return details

    def _stored_overview(self) -> tuple[str, list[str]]:
        """Return the version of the overview that MLflow has, and the ids of the cells that it found notable."""
        version, *ids = (self.reconciler.experiment_tags.get(self._overview_tag) or "").split(" ")
        return version, ids

    def _rows_of(self, ids: list[str]) -> Integers:
        """Return the rows of those of these cells that the sweep has."""
        return self._by_id[join(id_numbers(ids), self._sorted_ids)[1]]

    def _is_due(self, view: CellView) -> bool:
        """Return whether the cell's results have to be read, for its own run or for those of its trials."""
        if (run := self.reconciler.runs.get(view.cell.id)) is None:
            return view.is_running or view.state.has_begun
        return (
            self._thorough
            or view.cell.id in self._restored
            or bool(run.tags.get(LACKS))
            or not self.reconciler.has_metrics(view.cell.id, view.versions)
            # Its trials' runs have its name and its colour.
            or (run.name, run.tags.get(COLOUR)) != (fitted_name(view.name), view.tags[COLOUR])
        )

    def _contents(self, due: list[CellView], results: SweepResults) -> list[Metrics]:
        points = [None if view.detail == Detail.FULL else self._policy.points for view in due]
        curves = cell_curves(self._store, results, points)
        return list(map(self._specs.metrics, (view.cell for view in due), summaries(results), curves))

    def _sync_cell(self, view: CellView, spec: RunSpec, results: CellResults) -> None:
        reconciler = self.reconciler
        id = view.cell.id
        if selection.has_trial_runs(self._sweep, view.detail) or (
            id in reconciler.runs and view.detail == Detail.FULL
        ):
            if id in reconciler.runs and id not in self._listed:
                reconciler.load(lambda _: True, key_prefix=f"{id}-")
            self._listed.add(id)
            # The cell's own tags mark all as done, so its trials come first.
            if id not in reconciler.runs:
                reconciler.apply(self._specs.cell(replace(view, is_running=True), None))
            results = replace(results, cell=with_kinds(self._store, results.cell))
            trials = list(self._specs.trials(view, results, self._shows_error))
            for trial in itertools.chain(trials, self._specs.live_trials(view) if view.is_running else ()):
                reconciler.apply(trial)
            spec = replace(spec, children=[trial.key for trial in trials])
        reconciler.apply(spec)

    def _shows_error(self, key: str) -> bool:
        return key in self.reconciler.runs and ERROR in self.reconciler.runs[key].tags

    def _describe(self, overview: Overview | None) -> None:
        """Bring the experiment's own tags up to date, with its views. While trials run there is no `overview`."""
        self._has_views = True
        reconciler = self.reconciler
        known = reconciler.experiment_tags
        mark = reconciler.owner.mark
        prepared = SweepViews(
            self._store, self._sweep, self._presentation, mark, self._details == Detail.FULL, overview
        ).all()
        tags: dict[str, str | None] = dict.fromkeys(
            key for key in known if key.startswith(views.TAG_PREFIX + views.key_of(mark))
        )
        tags |= views.tags_of(prepared, reconciler.experiment.created, self._client.has_view_menu)
        # In an experiment that is shared, the other tags are the first sweep's.
        if known.get(OWNER) == mark or (
            OWNER not in known and ("marginlab.sweep" not in known or self._had_runs)
        ):
            text = artifacts.definition_files(self._sweep)["sweep.toml"]
            if len(text) > LONGEST_TAG:
                text = "too long for a tag; see a cell's artifact sweep/sweep.toml"
            tags |= {OWNER: mark, "marginlab.version": self._sweep.version, "marginlab.sweep": text}
            why = (
                view.link("", reconciler.experiment.id) for view in prepared if view.name.startswith(SETTINGS)
            )
            found = overview and description.findings(self._sweep, overview, next(why, None))
            tags[description.FINDINGS] = found or None
            tags |= description.description_tags({**known, **tags}, reconciler.experiment.id, mark)
        reconciler.tag_experiment(tags)
