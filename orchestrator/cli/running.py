"""`run` and `replay`."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from optimizer.errors import InputError
from orchestrator import DEFAULT_OUT
from orchestrator.cli import terminal
from orchestrator.cli.common import INCOMPLETE, Out, RayAddress, TrackingUri, Workers, app, command_line

if TYPE_CHECKING:
    from orchestrator.execution.runner import Destinations
    from orchestrator.plan.sweep import Sweep

_ROWS_SHOWN = 100


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


@app.command()
def run(
    sweep_file: Annotated[
        Path | None, typer.Argument(metavar="SWEEP.toml", help="Flags override it.")
    ] = None,
    name: Annotated[
        str | None, _option("NAME", "The sweep's name.  [default: the file's or the problem's]", "--name")
    ] = None,
    problem: Annotated[list[str] | None, _option("P", "A name from `list`, or FILE.py:NAME.")] = None,
    dim: Annotated[list[str] | None, _option("N", "Dimensions.  [default: 10]")] = None,
    instance: Annotated[
        list[str] | None, _option("I", "Instances, where a problem has them.  [default: 1]")
    ] = None,
    optimizer: Annotated[
        list[str] | None, _option("O", "A name or FILE.py:NAME.  [default: elitist-cmawm]")
    ] = None,
    settings: Annotated[
        list[str] | None, _option("OPTION=V1,V2", "Sweep an option: alpha=0.25/N,1/N", "--set")
    ] = None,
    trials: Annotated[str | None, _option("K", "Trials in each cell.  [default: 50]")] = None,
    seed: Annotated[str | None, _option("S", "The sweep's seed.  [default: 0]")] = None,
    budget: Annotated[list[str] | None, _option("B", "Evaluations in a trial.  [default: 1e5*N]")] = None,
    target: Annotated[
        list[str] | None, _option("T", "The gap to the optimum that counts.  [default: 1e-10]")
    ] = None,
    trace: Annotated[
        str | None, _option("thinned|full|none", "What to keep of a trial.  [default: thinned]")
    ] = None,
    trial_runs: Annotated[
        str | None, _option("auto|all|K", "Trials with an MLflow run.  [default: auto]")
    ] = None,
    timeout: Annotated[str | None, _option("SECONDS", "Fail a trial that takes longer.")] = None,
    fail_fast: Annotated[
        bool, typer.Option("--fail-fast", help="Stop at the first trial that fails.")
    ] = False,
    workers: Workers = None,
    ray_address: RayAddress = None,
    tracking_uri: TrackingUri = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the plan and its cells; run nothing.")
    ] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Run the trials of a sweep that are not stored yet.

    Repeated flags and comma lists mean the same, and lists multiply.
    """
    from orchestrator.plan.planner import plan
    from orchestrator.plan.request import Request

    lists = {
        "problem": problem,
        "dim": dim,
        "instance": instance,
        "optimizer": optimizer,
        "budget": budget,
        "target": target,
    }
    singles = {
        "name": name,
        "trials": trials,
        "seed": seed,
        "trace": trace,
        "trial_runs": trial_runs,
        "timeout": timeout,
    }
    flags: dict[str, Any] = {key: _split(values) for key, values in lists.items() if values}
    flags |= {key: value for key, value in singles.items() if value is not None}
    sweep = plan(Request(sweep_file, flags | ({"options": _parse_settings(settings)} if settings else {})))

    from orchestrator.analysis.rows import cell_rows
    from orchestrator.cli.formats import print_cells
    from orchestrator.report.text import plan_table

    destinations = choose_destinations(out, tracking_uri, ray_address, workers)
    announce([sweep], destinations)
    if dry_run:
        return terminal.print_table(*plan_table(sweep))
    complete = execute([sweep], destinations, out, fail_fast)
    print_cells(sweep, cell_rows(destinations.folder, sweep), _ROWS_SHOWN)
    if len(sweep.cells) > _ROWS_SHOWN:
        terminal.say(
            f"… and {len(sweep.cells) - _ROWS_SHOWN:,} more cells: {command_line('results', sweep.name, out)}"
        )
    to_open = command_line("ui", sweep.name, out, destinations.tracking.to_store)
    terminal.say(f"\nCompare the cells in the MLflow UI: {to_open}")
    raise typer.Exit(0 if complete else INCOMPLETE)


