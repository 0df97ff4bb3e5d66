"""What `marginlab run` does once its flags are read: plan, announce, execute, and print the results.

`reproduce`, `tune` and `orchestrator.run` use it too. `execution.runner` does the work, and this module
prints.
"""

import contextlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from optimizer.arrays import Floats
from optimizer.errors import InputError
from optimizer.processes.cores import usable_cores
from orchestrator import terminal
from orchestrator.analysis.results import read_results
from orchestrator.execution import slurm
from orchestrator.execution.cluster import EXISTING_CONNECTION
from orchestrator.execution.freshness import Matching
from orchestrator.execution.inputs import Inputs
from orchestrator.execution.ray_setup import chosen_address
from orchestrator.execution.runner import RunEnvironment, RunSummary, run_sweeps
from orchestrator.plan.cells import Cells
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Sweep
from orchestrator.report.text import cell_table, counted, plan_table, size
from orchestrator.spelling import argument, argument_name, command_line
from orchestrator.store import disks, footprint
from orchestrator.store.folder import Folder
from orchestrator.store.gaps import Gaps, find_gaps
from orchestrator.store.reader import Store
from orchestrator.tracking import selection
from orchestrator.tracking.address import Address

_ROWS_SHOWN = 100
_LONGEST_TABLE = 50_000  # cells


@dataclass(frozen=True)
class RunOptions:
    """The flags that have no effect on the results."""

    out: Path
    tracking_uri: str | None = None
    ray_address: str | None = None
    workers: int | None = None
    fail_fast: bool = False
    dry_run: bool = False


def run_request(request: Request, options: RunOptions) -> RunSummary | None:
    """Plan a sweep, run it and print its table. A dry run returns None."""
    with open_environment(options) as environment:
        sweep = plan(request)
        if options.dry_run:
            _dry_run(sweep, environment)
            return None
        summary = execute([sweep], environment, options)
        _print_results(summary.sweeps[0], environment, options)
    return summary


def _print_results(sweep: Sweep, environment: RunEnvironment, options: RunOptions) -> None:
    shown = read_results(Store(environment.folder), sweep.cells[:_ROWS_SHOWN])
    terminal.print_table(*cell_table(shown, sweep.labels).content)
    if more := len(sweep.cells) - len(shown):
        terminal.say(f"… and {more:,} more cells: {command_line('results', sweep.name, options.out)}")
    if thinned := selection.Policy.of(sweep, environment.tracking.is_default).describe(sweep):
        remedy = command_line(
            "sync", sweep.name, options.out, environment.tracking.stored_uri, "--only", "KEY=V1,V2"
        )
        terminal.say(f"\n{thinned} The store has everything. For any cells' full detail: {remedy}")
    ui = command_line("ui", sweep.name, options.out, environment.tracking.stored_uri)
    terminal.say(f"\nCompare the cells in the MLflow UI: {ui}")


def rows_in_a_table(cells: Cells, remedy: str = "") -> Cells:
    """Return the cells that a printed table lists: all of them, or with a note the first of very many."""
    if len(cells) <= _LONGEST_TABLE:
        return cells
    terminal.say(
        f"note: these are the first {_ROWS_SHOWN} of {len(cells):,} cells" + (f"; {remedy}" if remedy else "")
    )
    return cells[:_ROWS_SHOWN]


def _dry_run(sweep: Sweep, environment: RunEnvironment) -> None:
    store = Store(environment.folder)
    matching = Matching(store, sweep, Inputs(sweep))
    settled = matching.settled()
    announce([(settled, find_gaps(store, settled.cells, sweep.trace))], environment, is_dry=True)
    if unverified := matching.unverified:
        terminal.say(
            f"note: software has changed, so a run would first check {counted(unverified, 'stored cell')}"
        )
    terminal.print_table(*plan_table(rows_in_a_table(sweep.cells), sweep.labels).content)


