"""Making one sweep's runs in MLflow match their specifications.

Every step can be repeated. A run is found by its key and never created blindly, and a tag that says
which version of some content it has is written only after that content. So work that was cut short is
simply done again. Runs of different cells may be reconciled from different threads.
"""

import contextlib
import tempfile
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from optimizer.errors import InputError
from orchestrator.store.folder import Folder
from orchestrator.store.sweeps import stored_sweeps
from orchestrator.tracking.ownership import OWNER, Owner
from orchestrator.tracking.runs import (
    KEY,
    KIND,
    LONGEST_TAG,
    PARENT,
    Client,
    Metrics,
    PermanentError,
    TrackedRun,
    fitted_name,
)

STATE = "marginlab.state"  # the version of a run's results; empty while they are provisional
CURRENT = "marginlab.current"  # false once the sweep no longer has what the run stands for
LACKS = "marginlab.lacks"  # files that MLflow would not take

_STAMP = "marginlab.stamp"  # the version of the data behind its metrics, and their timestamp


class Files(NamedTuple):
    """Artifacts that are uploaded unless the run's `tag` has this `version`."""

    tag: str
    version: str
    write: Callable[[Path], None]


@dataclass(frozen=True)
class RunSpec:
    """What one run should hold. Its metrics and files are made only if the run lacks them."""

    key: str
    kind: str
    name: str
    status: str = "FINISHED"
    params: Callable[[], dict[str, str]] = dict
    tags: dict[str, str] = field(default_factory=dict)
    parent: str | None = None  # a key
    metrics: Callable[[], Metrics] | None = None
    versions: dict[str, str] = field(default_factory=dict)  # tags that tell whether the run has those metrics
    data_version: str | None = None  # if metrics can change: a new version replaces the earlier points
    files: tuple[Files, ...] = ()
    children: Collection[str] = ()  # keys; if one of those runs lacks a file, this one says so too
    served_from_store: bool = False  # its files need no copies, if this MLflow can fetch them from the store


