"""Talking to MLflow in the foreground, outside a run."""

from collections.abc import Callable
from pathlib import Path

from orchestrator.constants import __version__
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Folder
from orchestrator.store.writer import is_being_written, locked
from orchestrator.tracking.address import Address
from orchestrator.tracking.clients import connect
from orchestrator.tracking.content import single_points
from orchestrator.tracking.delivery import Delivery, check_access
from orchestrator.tracking.ledger import is_behind
from orchestrator.tracking.ownership import OWNER, Owner
from orchestrator.tracking.runs import KEY, KIND, TrackingError
from orchestrator.waiting import remarking


def sync(
    folder: Folder, name: str, address: Address, advance: Callable[[int], None], experiment: str | None = None
) -> None:
    with locked(folder), remarking(f"MLflow at {address} is slow") as patience:
        sweep = folder.sweep(name).in_experiment(
            experiment
        )  # only now, as a run that held the lock may have changed it
        client = connect(folder, address)
        check_access(client, folder, [sweep.experiment])
        delivery = Delivery(folder, client, thorough=True)
        delivery.follow(sweep)

        def synced(count: int) -> None:
            if count:
                patience.renew()
                advance(count)

        if fault := delivery.finish(synced):
            raise TrackingError(fault)


def log_summary(
    folder: Folder, address: Address, sweep: Sweep, name: str, files: Path, metrics: dict[str, float]
) -> None:
    """A sweep has one summary run of each name, which shows the latest files and metrics."""
    with remarking(f"MLflow at {address} is slow"):
        client = connect(folder, address)
        experiment, owner = client.experiment(sweep.experiment).id, Owner(folder, sweep, address.is_default)
        summaries = filter(owner.has, client.runs(experiment, kind="summary"))
        run = next((run for run in summaries if run.tags[KEY] == name and not run.deleted), None)
        tags = {OWNER: owner.mark, KEY: name, KIND: "summary", "marginlab.version": __version__}
        run = run or client.create_run(experiment, name, tags)
        refused = client.log_folder(run, files)
        client.change(run, metrics=single_points(metrics), revised=True, tags=tags, status="FINISHED")
        client.flush()
    if refused:
        raise TrackingError(f"{', '.join(refused)}: {next(iter(refused.values()))}")


def experiment_to_show(folder: Folder, address: Address, sweep: Sweep, advance: Callable[[int], None]) -> str:
    """The sweep's experiment. If it is behind, as in a folder copied without its MLflow, it is filled first."""
    client = connect(folder, address)
    behind = client.find_experiment(sweep.experiment) is None or is_behind(folder, sweep, address.to_store)
    if behind and not is_being_written(folder):
        sync(folder, sweep.name, address, advance, sweep.experiment)
    return client.experiment(sweep.experiment).id
