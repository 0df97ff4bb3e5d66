"""The subcommands `sweeps`, `merge` and `remove`."""

from pathlib import Path
from typing import Annotated

import typer

from orchestrator import terminal
from orchestrator.cli.common import INCOMPLETE, Out, TableOrJson, TextFormat, app, reporting_mlflow_faults
from orchestrator.constants import DEFAULT_OUT


@app.command()
def sweeps(format: TableOrJson = TextFormat.TABLE, out: Out = DEFAULT_OUT) -> None:
    """List every stored version of every sweep."""
    from orchestrator.api import housekeeping
    from orchestrator.cli.formats import write_json
    from orchestrator.store.folder import Folder
    from orchestrator.store.reader import Store
    from orchestrator.store.sweeps import all_versions

    folder = Folder(out)
    rows = housekeeping.list_versions(Store(folder), all_versions(folder))
    if format == TextFormat.JSON:
        write_json(rows)
    elif rows:
        terminal.print_table(*housekeeping.version_table(rows).content)
    if not rows:
        terminal.say(f"There is no sweep in {folder.root}.")


@app.command()
def merge(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="FOLDER", help="The folders to copy from. They are not changed."),
    ],
    out: Out = DEFAULT_OUT,
) -> None:
    """Copy other results folders' sweeps and trials into this one."""
    from orchestrator.api import housekeeping

    raise typer.Exit(0 if housekeeping.merge(folders, out) else INCOMPLETE)


@app.command()
def remove(
    names: Annotated[
        list[str], typer.Argument(metavar="NAME", help="A sweep with all its versions, or NAME@1 for one.")
    ],
    yes: Annotated[bool, typer.Option("--yes", help="Do not ask first.")] = False,
    out: Out = DEFAULT_OUT,
) -> None:
    """Delete sweeps, and the trials that only they use.

    Their runs in the folder's own MLflow are deleted too.
    """
    from orchestrator.api import housekeeping

    with reporting_mlflow_faults("nothing was removed"):
        is_removed = housekeeping.remove(names, out, lambda: yes or _agrees())
    if not is_removed:
        terminal.say("Nothing was removed. With --yes it does not ask.")
        raise typer.Exit(INCOMPLETE)


def _agrees() -> bool:
    try:
        return typer.confirm("Remove all that for good?", err=True)
    except typer.Abort:  # there is no input
        terminal.say("")
        return False
