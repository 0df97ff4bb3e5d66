"""The Typer application, and the arguments that several subcommands take."""

import contextlib
from collections.abc import Iterator
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from orchestrator import terminal
from orchestrator.constants import __version__

# Exit statuses. Typer gives 130 for an interruption.
INCOMPLETE = 1
BAD_INPUT = 2

app = typer.Typer(
    no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None
)


class TextFormat(StrEnum):
    TABLE = "table"
    JSON = "json"


TableOrJson = Annotated[TextFormat, typer.Option(case_sensitive=False, help="The output's format.")]
Name = Annotated[
    str | None,
    typer.Argument(help="The sweep, or NAME@1 for a version.  [default: the latest]", show_default=False),
]
Out = Annotated[Path, typer.Option(metavar="DIR", help="The results folder.")]
TrackingUri = Annotated[
    str | None,
    typer.Option(
        metavar="URI", help="MLflow's tracking URI.  [default: MLFLOW_TRACKING_URI, or SQLite under --out]"
    ),
]
Experiment = Annotated[
    str | None,
    typer.Option(
        metavar="NAME", help="The MLflow experiment.  [default: the sweep's own]", show_default=False
    ),
]
RayAddress = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="HOST:PORT or auto to join a cluster, or slurm to make one.  [default: RAY_ADDRESS, or a private Ray]",
    ),
]
Workers = Annotated[
    int | None,
    typer.Option(metavar="K", min=1, max=1024, help="Workers of the private Ray.  [default: every core]"),
]


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"marginlab {__version__}")
        raise typer.Exit


@app.callback()
def _marginlab(
    version: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version and exit."),
    ] = False,
) -> None:
    """Sweeps of mixed-integer black-box optimizers, run on Ray and tracked in MLflow."""


@contextlib.contextmanager
def reporting_mlflow_faults(consequence: str) -> Iterator[None]:
    """Turn an error of MLflow's into a message that begins with its consequence, and exit."""
    from orchestrator.tracking.runs import TrackingError

    try:
        yield
    except TrackingError as error:
        terminal.print_error(f"{consequence}: {error}")
        raise typer.Exit(INCOMPLETE) from None