class Reconciler:
    """Knows the runs that one sweep has in an experiment, and sends the difference from a `RunSpec`."""

    def __init__(self, client: Client, owner: Owner, experiment: str, version: str) -> None:
        """Open the experiment. `version` is the package's, for the tags of new runs."""
        self.client = client
        self.owner = owner
        self.experiment = client.experiment(experiment)
        self.runs: dict[str, TrackedRun] = {}  # by key
        self.permanent_faults: dict[str, None] = {}
        self._version = version
        self._tags: dict[str, str | None] = dict(self.experiment.tags)
        self._out_of_reach: set[str] = set()  # the keys of deleted runs that we may not restore

    @property
    def experiment_tags(self) -> Mapping[str, str | None]:
        return self._tags

    def tag_experiment(self, tags: Mapping[str, str | None]) -> None:
        changed = {key: value for key, value in tags.items() if self._tags.get(key) != value}
        self.client.tag_experiment(self.experiment.id, changed)
        self._tags |= changed

    def load(
        self, is_wanted: Callable[[str], bool], kind: str | None = None, key_prefix: str = ""
    ) -> list[str]:
        """List existing runs, restore the deleted ones that are wanted, and return the keys of those.

        A request whose answer was lost may have left a duplicate, which is deleted.
        """
        restored = []
        listed = filter(self.owner.has, self.client.runs(self.experiment.id, kind, key_prefix=key_prefix))
        for run in sorted(listed, key=lambda run: (run.deleted, STATE not in run.tags)):
            key = run.tags[KEY]
            if key in self.runs:
                if not run.deleted and run.id != self.runs[key].id:
                    self._set_deleted(run, True)
            elif not run.deleted:
                self.runs[key] = run
            elif is_wanted(key):
                self._out_of_reach.add(key)
                if self._set_deleted(run, False):
                    self._out_of_reach.discard(key)
                    self.runs[key] = run
                    restored.append(key)
        return restored

    def has_metrics(self, key: str, versions: Mapping[str, str]) -> bool:
        run = self.runs.get(key)
        return run is not None and versions.get(STATE) != "" and versions.items() <= run.tags.items()

    def apply(self, spec: RunSpec) -> None:
        """Send whatever the run lacks, and create it if there is none."""
        if not self._out_of_reach.isdisjoint((spec.key, spec.parent)):
            return
        name = fitted_name(spec.name)
        tags = {OWNER: self.owner.mark, **spec.tags}
        if spec.parent:
            tags[PARENT] = self.runs[spec.parent].id
        if spec.key not in self.runs:
            identity = {KEY: spec.key, KIND: spec.kind, "marginlab.version": self._version}
            self.runs[spec.key] = self.client.create_run(
                self.experiment, name, tags | identity, spec.served_from_store
            )
        run = self.runs[spec.key]

        if not run.is_served_from_store:
            tags |= self._upload(run, spec.files)
        if any(self.runs[key].tags.get(LACKS) for key in spec.children if key in self.runs):
            tags[LACKS] = tags.get(LACKS) or "its trials' files"
        metrics: Metrics = {}
        stamp = run.started
        replaces = False
        if spec.metrics and not (spec.versions and self.has_metrics(spec.key, spec.versions)):
            metrics = spec.metrics()
            tags |= spec.versions
            if spec.data_version is not None:
                stamp = _timestamp(run, spec.data_version)
                replaces = STATE in run.tags
                tags |= {} if self.client.can_delete_points else {_STAMP: f"{spec.data_version} {stamp}"}
        params = {} if run.has_params else spec.params()
        self.client.change(
            run,
            params=params,
            metrics=metrics,
            stamp=stamp,
            replaces=replaces,
            tags=tags,
            name=name,
            status=spec.status,
        )

    def retire(self, keys: Iterable[str], tags: Mapping[str, str]) -> None:
        """Mark runs as those of an earlier version of the sweep, unless they have these tags already."""
        for run in map(self.runs.__getitem__, keys):
            if not tags.items() <= run.tags.items():
                with contextlib.suppress(PermanentError):
                    name = fitted_name(f"(earlier) {run.name.removeprefix('(earlier) ')}")
                    self.client.change(run, name=name, tags=dict(tags))

    def mark_killed(self) -> None:
        for run in self.runs.values():
            if run.status == "RUNNING":
                with contextlib.suppress(PermanentError):
                    self.client.change(run, status="KILLED")

    def _upload(self, run: TrackedRun, groups: Collection[Files]) -> dict[str, str]:
        """Upload the files that the run lacks, and return the tags that say so.

        Files that are refused are named in a tag, for the next command to try again.
        """
        due = [files for files in groups if run.tags.get(LACKS) or run.tags.get(files.tag) != files.version]
        if not due:
            return {}
        # It lies beside the store, so that the files in it can be hard links.
        self.client.folder.staging.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=self.client.folder.staging) as staged:
            for files in due:
                files.write(Path(staged))
            refused = self.client.log_folder(run, Path(staged)) if any(Path(staged).iterdir()) else {}
        for path, reason in refused.items():
            self.permanent_faults[f"{path.partition('/')[0]} was left out: {reason}"] = None
        tags = {files.tag: files.version for files in due}
        return tags | ({LACKS: ", ".join(refused)[:LONGEST_TAG]} if refused or LACKS in run.tags else {})

    def _set_deleted(self, run: TrackedRun, deleted: bool) -> bool:
        try:
            self.client.set_deleted(run, deleted)
        except PermanentError as error:
            what = (
                "a duplicate run could not be deleted" if deleted else "a deleted run could not be restored"
            )
            self.permanent_faults[f"{what}: {error}"] = None
            return False
        return True


def _timestamp(run: TrackedRun, data_version: str) -> int:
    """Return the timestamp for a run's metrics.

    MLflow stores a point once if it is sent again with the same timestamp, and of two at one step it shows
    the later.
    """
    version, _, stamp = run.tags.get(_STAMP, "").partition(" ")
    if version == data_version and stamp.isdigit():
        return int(stamp)
    return max(int(time.time() * 1000), run.started + 1) if STATE in run.tags else run.started


def close_abandoned(client: Client, folder: Folder) -> None:
    """Mark the runs that a killed command left running. The caller holds the folder's lock."""
    for sweep in stored_sweeps(folder):
        with contextlib.suppress(InputError, PermanentError):  # that experiment is no concern of other sweeps
            experiment = client.find_experiment(sweep.experiment)
            running = list(client.runs(experiment.id, status="RUNNING")) if experiment else []
            for run in filter(Owner(client, sweep.name, sweep.experiment).has, running):
                if not run.deleted and run.tags[KIND] != "summary":
                    client.change(run, status="KILLED")
