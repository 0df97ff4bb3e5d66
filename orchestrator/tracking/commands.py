"""What the commands `sync`, `report` and `ui` ask of MLflow, in their own process."""

import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from orchestrator.constants import __version__
from orchestrator.plan.narrowing import narrowed
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import load_sweep
from orchestrator.store.writer import is_being_written, locked
from orchestrator.tracking import description
from orchestrator.tracking.address import Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.content import single_points
from orchestrator.tracking.ownership import OWNER, Owner, mark_of
from orchestrator.tracking.runs import KEY, KIND, TrackingError, fitted_name
from orchestrator.tracking.sync_link import showing_what_is_left
from orchestrator.tracking.sync_queue import SyncQueue, check_access
from orchestrator.tracking.sync_state import is_behind
from orchestrator.tracking.views import View, views_in
from orchestrator.waiting import Progress, warn_if_slow


def sync(
    folder: Folder,
    name: str,
    address: Address,
    progress: Progress,
    experiment: str | None = None,
    only: Mapping[str, Any] | None = None,
) -> None:
    """Send all that MLflow lacks of a sweep. The cells that `only` picks get their full detail."""
    with locked(folder), showing_what_is_left(address, progress) as report:
        # Only now, since a run that held the lock may have changed it.
        sweep = load_sweep(folder, name).in_experiment(experiment)
        in_full = narrowed(sweep.cells, only) if only else ()
        client = connect(folder, address)
        check_access(client, folder, [sweep.experiment])
        queue = SyncQueue(folder, client, thorough=True)
        queue.follow(sweep, in_full=in_full)
        if fault := queue.finish(report):
            raise TrackingError(fault)


def log_summary(
    folder: Folder, address: Address, sweep: Sweep, name: str, files: Path, metrics: dict[str, float]
) -> None:
    """Log a page as a summary run. A sweep has one of each name, which shows the latest files and metrics."""
    name = fitted_name(name)
    with warn_if_slow(f"MLflow at {address} is slow"):
        client = connect(folder, address)
        experiment = client.experiment(sweep.experiment)
        owner = Owner(client, sweep.name, sweep.experiment)
        summaries = filter(owner.has, client.runs(experiment.id, kind="summary"))
        run = next((run for run in summaries if run.tags[KEY] == name and not run.deleted), None)
        tags = {OWNER: owner.mark, KEY: name, KIND: "summary", "marginlab.version": __version__}
        run = run or client.create_run(experiment, name, tags)
        refused = client.log_folder(run, files)
        stamp = max(int(time.time() * 1000), run.started)
        client.change(
            run, metrics=single_points(metrics), stamp=stamp, replaces=True, tags=tags, status="FINISHED"
        )
        if experiment.tags.get(OWNER, owner.mark) == owner.mark:
            page = {description.page_tag(name): run.id}
            described = description.description_tags(experiment.tags | page, experiment.id, owner.mark)
            client.tag_experiment(experiment.id, {**page, **described})
        client.flush()
    if refused:
        raise TrackingError(f"{', '.join(refused)}: {next(iter(refused.values()))}")


def views_to_show(
    folder: Folder, address: Address, sweep: Sweep, progress: Progress
) -> tuple[str, list[View]]:
    """Return the id of a sweep's experiment, and its views. An MLflow that is behind is brought up to date first."""
    client = connect(folder, address)
    behind = client.find_experiment(sweep.experiment) is None or is_behind(
        Store(folder), sweep, address.stored_uri
    )
    if behind and not is_being_written(folder):
        sync(folder, sweep.name, address, progress, sweep.experiment)
    experiment = client.experiment(sweep.experiment)
    return experiment.id, views_in(experiment.tags, mark_of(folder, sweep.name))
