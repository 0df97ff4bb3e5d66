"""Making one experiment show what the store holds.

Every step can be repeated. A run is found by its key and never created blindly, and its state tag
is written only after its content, so work that was cut short is simply done again. Different cells
may be synced from different threads.
"""

import contextlib
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.analysis.curves import cell_curves
from orchestrator.analysis.kinds import with_kinds
from orchestrator.analysis.results import CellResults, read_results
from orchestrator.analysis.summary import summarize
from orchestrator.plan.labels import cell_labels, variant_labels
from orchestrator.plan.sweep import Cell, Sweep, digest
from orchestrator.report.palette import looks_of
from orchestrator.store.folder import Dataset, Folder
from orchestrator.tracking import artifacts, content, ledger, selection, trial_runs, views
from orchestrator.tracking.ownership import OWNER, Owner
from orchestrator.tracking.runs import KEY, KIND, PARENT, Client, Metrics, Refusal, Run

_STATE = "marginlab.state"
_DEFINITION = "marginlab.definition"
_LACKS = "marginlab.lacks"  # files that MLflow would not take
_CURRENT = "marginlab.current"  # false once the sweep no longer has that cell
_LENGTH = "marginlab.length"  # of a cell's curves
_CONSTRAINED = "marginlab.constrained"
_COLOUR = "mlflow.runColor"
_LONGEST_TAG = 5000


