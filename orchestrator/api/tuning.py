"""`marginlab tune`: races a sweep's settings, and then scores the winner against the default on fresh seeds.

`analysis.racing` decides which settings each round eliminates.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

from optimizer.errors import InputError
from orchestrator import terminal
from orchestrator.analysis.judgement import Judgement, judge
from orchestrator.analysis.racing import Race
from orchestrator.analysis.results import read_results
from orchestrator.analysis.samples import samples_of
from orchestrator.api.sweeping import (
    RunOptions,
    announce,
    open_environment,
    report_faults,
    reporting_interruption,
)
from orchestrator.execution.runner import RunSummary, Session, open_session
from orchestrator.plan import limits
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.definition import definition_text
from orchestrator.plan.planner import plan
from orchestrator.plan.request import Request
from orchestrator.plan.sweep import Sweep
from orchestrator.report import answer
from orchestrator.report.text import counted
from orchestrator.spelling import command_line

TUNED = "tuned"  # this and the next are the labels of the final comparison
DEFAULT = "default"


@dataclass(frozen=True)
class Tuning:
    """The result of `tune`."""

    race: Sweep
    fresh: Sweep  # the winner and the default, on seeds that took no part in the race
    winner: Cells
    full_trials: int  # the number of trials in the whole design
    judgement: Judgement | None  # on the fresh seeds, with the default as the baseline
    summary: RunSummary

    @property
    def trials(self) -> int:
        return self.race.trials + self.fresh.trials


def tune(request: Request, options: RunOptions) -> Tuning:
    with open_environment(options) as environment:
        design = plan(request)
        Race(design)  # refuses a design that cannot be raced, before anything starts
        stem = design.name[: limits.NAME_CHARACTERS - len(TUNED) - 1]
        names = [f"{stem}-race", f"{stem}-{TUNED}"]
        with (
            reporting_interruption(),
            terminal.showing_progress() as progress,
            open_session([_named(design, name) for name in names], environment, progress) as session,
        ):
            race, winner = _race(_named(design, names[0]), session)
            run = session.prepare(_on_fresh_seeds(request, _named(design, names[1]), winner))
            run.complete()
        summary = RunSummary([race, run.sweep], session.failed, session.mlflow_error)
        report_faults(summary, options)
    samples = samples_of(read_results(session.store, run.sweep.cells), run.sweep.labels)
    is_scored = {sample.configuration for sample in samples} == {TUNED, DEFAULT}
    return Tuning(
        race, run.sweep, winner, design.trials, judge(samples, DEFAULT) if is_scored else None, summary
    )


def _named(sweep: Sweep, name: str) -> Sweep:
    return replace(sweep, name=name, definition=sweep.definition | {"name": name})


def _race(design: Sweep, session: Session) -> tuple[Sweep, Cells]:
    """Run the rounds. Returns the sweep with all their trials, and the winner's cells."""
    run = session.prepare(design)
    race = Race(run.sweep)
    for number, seeds in enumerate(race.rounds, 1):
        run.sweep = race.extended(seeds)
        if number == 1:
            announce([(run.sweep, run.gaps())], session.environment)
        terminal.say(
            f"round {number} of {len(race.rounds)}: {counted(len(race.alive), 'setting')}, {counted(seeds, 'seed')}"
        )
        run.complete(is_interim=number < len(race.rounds))
        results = read_results(
            session.store, run.sweep.cells.take(race.rows_of(race.alive)), with_targets=False
        )
        if not results.counts.any():
            raise InputError("no trial of the race has finished, so there is no winner")
        race.eliminate(results)
    return run.sweep, race.winner


def _on_fresh_seeds(request: Request, design: Sweep, winner: Cells) -> Sweep:
    """Plan the winner beside its optimizer's defaults. Options that the design does not vary stay as written."""
    best = winner[0]
    own = design.cells.take(
        design.cells.by_template(lambda cell: cell.optimizer == best.optimizer, bool).nonzero()[0]
    )
    varied = [name for name in own.names("written") if own.column("written", name).varies]
    fixed = {name: value for name, value in best.written.items() if name not in varied}

    def planned(settings_by_label: dict[str, dict[str, Any]]) -> Sweep:
        grids = [
            _grid(cell, label, options) for label, options in settings_by_label.items() for cell in winner
        ]
        table = design.definition | {"seed": (best.seed + 1) % 2**63, "grid": grids}
        return plan(Request(request.file, {}, table, design.code))

    terminal.say("the winner and the default, on fresh seeds")
    if all(winner.has_default(name).all() for name in varied):
        terminal.say("note: the winner is its optimizer's default, so there is nothing to compare")
    else:
        try:
            return planned({TUNED: best.written, DEFAULT: fixed})
        except InputError as error:
            terminal.say(f"note: there is no default to compare with: {error}")
    return planned({TUNED: best.written})


def _grid(cell: Cell, label: str, options: dict[str, Any]) -> dict[str, Any]:
    """Return a grid with just this cell's problem and optimizer."""
    grid = {
        "label": label,
        "problem": [cell.problem],
        "dim": cell.dim,
        "instance": cell.instance,
        "params": cell.written_params,
        "optimizer": [cell.optimizer],
        "options": options,
        "budget": cell.written_budget,
        "target": cell.written_target,
        "trials": cell.trials,
    }
    return {key: value for key, value in grid.items() if value is not None}


def as_json(tuning: Tuning) -> dict[str, Any]:
    best = tuning.winner[0]
    score = None
    if tuning.judgement:
        for standing in tuning.judgement.standings:
            if standing.configuration == TUNED:
                ratio, low, high = (float(own) if math.isfinite(own) else None for own in standing.ert_ratio)
                score = {"verdict": standing.verdict, "ert_ratio": ratio, "ert_ratio_interval": [low, high]}
    return {
        "optimizer": best.optimizer,
        "options": best.written,
        "trials": tuning.trials,
        "against_default": score,
        "sweeps": [tuning.race.name, tuning.fresh.name],
    }


def print_summary(tuning: Tuning, options: RunOptions) -> None:
    lines = [
        "",
        f"Tuning took {counted(tuning.trials, 'trial')}. Running every setting in full takes {tuning.full_trials:,}.",
    ]
    if tuning.judgement:
        lines += [
            f"On fresh seeds, against the defaults of {tuning.winner[0].optimizer_label}:",
            *answer.sentences(tuning.judgement, DEFAULT),
        ]
    terminal.print_lines([*lines, "", "The winner, as a grid to paste:", ""])
    print(_pasteable(tuning.winner), flush=True)
    terminal.say(f"Figures: {command_line('report', tuning.fresh.name, options.out)}")


def _pasteable(winner: Cells) -> str:
    """Return the winner's grids as TOML, with those that differ in only one key merged."""
    grids = [
        {
            key: value if isinstance(value, dict | list) else [value]
            for key, value in _grid(cell, TUNED, cell.written).items()
        }
        for cell in winner
    ]
    for key in ("instance", "dim", "problem"):
        joined: dict[str, dict[str, Any]] = {}
        for grid in grids:
            first = joined.setdefault(repr({name: own for name, own in grid.items() if name != key}), grid)
            if first is not grid:
                first[key] = first[key] + grid[key]
        grids = list(joined.values())
    return definition_text({"grid": [{key: _unlisted(own) for key, own in grid.items()} for grid in grids]})


def _unlisted(value: Any) -> Any:
    return value[0] if isinstance(value, list) and len(value) == 1 else value
