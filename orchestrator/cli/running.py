"""The subcommands `run`, `tune` and `replay`."""

import json
from pathlib import Path
from typing import Annotated, Any

import typer

from orchestrator import terminal
from orchestrator.cli.common import (
    INCOMPLETE,
    Experiment,
    Out,
    RayAddress,
    TableOrJson,
    TextFormat,
    TrackingUri,
    Workers,
    app,
)
from orchestrator.collecting import USUAL, collecting_every
from orchestrator.constants import DEFAULT_OUT
from orchestrator.execution import slurm


def _option(metavar: str, help: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=help, show_default=False)


@app.command()
def run(
    sweep_file: Annotated[
        Path | None, typer.Argument(metavar="SWEEP.toml", help="A sweep file. Flags override its keys.")
    ] = None,
    name: Annotated[
        str | None, _option("NAME", "The sweep's name.  [default: the file's or the problem's]", "--name")
    ] = None,
    problem: Annotated[
        list[str] | None, _option("P", "Problems: names from `list`, or FILE.py:NAME.")
    ] = None,
    dim: Annotated[list[str] | None, _option("N", "Dimensions.  [default: 10]")] = None,
    instance: Annotated[
        list[str] | None, _option("I", "Instances, where a problem has them.  [default: 1]")
    ] = None,
    optimizer: Annotated[
        list[str] | None,
        _option("O", "Optimizers: names from `list`, or FILE.py:NAME.  [default: elitist-cmawm]"),
    ] = None,
    settings: Annotated[
        list[str] | None,
        _option("OPTION=V1,V2", "Sweep an optimizer's option, as in alpha=0.25/N,1/N.", "--set"),
    ] = None,
    params: Annotated[
        list[str] | None, _option("NAME=V1,V2", "Sweep a keyword of your problem's function.", "--param")
    ] = None,
    trials: Annotated[str | None, _option("K", "Trials in each cell.  [default: 50]")] = None,
    seed: Annotated[str | None, _option("S", "The sweep's seed.  [default: 0]")] = None,
    budget: Annotated[
        list[str] | None, _option("B", "The most evaluations in a trial.  [default: 1e5*N]")
    ] = None,
    target: Annotated[
        list[str] | None, _option("T", "The gap to the optimum that counts as a success.  [default: 1e-10]")
    ] = None,
    trace: Annotated[
        str | None, _option("thinned|full|none", "How much of a trial's trace to keep.  [default: thinned]")
    ] = None,
    trial_runs: Annotated[
        str | None, _option("auto|all|K", "How many trials of a cell get an MLflow run.  [default: auto]")
    ] = None,
    timeout: Annotated[str | None, _option("SECONDS", "Fail a trial that takes longer.")] = None,
    cpus: Annotated[str | None, _option("K", "Cores that one trial needs.  [default: 1]")] = None,
    memory: Annotated[str | None, _option("SIZE", "Memory that one trial needs, such as 4GB.")] = None,
    gpus: Annotated[str | None, _option("K", "GPUs that one trial needs, or a share of one.")] = None,
    fail_fast: Annotated[
        bool, typer.Option("--fail-fast", help="Stop at the first trial that fails.")
    ] = False,
    workers: Workers = None,
    ray_address: RayAddress = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Show the plan and its cells; run nothing.")
    ] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Run the trials of a sweep that are not stored yet.

    A flag may be repeated or take a list with commas. The sweep has a cell for each combination.
    """
    if slurm.served_as_member(ray_address, out, dry_run):
        return

    from orchestrator.api.sweeping import RunOptions, run_request
    from orchestrator.plan.request import Request, parse_settings, split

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
        "cpus": cpus,
        "memory": memory,
        "gpus": gpus,
        "experiment": experiment,
    }
    flags: dict[str, Any] = {key: split(values) for key, values in lists.items() if values}
    flags |= {key: value for key, value in singles.items() if value is not None}
    flags |= {
        key: parse_settings(key, given) for key, given in (("options", settings), ("params", params)) if given
    }
    summary = run_request(
        Request(sweep_file, flags), RunOptions(out, tracking_uri, ray_address, workers, fail_fast, dry_run)
    )
    raise typer.Exit(INCOMPLETE if summary and not summary.is_complete else 0)


@app.command()
def tune(
    sweep_file: Annotated[
        Path, typer.Argument(metavar="SWEEP.toml", help="A sweep file, whose settings are the candidates.")
    ],
    trials: Annotated[
        str | None, _option("K", "The number of seeds in the last round.  [default: the file's]")
    ] = None,
    seed: Annotated[str | None, _option("S", "The sweep's seed.  [default: the file's]")] = None,
    format: TableOrJson = TextFormat.TABLE,
    workers: Workers = None,
    ray_address: RayAddress = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Find a sweep's best setting with a fraction of its trials.

    The winner is then compared with its optimizer's default, on fresh seeds.
    """
    if slurm.served_as_member(ray_address, out):
        return

    from orchestrator.api import tuning
    from orchestrator.api.sweeping import RunOptions
    from orchestrator.plan.request import Request

    flags = {"trials": trials, "seed": seed, "experiment": experiment}
    request = Request(sweep_file, {key: value for key, value in flags.items() if value is not None})
    options = RunOptions(out, tracking_uri, ray_address, workers)
    result = tuning.tune(request, options)
    if format == TextFormat.JSON:
        print(json.dumps(tuning.as_json(result), indent=2, allow_nan=False))
    else:
        tuning.print_summary(result, options)
    raise typer.Exit(0 if result.summary.is_complete else INCOMPLETE)


@app.command()
@collecting_every(USUAL)
def replay(
    trial_id: Annotated[
        str, typer.Argument(help="An id from `results --per-trial`, or from a trial's run in MLflow.")
    ],
    out: Out = DEFAULT_OUT,
) -> None:
    """Run one trial again, with its full trace.

    It draws the traces, and checks that the trial ends as stored.
    """
    from orchestrator.store.folder import Folder
    from orchestrator.store.lookup import find_trial

    folder = Folder(out)
    find_trial(folder, trial_id)  # before the slow imports

    from orchestrator.execution.replay import replay as run_again
    from orchestrator.report.trace_figure import trial_figure

    again = run_again(folder, trial_id)
    picture = again.trace_path.with_suffix(".png")
    trial_figure(again.cell, again.number, again.thinned).savefig(picture, dpi=240)
    print(again.trace_path, picture, sep="\n")
    ending = "{stop_reason} after {evaluations:,} evaluations, best f {best_f:.6g}".format(**again.outcome)
    if (violation := again.thinned.scalar("violation")[-1]) > 0:
        ending += f" (no feasible point; the least violation is {violation:.6g})"
    if again.differences:
        terminal.print_error(f"the replay differs from the stored trial: {'; '.join(again.differences)}")
        if again.likely_cause:
            terminal.say(f"The likely cause: {again.likely_cause}. The stored trial stays valid.")
        raise typer.Exit(INCOMPLETE)
    terminal.say(f"The replay matches the stored trial: {ending}.")
