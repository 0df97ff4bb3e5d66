"""The subcommands `results`, `status`, `list`, `sync` and `ui`."""

from enum import StrEnum
from typing import TYPE_CHECKING, Annotated

import typer

from optimizer.errors import InputError
from orchestrator import terminal
from orchestrator.cli.common import (
    INCOMPLETE,
    Experiment,
    Name,
    Out,
    TrackingUri,
    app,
    reporting_mlflow_faults,
)
from orchestrator.constants import DEFAULT_OUT

if TYPE_CHECKING:
    from orchestrator.plan.sweep import Sweep
    from orchestrator.tracking.views import View

_VIEWS_LISTED = 8


class Format(StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    PARQUET = "parquet"
    LATEX = "latex"


@app.command()
def results(
    name: Name = None,
    per_trial: Annotated[
        bool, typer.Option("--per-trial", help="Print a row for each trial, not for each cell.")
    ] = False,
    format: Annotated[Format, typer.Option(case_sensitive=False, help="The output's format.")] = Format.TABLE,
    out: Out = DEFAULT_OUT,
) -> None:
    """Print a sweep's results."""
    from orchestrator.analysis.results import read_results
    from orchestrator.analysis.rows import cell_rows, trial_rows
    from orchestrator.cli import formats
    from orchestrator.report.text import cell_table
    from orchestrator.store.folder import Folder
    from orchestrator.store.reader import Store
    from orchestrator.store.sweeps import load_sweep

    store = Store(Folder(out))
    sweep = load_sweep(store.folder, name)
    if format in (Format.TABLE, Format.LATEX):
        from orchestrator.api.sweeping import rows_in_a_table

        cells = rows_in_a_table(sweep.cells, remedy="--format csv, json or parquet gives them all")
        if per_trial:
            table = formats.trial_table(cells, sweep.labels, list(trial_rows(store, cells, sweep.labels)))
        else:
            table = cell_table(read_results(store, cells), sweep.labels)
        if format == Format.LATEX:
            formats.write_latex(table)
        else:
            terminal.print_table(*table.content)
    else:
        if per_trial:
            rows = trial_rows(store, sweep.cells, sweep.labels)
        else:
            rows = cell_rows(read_results(store, sweep.cells), sweep.labels)
        {"json": formats.write_json, "csv": formats.write_csv, "parquet": formats.write_parquet}[format](rows)


@app.command()
def status(
    name: Name = None,
    watch: Annotated[
        bool, typer.Option("--watch", help="Follow the running command: its rate, cores and time left.")
    ] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Show how far a sweep has come.

    It counts the trials that are done, missing, failed or not yet in MLflow.
    """
    from orchestrator.cli.status import follow_run, print_status

    if watch:
        follow_run(out, name)
    print_status(out, name)


@app.command("list")
def list_names() -> None:
    """List the problems, and the optimizers with their options."""
    from benchmarks.catalog import FAMILIES, METHODS
    from orchestrator.report.text import default_text, problem_table

    terminal.print_table(*problem_table(FAMILIES.values()).content)
    for method in METHODS.values():
        terminal.print_lines(["", f"{method.name}: {method.summary}"])
        rows = [
            [f"  {option.name}", default_text(option.default), option.meaning] for option in method.options
        ]
        if rows:
            terminal.print_table(["  option", "default", ""], rows, 3)
    terminal.print_lines(["", "Your own problem or optimizer is FILE.py:NAME or package.module:NAME."])


@app.command()
def sync(
    name: Name = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2", help="Give these cells their full curves and trial runs."),
    ] = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Bring MLflow up to date, and restore deleted runs."""
    from orchestrator.plan.request import parse_settings
    from orchestrator.store.folder import Folder
    from orchestrator.store.sweeps import load_sweep
    from orchestrator.tracking import commands
    from orchestrator.tracking.address import Address

    folder = Folder(out)
    sweep = _latest_version(load_sweep(folder, name))
    address = Address.choose(folder, tracking_uri, sweep.tracking_uri)
    with reporting_mlflow_faults("MLflow is still behind"), terminal.showing_progress() as progress:
        commands.sync(folder, sweep.name, address, progress, experiment, parse_settings("only", only or []))
    terminal.say(f"MLflow at {address} is up to date with {sweep.name}.")


@app.command()
def ui(
    name: Name = None,
    port: Annotated[
        int | None, typer.Option(min=0, max=65535, help="The UI's port.  [default: 5000, or any free one]")
    ] = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Serve the MLflow UI until Ctrl-C, and print its link.

    It listens on loopback only.
    """
    from orchestrator.store.folder import Folder
    from orchestrator.store.sweeps import load_sweep
    from orchestrator.tracking import commands
    from orchestrator.tracking import ui as server
    from orchestrator.tracking.address import Address

    folder = Folder(out)
    sweep = _latest_version(load_sweep(folder, name)).in_experiment(experiment)
    address = Address.choose(folder, tracking_uri)
    port = server.free_port(port)
    with reporting_mlflow_faults("cannot open the UI"):
        with terminal.showing_progress() as progress:
            shown, views = commands.views_to_show(folder, address, sweep, progress)
        if address.is_server:
            return _print_links(views, str(address), shown)
        with server.serving(folder, address, port) as process:
            _print_links(views, f"http://{server.HOST}:{port}", shown)
            terminal.say("Serving until Ctrl-C.")
            process.wait()
    terminal.print_error("the MLflow server stopped")
    raise typer.Exit(INCOMPLETE)


def _latest_version(sweep: "Sweep") -> "Sweep":
    if sweep.earlier_version is not None:
        raise InputError(
            f"MLflow shows only the latest version of a sweep; `marginlab report` shows {sweep.title}"
        )
    return sweep


def _print_links(views: list["View"], server: str, experiment: str) -> None:
    from orchestrator.tracking.views import View

    views = views or [View("", "")]  # a sweep that has only just begun
    print(views[0].link(server, experiment), flush=True)
    if views[1:]:
        terminal.say(f"That link opens the view “{views[0].name}”. The page's menu has the others, such as:")
        for view in views[1:_VIEWS_LISTED]:
            terminal.say(f"  {view.name}: {view.link(server, experiment)}")
