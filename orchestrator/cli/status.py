"""The output of `marginlab status`. It reads only the results folder, so it works on any machine that sees that."""

import time
from pathlib import Path

from optimizer.errors import InputError
from orchestrator import terminal
from orchestrator.spelling import command_line
from orchestrator.store.folder import Dataset, Folder
from orchestrator.store.reader import Store
from orchestrator.store.run_status import RunStatus
from orchestrator.store.sweeps import load_sweep, stored_sweeps
from orchestrator.store.writer import is_being_written
from orchestrator.tracking.sync_state import untracked_trials

STARTING_SECONDS = 10.0  # that `--watch` gives a first run to take the folder's lock
_REFRESH_SECONDS = 1.0
_FAILURES_SHOWN = 5


def print_status(out: Path, name: str | None) -> None:
    folder = Folder(out)
    activity = _activity(folder)
    try:
        sweep = load_sweep(folder, name)
    except InputError:
        if not activity or not _is_starting(folder):
            raise
        terminal.print_lines([f"A sweep is starting in {folder.root}, and has stored nothing yet."])
        return
    store = Store(folder)
    done = int(store.count(Dataset.TRIALS, sweep.cells).sum())
    errors = [error for own in store.failures.among(sweep.cells).values() for error in own.values()]
    counts = {
        "trials": sweep.trials,
        "done": done,
        "missing": sweep.trials - done - len(errors),
        "failed": len(errors),
    }
    if sweep.earlier_version is None:
        counts["not yet in MLflow"] = untracked_trials(store, sweep, sweep.tracking_uri)
    terminal.print_table(["sweep", sweep.title], [[key, str(count)] for key, count in counts.items()])
    for error in list(dict.fromkeys(errors))[:_FAILURES_SHOWN]:
        terminal.say(f"a failure: {error}")
    if activity:
        terminal.say(f"A marginlab command is writing to this folder now. {activity}")
    elif counts.get("not yet in MLflow"):
        terminal.say(f"To bring MLflow up to date: {command_line('sync', sweep.name, out)}")


def follow_run(out: Path, name: str | None) -> None:
    """Show what the command that writes to the folder is doing, until it ends."""
    folder = Folder(out)
    deadline = time.monotonic() + (0 if stored_sweeps(folder) else STARTING_SECONDS)
    while not is_being_written(folder) and time.monotonic() < deadline:
        time.sleep(_REFRESH_SECONDS)
    if not _is_starting(folder):
        load_sweep(folder, name)  # a wrong name is refused now, and not after the run
    with terminal.updating_line() as show:
        while activity := _activity(folder):
            show(activity)
            time.sleep(_REFRESH_SECONDS)
    terminal.say("No command is running in this folder now.")


def _is_starting(folder: Folder) -> bool:
    """Return whether a run may have yet to save its sweep, which it does just before its first trial."""
    status = RunStatus.load(folder)
    return is_being_written(folder) and (status.total is None if status else not stored_sweeps(folder))


def _activity(folder: Folder) -> str | None:
    if not is_being_written(folder):
        return None
    status = RunStatus.load(folder)
    if not status:
        return "It is not running trials."
    if not status.total:
        return f"On {status.host}: {status.stage}"
    facts = [f"{status.done:,} of {status.total:,}"]
    if status.rate:
        facts.append(f"{status.rate:,.0f}/s" if status.rate >= 100 else f"{status.rate:.3g}/s")
    if status.cores:
        facts += [f"{status.busy_cores:,} of {status.cores:,} cores busy", f"{status.failed:,} failed"]
    if status.seconds_left is not None:
        facts.append(f"about {terminal.duration(status.seconds_left)} left")
    return f"On {status.host}: {status.stage}, {', '.join(facts)}"
