"""Making one experiment show what the store holds.

Every step can be repeated. A run is found by its key and never created blindly, and its state tag
is written only after its content, so work that was cut short is simply done again.
"""

import contextlib
import itertools
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.analysis.curves import cell_curves
from orchestrator.analysis.results import CellResults, read_results
from orchestrator.analysis.summary import summarize
from orchestrator.plan.labels import cell_labels
from orchestrator.plan.sweep import Cell, Sweep, digest
from orchestrator.report.palette import COLOURS
from orchestrator.store.folder import Dataset, Folder
from orchestrator.tracking import content, ledger, selection
from orchestrator.tracking.client import KEY, KIND, PARENT, Client, Run

_STATE = "marginlab.state"
_DEFINITION = "marginlab.definition"
_CHILDREN = "marginlab.trial_runs"
_CURRENT = "marginlab.current"  # false once the sweep no longer has that cell
_LONGEST_TAG = 5000


class Mirror:
    def __init__(self, client: Client, folder: Folder, sweep: Sweep) -> None:
        self.client, self.folder, self.sweep = client, folder, sweep
        self.experiment = client.experiment(sweep.name)
        self._labels = cell_labels(sweep.cells)
        self._colours = dict(zip(self._labels, itertools.cycle(COLOURS), strict=False))
        self._definition = content.definition_files(sweep)
        self._definition_digest = digest(self._definition)
        self._states: dict[str, str] = {}
        self._runs = self._index()
        self._children = Counter(run.tags.get(PARENT) for run in self._runs.values())
        self._live_steps: dict[str, int] = {}

        text = self._definition["sweep.toml"]
        note = (
            text
            if len(text) <= _LONGEST_TAG
            else "too long for a tag; see a cell's artifact sweep/sweep.toml"
        )
        client.tag_experiment(self.experiment, {"marginlab.version": sweep.version, "marginlab.sweep": note})
        for key, run in self._runs.items():
            if run.tags[KIND] == "cell" and key not in self._labels and run.tags.get(_CURRENT) != "false":
                client.update(run, run.status, f"(earlier) {run.name}", {_CURRENT: "false"})

    def _index(self) -> dict[str, Run]:
        """Restore the sweep's deleted runs, and drop the twin that a request lost in transit may leave."""
        runs: dict[str, Run] = {}
        for run in sorted(
            self.client.runs(self.experiment), key=lambda run: (run.deleted, _STATE not in run.tags)
        ):
            key = run.tags[KEY]
            if key in runs:
                if not run.deleted:
                    self.client.delete(run)
            elif not run.deleted:
                runs[key] = run
            elif key.partition("-")[0] in self._labels:
                self.client.restore(run)
                runs[key] = run
        return runs

    def sync(self, cell: Cell, running: bool = False) -> None:
        """While the cell is `running`, leave out what would have to be replaced: its curves and files."""
        state = ledger.cell_state(self.folder, self.sweep, cell)
        run = self._runs.get(cell.id)
        done, failed = self.folder.count(Dataset.TRIALS, cell), len(self.folder.failures(cell))
        if run is None and not (done or failed or running):
            return
        run = run or self._create(cell.id, "cell", self._labels[cell.id], {})
        self.client.log_params(run, content.params(cell))
        tags = {_CURRENT: "true", "mlflow.runColor": self._colours[cell.id], **content.written_tags(cell)}

        whole = self._children[run.id] >= int(run.tags.get(_CHILDREN, 0))
        if running or run.tags.get(_STATE) != state or not whole:
            self.client.update(run, "RUNNING")
            results = read_results(self.folder, cell)
            self._log_results(run, results, running)
            for trial in selection.chosen_trials(self.sweep, results):
                self._sync_trial(run, results, trial)
            tags |= {_STATE: "" if running else state, _CHILDREN: str(self._children[run.id])}
        if running:
            self._sync_live_trials(run, cell)
        elif run.tags.get(_DEFINITION) != self._definition_digest:
            self._log_definition(run)
            tags |= {_DEFINITION: self._definition_digest}

        status = "RUNNING" if running else _status_at_rest(cell, done, failed)
        self.client.update(run, status, self._labels[cell.id], tags)
        self._states[cell.id] = state

    def close_running(self) -> None:
        for run in self._runs.values():
            if run.status == "RUNNING" and run.tags[KIND] != "summary":
                self.client.update(run, "KILLED")

    def note_progress(self) -> None:
        known = {
            key: run.tags[_STATE]
            for key, run in self._runs.items()
            if key in self._labels and run.tags.get(_STATE)
        }
        ledger.note(self.folder, self.sweep, self.client.address.to_store, known | self._states)

    def _log_results(self, run: Run, results: CellResults, running: bool) -> None:
        cell = results.cell
        points = [(name, value, 0) for name, value in summarize(results).items() if value is not None]
        if not running and not results.missing and (curves := cell_curves(self.folder, results)):
            points += content.cell_series(cell, curves)
        self.client.log_metrics(run, points, revised=True)
        if not running:
            with self._artifacts(run) as into:
                content.write_results(self.folder, cell, into)

    def _log_definition(self, run: Run) -> None:
        with self._artifacts(run) as into:
            for path, text in self._definition.items():
                (into / "sweep" / path).parent.mkdir(parents=True, exist_ok=True)
                (into / "sweep" / path).write_text(text, encoding="utf-8")

    def _sync_trial(self, parent: Run, results: CellResults, trial: int) -> None:
        cell, error = results.cell, results.failures.get(trial)
        run = self._trial_run(parent, cell, trial)
        traced = [bool(self.folder.part_with(s, cell, trial)) for s in (Dataset.TRACES, Dataset.FULL_TRACES)]
        state = digest([error, traced])
        tags = {_STATE: state}
        if error is not None or "marginlab.error" in run.tags:
            tags["marginlab.error"] = (error or "")[:_LONGEST_TAG]
        if run.tags.get(_STATE) != state and error is None:
            self.client.log_metrics(run, [(name, value, 0) for name, value in results.scalars(trial).items()])
            with self._artifacts(run) as into:
                if trace := content.write_trace(self.folder, cell, trial, into):
                    self.client.log_metrics(run, content.trial_series(cell, trace))
                    if selection.gets_picture(self.sweep, results, trial):
                        from orchestrator.report.trace_figure import trial_figure

                        trial_figure(cell, trial, trace).savefig(into / "trace.png", dpi=100)
        self.client.update(
            run, "FINISHED" if error is None else "FAILED", self._trial_name(cell, trial), tags
        )

    def _sync_live_trials(self, parent: Run, cell: Cell) -> None:
        for trial, trace in content.live_traces(self.folder, cell):
            run = self._trial_run(parent, cell, trial)
            if run.status != "FINISHED":
                self.client.update(run, "RUNNING")
                points = [
                    p
                    for p in content.trial_series(cell, trace, False)
                    if p[2] > self._live_steps.get(run.id, 0)
                ]
                self.client.log_metrics(run, points)
                self._live_steps[run.id] = max(
                    [self._live_steps.get(run.id, 0), *(step for *_, step in points)]
                )

    def _trial_run(self, parent: Run, cell: Cell, trial: int) -> Run:
        key = cell.trial_id(trial)
        run = self._runs.get(key) or self._create(
            key, "trial", self._trial_name(cell, trial), {PARENT: parent.id}
        )
        if run.tags[PARENT] != parent.id:
            self.client.update(run, run.status, tags={PARENT: parent.id})
            self._children[parent.id] += 1
        identity = {"trial": str(trial), "trial_id": key, "seed": str(cell.trial_seed(trial))}
        self.client.log_params(run, content.params(cell) | identity)
        return run

    def _trial_name(self, cell: Cell, trial: int) -> str:
        return f"trial {trial} of {self._labels[cell.id]}"

    def _create(self, key: str, kind: str, name: str, tags: dict[str, str]) -> Run:
        tags = {KEY: key, KIND: kind, "marginlab.version": self.sweep.version, **tags}
        self._runs[key] = self.client.create_run(self.experiment, name, tags)
        self._children[tags.get(PARENT)] += 1
        return self._runs[key]

    @contextlib.contextmanager
    def _artifacts(self, run: Run) -> Iterator[Path]:
        """A folder whose files become the run's. It lies beside the store, so that they can be links."""
        self.folder.staging.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.folder.staging) as staged:
            yield Path(staged)
            self.client.log_folder(run, Path(staged))


def _status_at_rest(cell: Cell, done: int, failed: int) -> str:
    if done == cell.trials:
        return "FINISHED"
    return "FAILED" if done + failed >= cell.trials else "KILLED"


def close_abandoned(client: Client, folder: Folder) -> None:
    """Mark the runs that a killed command left running. The caller holds the folder's lock."""
    for sweep in folder.sweeps():
        with contextlib.suppress(InputError):  # a deleted experiment is no concern of other sweeps
            experiment = client.find_experiment(sweep.name)
            for run in list(client.runs(experiment, "attributes.status = 'RUNNING'")) if experiment else ():
                if not run.deleted:
                    client.update(run, "KILLED")