class Mirror:
    def __init__(self, client: Client, folder: Folder, sweep: Sweep, thorough: bool = False) -> None:
        """If it is `thorough`, it also looks at the trials' runs of cells that are marked as up to date."""
        self.client, self.folder, self.sweep, self._thorough = client, folder, sweep, thorough
        self.refused: dict[str, str] = {}  # why, by the name of the file
        self._owner = Owner(folder, sweep, client.address.is_default)
        self._labels = cell_labels(sweep.cells)
        self._definition = artifacts.definition_files(sweep)
        self._definition_digest = digest(self._definition)
        self._states: dict[str, str] = {}
        self._live_steps: dict[str, int] = {}
        self._curves_of: dict[str, int] = {}  # how many trials a running cell's curves are over
        self._runs: dict[str, Run] = {}
        self._listed: set[str] = set()  # the cells whose trials' runs are among those
        self._restored: set[str] = set()

        looks, variants = looks_of(sweep.cells), variant_labels(sweep.cells)
        self._views = views.views_of(sweep, self._owner.mark)
        ordered = [(view, cell) for view in self._views for cell in view.cells]
        self._looks = {
            cell.id: {
                _COLOUR: looks[variants[cell.id]].colour,
                views.GROUP: view.key,
                views.ORDER: f"{position:05d}",
            }
            for position, (view, cell) in enumerate(ordered)
        }
        with client.together():
            experiment = client.experiment(sweep.experiment)
            self.experiment, self._created = experiment.id, experiment.created
            self._tags: dict[str, str | None] = dict(experiment.tags)
            self._index(client.runs(self.experiment, kind="cell"))
            self.describe()
            for key, run in self._runs.items():
                if key not in self._labels and run.tags.get(_CURRENT) != "false":
                    with contextlib.suppress(Refusal):
                        client.change(
                            run, name=f"(earlier) {run.name}", tags={_CURRENT: "false", views.GROUP: "none"}
                        )

    def describe(self) -> None:
        """Bring the experiment's own tags up to date, with its views."""
        text = self._definition["sweep.toml"]
        note = (
            text
            if len(text) <= _LONGEST_TAG
            else "too long for a tag; see a cell's artifact sweep/sweep.toml"
        )
        tags: dict[str, str | None] = {}
        # In an experiment that is shared, these two are the first sweep's.
        if self._tags.get(OWNER) == self._owner.mark or (
            OWNER not in self._tags and ("marginlab.sweep" not in self._tags or self._runs)
        ):
            tags |= {
                OWNER: self._owner.mark,
                "marginlab.version": self.sweep.version,
                "marginlab.sweep": note,
            }
        tags |= dict.fromkeys(
            key for key in self._tags if key.startswith(views.TAG_PREFIX + views.key_prefix(self._owner.mark))
        )
        lengths = {key: int(run.tags[_LENGTH]) for key, run in self._runs.items() if _LENGTH in run.tags}
        constrained = {key for key, run in self._runs.items() if _CONSTRAINED in run.tags}
        tags |= views.view_tags(self._views, lengths, constrained, self._created)
        changed = {key: value for key, value in tags.items() if self._tags.get(key) != value}
        self.client.tag_experiment(self.experiment, changed)
        self._tags |= changed

    def _index(self, listed: Iterable[Run]) -> None:
        """Restore the sweep's deleted runs, and drop the twin that a request lost in transit may leave."""
        for run in sorted(
            filter(self._owner.has, listed), key=lambda run: (run.deleted, _STATE not in run.tags)
        ):
            key = run.tags[KEY]
            if key in self._runs:
                if not run.deleted and run.id != self._runs[key].id:
                    self.client.set_deleted(run, True)
            elif not run.deleted:
                self._runs[key] = run
            elif (cell_id := key.partition("-")[0]) in self._labels:
                self.client.set_deleted(run, False)
                self._runs[key] = run
                self._restored.add(cell_id)

    def sync(self, cell: Cell, running: bool = False) -> None:
        """While the cell is `running`, its files are left out, and the trials that run are followed."""
        state = ledger.cell_state(self.folder, self.sweep, cell)
        done, failed = ledger.trials_in(state), len(self.folder.failures(cell))
        if cell.id not in self._runs and not (done or failed or running):
            return
        with self.client.together():
            if cell.id not in self._runs:
                self._create(cell.id, "cell", self._labels[cell.id], self._looks[cell.id])
                self._listed |= set() if self._thorough else {cell.id}
            run = self._runs[cell.id]
            tags = {
                OWNER: self._owner.mark,
                _CURRENT: "true",
                **self._looks[cell.id],
                **content.written_tags(cell),
            }
            has_news = running or run.tags.get(_STATE) != state or bool(run.tags.get(_LACKS))
            # Its trials' runs have its name and its colour.
            is_renamed = run.name != self._labels[cell.id] or any(
                run.tags.get(key) != tags[key] for key in tags if key != views.ORDER
            )
            metrics: Metrics = {}
            with self._artifacts(run, tags) as into:
                if has_news or is_renamed or self._thorough or cell.id in self._restored:
                    results = read_results(self.folder, with_kinds(self.folder, cell))
                    lacks = self._sync_trials(run, results, running)
                    metrics = (
                        content.single_points(content.swept_numbers(cell)) if has_news or is_renamed else {}
                    )
                    metrics = {**metrics, **self._results(results, running)} if has_news else metrics
                    if has_news and not running:
                        artifacts.write_results(self.folder, results.cell, into, self.client.keeps_files_here)
                    if not running and (steps := metrics.get("f_median", ([], []))[0]):
                        tags[_LENGTH] = str(steps[-1])
                    if "feasible" in metrics:
                        tags[_CONSTRAINED] = "true"
                    tags |= {_STATE: "" if running else state} | (
                        {_LACKS: "its trials' files"} if lacks else {}
                    )
                if not running and (
                    run.tags.get(_DEFINITION) != self._definition_digest or run.tags.get(_LACKS)
                ):
                    for path, text in self._definition.items():
                        (into / "sweep" / path).parent.mkdir(parents=True, exist_ok=True)
                        (into / "sweep" / path).write_text(text, encoding="utf-8")
                    tags |= {_DEFINITION: self._definition_digest}
            status = "RUNNING" if running else _status_at_rest(cell, done, failed)
            name, params = self._labels[cell.id], content.params(cell)
            self.client.change(
                run, params=params, metrics=metrics, revised=True, tags=tags, name=name, status=status
            )
        self._states[cell.id] = state

    def close(self) -> None:
        self.describe()
        for run in self._runs.values():
            if run.status == "RUNNING":
                with contextlib.suppress(Refusal):
                    self.client.change(run, status="KILLED")

    def note_progress(self) -> None:
        known = {
            key: run.tags[_STATE]
            for key, run in list(self._runs.items())
            if key in self._labels and run.tags.get(_STATE)
        }
        ledger.note(self.folder, self.sweep, self.client.address.to_store, known | self._states)

    def _results(self, results: CellResults, running: bool) -> Metrics:
        cell, metrics = results.cell, content.single_points(summarize(results))
        # Where earlier points stay under the new ones, there should be few of them.
        enough = self._curves_of.get(cell.id, 0) * (1 if self.client.can_forget else 4)
        if (not running or len(results) > enough) and (curves := cell_curves(self.folder, results)):
            self._curves_of[cell.id] = len(results)
            return {**metrics, **content.cell_series(cell, curves)}
        return metrics

    def _sync_trials(self, parent: Run, results: CellResults, running: bool) -> bool:
        """Returns whether one of them lacks a file."""
        cell = results.cell
        if cell.id not in self._listed:
            self._index(self.client.runs(self.experiment, key_prefix=f"{cell.id}-"))
            self._listed.add(cell.id)
        chosen = selection.chosen_trials(self.sweep, results)
        for trial in chosen:
            self._sync_trial(parent, results, trial)
        if running:
            self._sync_live_trials(parent, cell)
        return any(self._runs[cell.trial_id(trial)].tags.get(_LACKS) for trial in chosen)

    def _sync_trial(self, parent: Run, results: CellResults, trial: int) -> None:
        cell, error = results.cell, results.failures.get(trial)
        run = self._trial_run(parent, cell, trial)
        traced = [bool(self.folder.part_with(s, cell, trial)) for s in (Dataset.TRACES, Dataset.FULL_TRACES)]
        tags = {_STATE: digest([error, traced, ledger.CONTENT_VERSION])}
        if error is not None or "marginlab.error" in run.tags:
            tags["marginlab.error"] = (error or "")[:_LONGEST_TAG]
        metrics: Metrics = {}
        if (run.tags.get(_STATE) != tags[_STATE] or run.tags.get(_LACKS)) and error is None:
            with self._artifacts(run, tags) as into:
                series = trial_runs.write_trace(
                    self.folder, cell, trial, into, selection.gets_picture(self.sweep, results, trial)
                )
            metrics = {**content.single_points(results.scalars(trial)), **series}
        self._change_trial(run, parent, cell, trial, metrics, tags, "FINISHED" if error is None else "FAILED")

    def _sync_live_trials(self, parent: Run, cell: Cell) -> None:
        for trial, trace in trial_runs.live_traces(self.folder, cell):
            run = self._trial_run(parent, cell, trial)
            if run.status != "FINISHED":
                metrics = content.live_series(cell, trace, self._live_steps.get(run.id, 0))
                self._change_trial(run, parent, cell, trial, metrics, {}, "RUNNING")
                self._live_steps[run.id] = int(trace.evaluations[-1]) - 1

    def _trial_run(self, parent: Run, cell: Cell, trial: int) -> Run:
        key = cell.trial_id(trial)
        return self._runs.get(key) or self._create(
            key, "trial", self._trial_name(cell, trial), {PARENT: parent.id}
        )

    def _change_trial(
        self,
        run: Run,
        parent: Run,
        cell: Cell,
        trial: int,
        metrics: Metrics,
        tags: dict[str, str],
        status: str,
    ) -> None:
        identity = {
            "trial": str(trial),
            "trial_id": cell.trial_id(trial),
            "seed": str(cell.trial_seed(trial)),
        }
        self.client.change(
            run,
            params=content.params(cell) | identity,
            metrics=metrics,
            tags={OWNER: self._owner.mark, PARENT: parent.id, _COLOUR: self._looks[cell.id][_COLOUR]} | tags,
            name=self._trial_name(cell, trial),
            status=status,
        )

    def _trial_name(self, cell: Cell, trial: int) -> str:
        return f"{self._labels[cell.id]}, trial {trial}"

    def _create(self, key: str, kind: str, name: str, tags: dict[str, str]) -> Run:
        tags = {
            OWNER: self._owner.mark,
            KEY: key,
            KIND: kind,
            "marginlab.version": self.sweep.version,
            **tags,
        }
        self._runs[key] = self.client.create_run(self.experiment, name, tags)
        return self._runs[key]

    @contextlib.contextmanager
    def _artifacts(self, run: Run, tags: dict[str, str]) -> Iterator[Path]:
        """A folder whose files become the run's. It lies beside the store, so that they can be links.

        Files that are refused are named in `tags`, for the next command to try again.
        """
        self.folder.staging.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder.staging) as staged:
            yield Path(staged)
            refused = self.client.log_folder(run, Path(staged)) if any(Path(staged).iterdir()) else {}
        self.refused |= refused
        if refused or (_LACKS in run.tags and _LACKS not in tags):
            tags[_LACKS] = ", ".join(refused)[:_LONGEST_TAG]


def _status_at_rest(cell: Cell, done: int, failed: int) -> str:
    if done == cell.trials:
        return "FINISHED"
    return "FAILED" if done + failed >= cell.trials else "KILLED"


def close_abandoned(client: Client, folder: Folder) -> None:
    """Mark the runs that a killed command left running. The caller holds the folder's lock."""
    for sweep in folder.sweeps():
        with contextlib.suppress(InputError, Refusal):  # that experiment is no concern of other sweeps
            experiment = client.find_experiment(sweep.experiment)
            running = list(client.runs(experiment.id, status="RUNNING")) if experiment else []
            for run in filter(Owner(folder, sweep, client.address.is_default).has, running):
                if not run.deleted and run.tags[KIND] != "summary":
                    client.change(run, status="KILLED")
