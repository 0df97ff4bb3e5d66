"""The subcommands `report`, `sensitivity`, `export` and `reproduce`."""

import json
from dataclasses import replace
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from orchestrator import terminal
from orchestrator.cli.common import (
    INCOMPLETE,
    Experiment,
    Name,
    Out,
    RayAddress,
    TableOrJson,
    TextFormat,
    TrackingUri,
    Workers,
    app,
    reporting_mlflow_faults,
)
from orchestrator.constants import DEFAULT_OUT
from orchestrator.execution import slurm

if TYPE_CHECKING:
    from orchestrator.plan.sweep import Sweep
    from orchestrator.store.folder import Folder
    from orchestrator.tracking.address import Address


class Tool(StrEnum):
    IOH = "ioh"
    COCO = "coco"
    BUNDLE = "bundle"


@app.command()
def report(
    names: Annotated[
        list[str] | None,
        typer.Argument(metavar="NAME", help="Sweeps, or versions such as NAME@1.  [default: the latest]"),
    ] = None,
    baseline: Annotated[
        str | None,
        typer.Option(
            metavar="LABEL",
            help="The configuration, or the optimizer, that the others are compared with.  [default: the best]",
        ),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(metavar="KEY=V1,V2", help="Report only on these cells, as in dim=10,20."),
    ] = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Write an HTML report on one sweep, or on several together.

    It has verdicts, figures and tables. The command prints the page's path, to open in a browser.
    """
    from orchestrator.plan.request import parse_settings
    from orchestrator.store.folder import Folder
    from orchestrator.store.reader import Store
    from orchestrator.store.sweeps import find_version, load_sweep
    from orchestrator.tracking.address import Address

    folder = Folder(out)
    versions = [find_version(folder, name) for name in names or ()]
    sweep = (versions[-1].load() if versions else load_sweep(folder)).in_experiment(experiment)
    narrowing = parse_settings("only", only or [])

    from orchestrator.report.differences import comparison_page, difference_lines
    from orchestrator.report.page import write_page
    from orchestrator.report.sweep_page import sweep_page

    if len(versions) > 1:
        page = comparison_page(Store(folder), versions, baseline, narrowing)
        terminal.say("\n".join(difference_lines(page)))
        detail = [" vs ".join(version.title for version in versions)]
    else:
        page = sweep_page(Store(folder), sweep, baseline, narrowing)
        detail = _version_words(sweep)
    detail += only or []
    into = folder.page_path("reports", sweep.name, " ".join(detail))
    print(write_page(page, into))
    for warning in page.warnings:
        terminal.say(f"note: {warning}")
    address = Address.choose(folder, tracking_uri, sweep.tracking_uri)
    _log_summary(folder, address, sweep, " ".join(["report", *detail]), into, {})


def _version_words(sweep: "Sweep") -> list[str]:
    """Return the words that set the pages of an earlier version apart from those of the latest."""
    return [] if sweep.earlier_version is None else [f"version {sweep.earlier_version}"]


@app.command()
def sensitivity(
    name: Name = None,
    format: TableOrJson = TextFormat.TABLE,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Say which options matter, and where to set them."""
    from orchestrator.store.folder import Folder
    from orchestrator.store.reader import Store
    from orchestrator.store.sweeps import load_sweep
    from orchestrator.tracking.address import Address

    folder = Folder(out)
    sweep = load_sweep(folder, name).in_experiment(experiment)

    from orchestrator.analysis.results import read_results
    from orchestrator.analysis.sensitivity import analyse
    from orchestrator.report import sensitivity_text as text

    findings = analyse(read_results(Store(folder), sweep.cells, with_targets=False))
    content = text.as_json(findings)
    if format == TextFormat.JSON:
        print(json.dumps(content, indent=2, allow_nan=False), flush=True)
    else:
        terminal.print_lines(text.summary(findings))
        if findings.choice:
            print()
            terminal.print_table(*text.factor_table(findings).content)
            terminal.print_lines(["", *text.verdict(findings.choice)])
    if not findings.design:
        return

    from orchestrator.report.page import Page, write_page
    from orchestrator.report.sensitivity_section import sensitivity_section
    from orchestrator.store.files import write_atomically
    from orchestrator.tracking.content import as_key

    into = folder.page_path("sensitivity", sweep.name, *_version_words(sweep))
    page = Page(
        f"Sweep {sweep.title}",
        "Which options matter, and where to set them.",
        [sensitivity_section(findings)],
    )
    terminal.say(f"\nFigures: {write_page(page, into)}")
    write_atomically(into / "sensitivity.json", json.dumps(content, indent=2).encode())
    metrics = {
        f"{index}/{as_key(factor['name'])}": factor[index]
        for factor in content["factors"]
        for index in ("first_order", "total")
        if factor[index] is not None
    }
    address = Address.choose(folder, tracking_uri, sweep.tracking_uri)
    _log_summary(folder, address, sweep, " ".join(["sensitivity", *_version_words(sweep)]), into, metrics)


@app.command()
def export(
    format: Annotated[
        Tool,
        typer.Option(
            case_sensitive=False, help="IOHprofiler's format, COCO's for its own suites, or a bundle."
        ),
    ],
    to: Annotated[Path, typer.Option(metavar="DIR", help="The folder to write to.")],
    name: Name = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Export a sweep for IOHanalyzer, cocopp or a co-author.

    The format `bundle` is a folder from which others can rerun the sweep.
    """
    from orchestrator.export import bundle, writing
    from orchestrator.store.folder import Folder
    from orchestrator.store.reader import Store
    from orchestrator.store.sweeps import load_sweep

    folder = Folder(out)
    sweep = load_sweep(folder, name)
    if format == Tool.BUNDLE:
        print(bundle.export_bundle(Store(folder), sweep, to.expanduser()))
    else:
        print(*writing.export(Store(folder), sweep, format, to.expanduser()), sep="\n")


@app.command()
def reproduce(
    quick: Annotated[bool, typer.Option("--quick", help="Make a reduced run, of about a minute.")] = False,
    workers: Workers = None,
    ray_address: RayAddress = None,
    tracking_uri: TrackingUri = None,
    experiment: Experiment = None,
    out: Out = DEFAULT_OUT,
) -> None:
    """Redo the paper, and say which of its claims hold."""
    if slurm.served_as_member(ray_address, out):
        return

    from orchestrator.api.sweeping import RunOptions, execute, open_environment
    from orchestrator.paper.experiments import paper_sweeps

    options = RunOptions(out, tracking_uri, ray_address, workers)
    with open_environment(options) as environment:
        planned = paper_sweeps(quick)
        summary = execute(
            [sweep.in_experiment(experiment) for sweep in planned.values()], environment, options
        )
        _write_reproduction(
            dict(zip(planned, summary.sweeps, strict=True)), quick, environment.folder, environment.tracking
        )
    raise typer.Exit(0 if summary.is_complete else INCOMPLETE)


def _write_reproduction(
    sweeps: dict[str, "Sweep"], quick: bool, folder: "Folder", tracking: "Address"
) -> None:
    from orchestrator.paper.reproduction import REDUCED, verdict, write_reproduction
    from orchestrator.store.reader import Store

    into = folder.root / "reproduce"
    claims = write_reproduction(Store(folder), sweeps, quick, into)
    terminal.print_table(["§", "verdict", "claim"], [[c.section, verdict(c), c.claim] for c in claims], 3)
    terminal.print_lines(["", *([REDUCED] if quick else []), f"Report: {into / 'report.html'}"])
    metrics: dict[str, float] = {
        "claims": len(claims),
        "claims_holding": sum(claim.holds for claim in claims),
    }
    _log_summary(
        folder,
        tracking,
        replace(next(iter(sweeps.values())), name="reproduce"),
        "reduced run" if quick else "the paper",
        into,
        metrics,
    )


def _log_summary(
    folder: "Folder", address: "Address", sweep: "Sweep", name: str, files: Path, metrics: dict[str, float]
) -> None:
    from orchestrator.tracking.commands import log_summary

    with reporting_mlflow_faults("the page is written, but it is not in MLflow"):
        log_summary(folder, address, sweep, name, files, metrics)
