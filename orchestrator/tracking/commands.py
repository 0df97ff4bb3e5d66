"""Talking to MLflow in the foreground, outside a run."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from orchestrator.constants import __version__
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.writer import is_being_written, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.content import single_points
from orchestrator.tracking.ledger import is_behind
from orchestrator.tracking.mirror import Mirror, close_abandoned
from orchestrator.tracking.runs import KEY, KIND


def sync(folder: Folder, name: str, address: Address, advance: Callable[[int], None]) -> None:
    with locked(folder):
        sweep = folder.sweep(name)  # only now, as a run that held the lock may have changed it
        client = connect(folder, address)
        close_abandoned(client, folder)
        mirror = Mirror(client, folder, sweep)
        threads = ThreadPoolExecutor(client.connections)
        try:
            for _ in threads.map(mirror.sync, sweep.cells):
                advance(1)
        finally:
            threads.shutdown(cancel_futures=True)
            mirror.note_progress()
        mirror.describe()
        client.flush()


def log_summary(
    folder: Folder, address: Address, experiment_name: str, name: str, files: Path, metrics: dict[str, float]
) -> None:
    """An experiment has one summary run of each name, which shows the latest files and metrics."""
    client = connect(folder, address)
    experiment = client.experiment(experiment_name).id
    summaries = client.runs(experiment, kind="summary")
    run = next((run for run in summaries if run.tags[KEY] == name and not run.deleted), None)
    run = run or client.create_run(experiment, name, {KEY: name, KIND: "summary"})
    client.log_folder(run, files)
    client.change(
        run,
        metrics=single_points(metrics),
        revised=True,
        tags={"marginlab.version": __version__},
        status="FINISHED",
    )
    client.flush()


def experiment_to_show(folder: Folder, address: Address, sweep: Sweep, advance: Callable[[int], None]) -> str:
    """The sweep's experiment. If it is behind, as in a folder copied without its MLflow, it is filled first."""
    client = connect(folder, address)
    behind = client.find_experiment(sweep.name) is None or is_behind(folder, sweep, address.to_store)
    if behind and not is_being_written(folder):
        sync(folder, sweep.name, address, advance)
    return client.experiment(sweep.name).id
