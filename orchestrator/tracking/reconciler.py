"""Makes one sweep's runs in MLflow match their specifications, for the process that feeds MLflow.

Every step is idempotent. Each run has a tag with a stable key, such as a cell's id, by which it is found
instead of being created again. Content is written before the tag that records its version, so interrupted
work is simply done again. Different threads may reconcile the runs of different cells.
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
CURRENT = "marginlab.current"  # "false" once the run's cell or trial has left the sweep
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
    parent: str | None = None  # the parent run's key; it must be applied first
    metrics: Callable[[], Metrics] | None = None
    # The tags that a run has once it has these metrics.
    versions: dict[str, str] = field(default_factory=dict)
    # If the metrics can change, this identifies their data. The values of a new version replace the earlier
    # ones.
    data_version: str | None = None
    files: tuple[Files, ...] = ()
    children: Collection[str] = ()  # keys; if one of those runs lacks a file, this one says so too
    # Whether MLflow may read the run's files from the results folder, where it can, instead of getting
    # copies.
    served_from_store: bool = False


class Reconciler:
    """Knows the runs that one sweep has in an experiment, and sends the difference from a `RunSpec`."""

    def __init__(self, client: Client, owner: Owner, experiment: str, version: str) -> None:
        """Open the experiment. `version` is the package's, for the tags of new runs."""
        self.client = client
        self.owner = owner
        self.experiment = client.experiment(experiment)
        self.runs: dict[str, TrackedRun] = {}  # by key
        self.permanent_faults: dict[str, None] = {}  # an ordered set of the errors that a retry cannot fix
        self._package_version = version
        self._tags: dict[str, str | None] = dict(self.experiment.tags)
        self._unrestorable: set[str] = set()  # the keys of deleted runs that MLflow refuses to restore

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
        """Read the existing runs, restore the deleted ones that are wanted, and return the restored runs' keys.

        A request whose answer was lost may have left a duplicate, which is deleted.
        """
        restored = []
        listed = filter(self.owner.has, self.client.runs(self.experiment.id, kind, key_prefix=key_prefix))
        # Of duplicates the first is kept, so live runs come first, and among them those that have results.
        for run in sorted(listed, key=lambda run: (run.deleted, STATE not in run.tags)):
            key = run.tags[KEY]
            if key in self.runs:
                if not run.deleted and run.id != self.runs[key].id:
                    self._set_deleted(run, True)
            elif not run.deleted:
                self.runs[key] = run
            elif is_wanted(key):
                self._unrestorable.add(key)
                if self._set_deleted(run, False):
                    self._unrestorable.discard(key)
                    self.runs[key] = run
                    restored.append(key)
        return restored

    def has_metrics(self, key: str, versions: Mapping[str, str]) -> bool:
        """Return whether the run has these versions of its metrics. Provisional ones are always sent again."""
        run = self.runs.get(key)
        is_provisional = versions.get(STATE) == ""
        return run is not None and not is_provisional and versions.items() <= run.tags.items()

    def apply(self, spec: RunSpec) -> None:
        """Send whatever the run lacks, and create it if there is none."""
        if spec.key in self._unrestorable or spec.parent in self._unrestorable:
            return
        name = fitted_name(spec.name)
        tags = {OWNER: self.owner.mark, **spec.tags}
        if spec.parent:
            tags[PARENT] = self.runs[spec.parent].id
        if spec.key not in self.runs:
            identity = {KEY: spec.key, KIND: spec.kind, "marginlab.version": self._package_version}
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
                replaces = STATE in run.tags  # it has earlier results
                if not self.client.can_delete_points:
                    # A retry must use the same timestamp, or it would store every value twice.
                    tags[_STAMP] = f"{spec.data_version} {stamp}"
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
        """Upload the files that the run lacks, and return the tags that record it.

        Files that are refused are named in the tag `LACKS`. While a run has that tag, each command tries all
        its files again.
        """
        due = [files for files in groups if run.tags.get(LACKS) or run.tags.get(files.tag) != files.version]
        if not due:
            return {}
        # The files are staged on the store's file system, so that they can be hard links.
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
    """Return the timestamp for a run's metrics: the same one on a retry, and a later one for new data.

    MLflow drops a value that it already has with that step and timestamp. Of several values at one step, it
    shows the newest.
    """
    version, _, stamp = run.tags.get(_STAMP, "").partition(" ")
    if version == data_version and stamp.isdigit():
        return int(stamp)
    return max(int(time.time() * 1000), run.started + 1) if STATE in run.tags else run.started


def close_abandoned(client: Client, folder: Folder) -> None:
    """Set the runs that a killed command left running to KILLED. The caller holds the folder's lock.

    A summary run is left alone, since `report` and `sensitivity` write theirs without that lock.
    """
    for sweep in stored_sweeps(folder):
        with contextlib.suppress(InputError, PermanentError):  # one bad experiment must not block the rest
            experiment = client.find_experiment(sweep.experiment)
            running = list(client.runs(experiment.id, status="RUNNING")) if experiment else []
            for run in filter(Owner(client, sweep.name, sweep.experiment).has, running):
                if not run.deleted and run.tags[KIND] != "summary":
                    client.change(run, status="KILLED")