def _split(values: list[str]) -> list[str]:
    return [item.strip() for value in values for item in value.split(",")]


def _parse_settings(settings: list[str]) -> dict[str, list[str]]:
    options: dict[str, list[str]] = {}
    for setting in settings:
        key, _, values = setting.partition("=")
        if not key.strip() or not all(_split([values])):
            raise InputError(f"--set takes OPTION=V1,V2, such as alpha=0.25/N,1/N, not {setting!r}")
        options.setdefault(key.strip(), []).extend(_split([values]))
    return options


def choose_destinations(
    out: Path, tracking_uri: str | None, ray_address: str | None, workers: int | None
) -> "Destinations":
    from orchestrator.execution.ray_setup import usable_cores
    from orchestrator.execution.runner import Destinations
    from orchestrator.store.folder import Folder
    from orchestrator.tracking.address import Address

    folder = Folder(out)
    if folder.root.exists() and not folder.root.is_dir():
        raise InputError(f"--out: {out} is a file, not a folder")
    address = ray_address or os.environ.get("RAY_ADDRESS") or "local"
    if address != "local" and workers:
        terminal.say("note: --workers is for the private Ray; a cluster's own cores are all used")
    joined = None if address == "local" else address
    return Destinations(folder, Address.choose(folder, tracking_uri), joined, workers or usable_cores())


def announce(sweeps: Sequence["Sweep"], destinations: "Destinations") -> None:
    from orchestrator.execution.runner import missing_work
    from orchestrator.report.text import counted

    for sweep in sweeps:
        missing = sum(len(batch.trials) for batch in missing_work(destinations.folder, sweep))
        size = f"{counted(len(sweep.cells), 'cell')}, {counted(sweep.trials, 'trial')}"
        terminal.say(f"sweep    {sweep.name}: {size} ({sweep.trials - missing:,} stored, {missing:,} to run)")
    private = f"a private Ray on this machine, {counted(destinations.workers, 'worker')}"
    terminal.say(
        f"work     {f'the Ray cluster at {destinations.ray_address}' if destinations.ray_address else private}"
    )
    terminal.say(f"results  {destinations.folder.root}\nMLflow   {destinations.tracking}\n")


def execute(
    sweeps: Sequence["Sweep"], destinations: "Destinations", out: Path, fail_fast: bool = False
) -> bool:
    """Whether every trial finished and MLflow has them all."""
    from orchestrator.execution.runner import run_sweeps
    from orchestrator.report.text import counted

    try:
        with terminal.showing_progress() as progress:
            tally = run_sweeps(sweeps, destinations, progress, fail_fast)
    except KeyboardInterrupt:
        terminal.say("Interrupted. What was stored is kept, and the same command carries on from there.")
        raise
    if tally.failed:
        terminal.complain(f"{counted(tally.failed, 'trial')} failed; the same command tries again")
    if tally.tracking_fault:
        remedy = command_line("sync", sweeps[0].name, out)
        terminal.complain(
            f"the results are stored, but MLflow is behind ({tally.tracking_fault}). Later: {remedy}"
        )
    return not tally.failed and not tally.tracking_fault


@app.command()
def replay(
    trial_id: Annotated[str, typer.Argument(help="From `results --per-trial`, or a trial's run in MLflow.")],
    out: Out = DEFAULT_OUT,
) -> None:
    """Run one trial again, with its full trace.

    It draws the four panels, and checks that the trial ends as stored.
    """
    from orchestrator.store.folder import Folder

    folder = Folder(out)
    folder.find_trial(trial_id)  # before the slow imports

    from orchestrator.execution.replay import replay as run_again
    from orchestrator.report.trace_figure import trial_figure

    again = run_again(folder, trial_id)
    picture = again.trace_path.with_suffix(".png")
    trial_figure(again.cell, again.number, again.thinned).savefig(picture, dpi=150)
    print(again.trace_path, picture, sep="\n")
    ending = "{stop_reason} after {evaluations:,} evaluations, best f {best_f:.6g}".format(**again.outcome)
    if again.differences:
        terminal.complain(f"the replay differs from the stored trial: {'; '.join(again.differences)}")
        raise typer.Exit(INCOMPLETE)
    terminal.say(f"The replay matches the stored trial: {ending}.")
