"""The commands `sweeps`, `merge` and `remove`, which list and tidy the sweeps of a results folder."""

from collections.abc import Callable, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from optimizer.errors import InputError
from orchestrator import terminal
from orchestrator.plan.cells import id_texts
from orchestrator.report.text import Table, counted, date, number, size
from orchestrator.spelling import command_line
from orchestrator.store import merging, removal, repair
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.index import Ranges
from orchestrator.store.reader import Store
from orchestrator.store.sweeps import StoredSweep, find_version, load_sweep
from orchestrator.store.writer import locked
from orchestrator.tracking import purging, sync_state


def list_versions(store: Store, versions: Sequence[StoredSweep]) -> list[dict[str, Any]]:
    """Return a row for each version. Trials and bytes that several versions share count for each of them."""
    rows = []
    for version in sorted(versions, key=lambda version: (version.name, version.number)):
        with store.folder.skipping_unreadable():
            sweep = version.load()
            rows.append(
                {
                    "name": version.name,
                    "version": version.number,
                    "latest": version.is_latest,
                    "date": _iso(version.created),
                    "last_run": _iso(version.content["started"]),
                    "cells": len(sweep.cells),
                    "trials": int(store.count(Dataset.TRIALS, sweep.cells).sum()),
                    "planned_trials": sweep.trials,
                    "bytes": store.bytes_of(Ranges.of_cells(sweep.cells)),
                }
            )
    return rows


def version_table(rows: list[dict[str, Any]]) -> Table:
    lines = [
        [
            f"{row['name']}@{row['version']}",
            "latest" if row["latest"] else "",
            date(datetime.fromisoformat(row["date"]).timestamp()),
            number(row["cells"]),
            " of ".join(dict.fromkeys(f"{row[key]:,}" for key in ("trials", "planned_trials"))),
            size(row["bytes"]),
        ]
        for row in rows
    ]
    return Table(["sweep", "", "first run", "cells", "trials", "size"], lines, 3)


def merge(sources: Sequence[Path], out: Path) -> bool:
    """Copy these folders' sweeps and trials into `out`. Returns whether all their files could be read."""
    target = Folder(out)
    folders = [Folder(source, is_read_only=True) for source in sources]
    for folder in folders:
        if target.root.is_relative_to(folder.root):
            raise InputError(f"{folder.root} cannot be merged into itself; name another --out")
        load_sweep(folder)  # raises if it is no results folder
    with locked(target) as writer:
        repair.repair(target)
        for folder in folders:
            merged = merging.merge(folder, writer)
            added = f"{counted(merged.versions, 'new version')} of sweeps, and {counted(merged.trials, 'new trial')}"
            terminal.say(f"{folder.root}: {added}")
            if merged.cells_apart:
                terminal.say(
                    f"note: {counted(merged.cells_apart, 'cell')} kept apart, since this folder has the same "
                    "settings with other code, data or results"
                )
    terminal.say("`marginlab sweeps` lists them, and `marginlab ui NAME` brings one into MLflow.")
    return not any(folder.has_skipped for folder in folders)


def remove(titles: Sequence[str], out: Path, confirm: Callable[[], bool]) -> bool:
    """Show what goes with these sweeps, and remove it if `confirm` agrees. Returns whether it did."""
    folder = Folder(out)
    for title in titles:
        find_version(folder, title)  # before the lock, which would create the folder
    with locked(folder):
        repair.repair(folder)
        store = Store(folder)
        plan = removal.plan_removal(store, titles)
        # MLflow shows a sweep's latest version, so removing that one resets what MLflow holds.
        shown = [version for version in plan.versions if version.is_latest]
        runs = _runs_to_purge(folder, plan)
        _describe(store, plan, len(runs))
        if not confirm():
            return False
        for version in shown:
            sync_state.forget(folder, version)
        purging.purge(folder, runs, [version.name for version in shown])
        removal.remove(store, plan)
    terminal.say("Removed.")
    for name in {version.name for version in shown} - set(plan.names):
        terminal.say(
            f"An earlier version of {name} is now its latest. For MLflow: {command_line('sync', name, out)}"
        )
    return True


def _runs_to_purge(folder: Folder, plan: removal.Removal) -> list[purging.RunToPurge]:
    runs = []
    for name in {version.name for version in plan.versions}:
        kept = [version for version in plan.kept if version.name == name]
        kept_cells = None
        if any(version.is_latest for version in kept):
            kept_cells = {id for version in kept for id in id_texts(version.load().cells.ids)}
        runs += purging.runs_to_purge(folder, name, kept_cells)
    return runs


def _describe(store: Store, plan: removal.Removal, runs: int) -> None:
    terminal.print_table(*version_table(list_versions(store, plan.versions)).content)
    trials = int(store.index(Dataset.TRIALS).count(plan.trials).sum())
    pages = [page for name in plan.names for page in store.folder.pages_of(name)]
    lines = [
        "",
        f"This also removes {counted(trials, 'trial')} that no other sweep uses ({size(store.bytes_of(plan.trials))}), "
        f"{counted(runs, 'run')} in this folder's MLflow, and {counted(len(pages), 'report')}.",
    ]
    servers = {uri for version in plan.versions if (uri := version.content.get("tracking_uri"))}
    terminal.print_lines([*lines, *(f"The runs at {uri} stay." for uri in sorted(servers))])


def _iso(seconds: float) -> str:
    return datetime.fromtimestamp(seconds).astimezone().isoformat(timespec="seconds")
