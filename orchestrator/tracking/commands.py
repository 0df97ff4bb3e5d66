"""Talking to MLflow in the foreground, outside a run."""

from collections.abc import Callable
from pathlib import Path

from orchestrator.constants import __version__
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.writer import is_being_written, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.client import KEY, KIND, Client
from orchestrator.tracking.ledger import untracked_trials
from orchestrator.tracking.mirror import Mirror, close_abandoned


def sync(folder: Folder, name: str, address: Address, advance: Callable[[int], None]) -> None:
    with locked(folder):
        sweep = folder.sweep(name)  # only now, as a run that held the lock may have changed it
        client = Client(folder, address)
        close_abandoned(client, folder)
        mirror = Mirror(client, folder, sweep)
        try:
            for cell in sweep.cells:
                mirror.sync(cell)
                advance(1)
        finally:
            mirror.note_progress()
        client.flush()


def log_summary(
    folder: Folder, address: Address, experiment_name: str, name: str, files: Path, metrics: dict[str, float]
) -> None:
    """An experiment has one summary run of each name, which shows the latest files and metrics."""
    client = Client(folder, address)
    experiment = client.experiment(experiment_name)
    summaries = client.runs(experiment, f"tags.`{KIND}` = 'summary'")
    run = next((run for run in summaries if run.tags[KEY] == name and not run.deleted), None)
    run = run or client.create_run(experiment, name, {KEY: name, KIND: "summary"})
    client.log_metrics(run, [(key, value, 0) for key, value in metrics.items()], revised=True)
    client.log_folder(run, files)
    client.update(run, "FINISHED", tags={"marginlab.version": __version__})
    client.flush()


def experiment_to_show(folder: Folder, address: Address, sweep: Sweep, advance: Callable[[int], None]) -> str:
    """The sweep's experiment. If it is behind, as in a folder copied without its MLflow, it is filled first."""
    client = Client(folder, address)
    behind = client.find_experiment(sweep.name) is None or untracked_trials(folder, sweep, address.to_store)
    if behind and not is_being_written(folder):
        sync(folder, sweep.name, address, advance)
    return client.experiment(sweep.name)