@contextlib.contextmanager
def open_environment(options: RunOptions) -> Iterator[RunEnvironment]:
    """Choose where work and results go. The other tasks of a Slurm step stay alive until this block ends."""
    folder = Folder(options.out)
    if folder.root.exists() and not folder.root.is_dir():
        raise InputError(f"{argument_name('out')}: {options.out} is a file, not a folder")
    if "RAY_JOB_CONFIG_JSON_ENV_VAR" in os.environ and "runtime_resources" in folder.root.parts:
        terminal.say(
            f"note: Ray deletes a job's working folder afterwards; give {argument('out')} a lasting place"
        )
    address = chosen_address(options.ray_address)
    if address and options.workers:
        terminal.say(
            f"note: {argument('workers')} is for the private Ray; a cluster's own cores are all used"
        )
    tracking = Address.choose(folder, options.tracking_uri)
    environment = RunEnvironment(folder, tracking, address, options.workers or usable_cores())
    if address != slurm.ADDRESS or options.dry_run:
        yield environment
        return
    from orchestrator.execution.slurm.coordinator import coordinating

    with coordinating(folder.root) as coordinator:
        yield replace(environment, start_cluster=coordinator.cluster)


def announce(work: Sequence[tuple[Sweep, Gaps]], environment: RunEnvironment, is_dry: bool = False) -> None:
    """Say what will run and where. Raises if it clearly cannot fit on the disk, unless this is a dry run."""
    for sweep, gaps in work:
        whole = f"{counted(len(sweep.cells), 'cell')}, {counted(sweep.trials, 'trial')}"
        terminal.say(
            f"sweep    {sweep.name}: {whole} ({sweep.trials - gaps.trials:,} stored, {gaps.trials:,} to run)"
        )
    places = {
        None: f"a private Ray on this machine, {counted(environment.workers, 'worker')}",
        EXISTING_CONNECTION: "the Ray that is running already",
        slurm.ADDRESS: "a Ray cluster of this Slurm step's tasks",
    }
    terminal.say(
        f"work     {places.get(environment.ray_address, f'the Ray cluster at {environment.ray_address}')}"
    )
    least, usual = np.sum([_bytes_to_write(sweep, gaps, environment) for sweep, gaps in work], axis=0)
    free = disks.free_bytes(environment.folder.root)
    disk = f"about {size(usual)} to write" if usual else "nothing to write"
    terminal.say(
        f"results  {environment.folder.root}\ndisk     {disk}, and {size(free)} free\nMLflow   {environment.tracking}\n"
    )
    store_less = f"store less with {argument('trace', 'none')} or fewer trials"
    remedy = f"Make room, name another {argument('out')}, or {store_less}"
    if least > free:
        problem = f"the sweep cannot fit: it needs at least {size(least)}, and the disk has {size(free)} free. {remedy}"
        if not is_dry:
            raise InputError(problem)
        terminal.say(f"note: {problem}")
    elif usual > free:
        terminal.say(f"note: the sweep may not fit on the disk. {remedy}")


def _bytes_to_write(sweep: Sweep, gaps: Gaps, environment: RunEnvironment) -> Floats:
    """Return a low and a typical estimate of what a sweep has yet to write."""
    estimate = footprint.bytes_to_store(sweep.cells, gaps)
    if environment.tracking.is_default:
        database_bytes = selection.Policy.of(sweep, True).database_bytes(sweep)
        estimate += database_bytes * gaps.trials / sweep.trials * np.array([0.25, 1])
    return estimate


def execute(sweeps: Sequence[Sweep], environment: RunEnvironment, options: RunOptions) -> RunSummary:
    with reporting_interruption(), terminal.showing_progress() as progress:
        summary = run_sweeps(
            sweeps, environment, progress, lambda work: announce(work, environment), options.fail_fast
        )
    report_faults(summary, options)
    return summary


@contextlib.contextmanager
def reporting_interruption() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        terminal.say("Interrupted. What was stored is kept, and the same command carries on from there.")
        raise


def report_faults(summary: RunSummary, options: RunOptions) -> None:
    if summary.failed:
        terminal.print_error(f"{counted(summary.failed, 'trial')} failed; the same command tries again")
    if summary.mlflow_error:
        remedy = command_line("sync", summary.sweeps[0].name, options.out)
        terminal.print_error(
            f"the results are stored, but MLflow is behind ({summary.mlflow_error}). Later: {remedy}"
        )
