"""What `run` does once its flags are read. `reproduce` and `orchestrator.run` come here too."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.analysis.rows import cell_rows
from orchestrator.cli import terminal
from orchestrator.cli.common import command_line
from orchestrator.cli.formats import print_cells
from orchestrator.execution.cluster import CALLERS
from orchestrator.execution.freshness import Matching
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.ray_setup import usable_cores
from orchestrator.execution.runner import Destinations, Tally, missing_work, run_sweeps
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Sweep
from orchestrator.report.text import counted, plan_table
from orchestrator.store.folder import Folder
from orchestrator.tracking.address import Address

_ROWS_SHOWN = 100


@dataclass(frozen=True)
class How:
    """The flags that have no effect on the results."""

    out: Path
    tracking_uri: str | None = None
    ray_address: str | None = None
    workers: int | None = None
    fail_fast: bool = False
    dry_run: bool = False


def run_request(request: Request, how: How) -> Tally | None:
    """None for a dry run."""
    sweep, to = plan(request), choose_destinations(how)
    if how.dry_run:
        matching = Matching(to.folder, sweep, Inputs(sweep))
        announce([matching.settled()], to)
        if doubtful := matching.doubtful:
            terminal.say(
                f"note: software has changed, so a run would first check {counted(len(doubtful), 'stored cell')}"
            )
        terminal.print_table(*plan_table(sweep).content)
        return None
    tally = execute([sweep], to, how)
    (sweep,) = tally.sweeps
    print_cells(sweep, cell_rows(to.folder, sweep), _ROWS_SHOWN)
    if len(sweep.cells) > _ROWS_SHOWN:
        terminal.say(
            f"… and {len(sweep.cells) - _ROWS_SHOWN:,} more cells: {command_line('results', sweep.name, how.out)}"
        )
    terminal.say(
        f"\nCompare the cells in the MLflow UI: {command_line('ui', sweep.name, how.out, to.tracking.to_store)}"
    )
    return tally


def choose_destinations(how: How) -> Destinations:
    folder = Folder(how.out)
    if folder.root.exists() and not folder.root.is_dir():
        raise InputError(f"--out: {how.out} is a file, not a folder")
    if "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ and "runtime_resources" in folder.root.parts:
        terminal.say("note: Ray deletes a job's working folder afterwards; give --out a lasting place")
    address = how.ray_address or os.environ.get("RAY_ADDRESS") or "local"
    if address != "local" and how.workers:
        terminal.say("note: --workers is for the private Ray; a cluster's own cores are all used")
    joined = None if address == "local" else address
    return Destinations(
        folder, Address.choose(folder, how.tracking_uri), joined, how.workers or usable_cores()
    )


def announce(sweeps: Sequence[Sweep], to: Destinations) -> None:
    for sweep in sweeps:
        missing = sum(len(batch.trials) for batch in missing_work(to.folder, sweep))
        size = f"{counted(len(sweep.cells), 'cell')}, {counted(sweep.trials, 'trial')}"
        terminal.say(f"sweep    {sweep.name}: {size} ({sweep.trials - missing:,} stored, {missing:,} to run)")
    places = {
        None: f"a private Ray on this machine, {counted(to.workers, 'worker')}",
        CALLERS: "the Ray that is running already",
    }
    terminal.say(f"work     {places.get(to.ray_address, f'the Ray cluster at {to.ray_address}')}")
    terminal.say(f"results  {to.folder.root}\nMLflow   {to.tracking}\n")


def execute(sweeps: Sequence[Sweep], to: Destinations, how: How) -> Tally:
    try:
        with terminal.showing_progress() as progress:
            tally = run_sweeps(sweeps, to, progress, lambda settled: announce(settled, to), how.fail_fast)
    except KeyboardInterrupt:
        terminal.say("Interrupted. What was stored is kept, and the same command carries on from there.")
        raise
    if tally.failed:
        terminal.complain(f"{counted(tally.failed, 'trial')} failed; the same command tries again")
    if tally.tracking_fault:
        remedy = command_line("sync", sweeps[0].name, how.out)
        terminal.complain(
            f"the results are stored, but MLflow is behind ({tally.tracking_fault}). Later: {remedy}"
        )
    return tally
