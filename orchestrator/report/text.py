"""Formats numbers and tables as text, for the terminal and for pages alike."""

import itertools
import math
import re
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

from benchmarks.problems.problem import Family
from optimizer.options import ComputedDefault
from orchestrator.analysis.results import SweepResults
from orchestrator.analysis.rows import cell_rows
from orchestrator.plan.cell import Cell
from orchestrator.plan.cells import Cells
from orchestrator.plan.column import show
from orchestrator.plan.labels import Labels

_NAME_COLUMNS = ("problem", "variant", "dim")


class Table(NamedTuple):
    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1  # the leading ones; the others hold numbers
    name: str = ""  # if it has one, a page also saves it as LaTeX

    @property
    def content(self) -> tuple[list[str], list[list[str]], int]:
        return self.header, self.rows, self.text_columns


def number(value: float | None, digits: int = 4) -> str:
    if value is None or math.isnan(value):
        return "–"
    if math.isinf(value):
        return "∞" if value > 0 else "−∞"
    return f"{value:,.0f}" if 10 ** (digits - 1) <= abs(value) < 1e9 else f"{value:,.{digits}g}"


def share(value: float | None) -> str:
    return "–" if value is None or math.isnan(value) else f"{value:.2f}"


def p_value(p: float) -> str:
    return "< 0.001" if p < 0.001 else f"{p:.3f}"


def interval(low: float | None, high: float | None, digits: int = 4) -> str:
    return (
        "–"
        if low is None or math.isnan(low)
        else f"{number(low, digits)} to {number(math.inf if high is None else high, digits)}"
    )


def with_interval(value: float, low: float, high: float) -> str:
    return number(value, 3) + ("" if math.isnan(low) else f" ({interval(low, high, 3)})")


def group_name(group: tuple[str, int]) -> str:
    return "{}, N = {}".format(*group)


def inert(value: Any) -> Any:
    """Make a value safe for CSV, where a spreadsheet would run text that starts like a formula."""
    return (
        f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value
    )


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def size(count: float) -> str:
    """Format a number of bytes with two digits and its unit."""
    power = min(max(int(math.log10(max(count, 1)) // 3), 1), 5)
    return f"{float(f'{count / 1000**power:.2g}'):,g} {' kMGTP'[power]}B"


def date(seconds: float) -> str:
    """Format a time in seconds since 1970, to the minute and in the local time zone."""
    return time.strftime("%Y-%m-%d %H:%M", time.localtime(seconds))


def default_text(default: Any) -> str:
    return default.text if isinstance(default, ComputedDefault) else show(default)


def problem_table(families: Iterable[Family]) -> Table:
    """Return the table of `marginlab list`, in which the numbered functions of a suite share one row."""
    rows = []
    for _, group in itertools.groupby(families, lambda family: re.sub(r"/f\d+$", "", family.name)):
        first, *others = group
        rows.append([f"{first.name} to {others[-1].name}" if others else first.name, first.summary])
    return Table(["problem", ""], rows, 2)


def plan_table(cells: Cells, labels: Labels) -> Table:
    rows = [
        [*_names(cell, labels), number(cell.trials), number(cell.budget), number(cell.target)]
        for cell in cells
    ]
    return Table([*_NAME_COLUMNS, "trials", "budget", "target"], rows, 2)


def cell_table(results: SweepResults, labels: Labels) -> Table:
    """Return the cells' results, with only the columns that say something about them."""
    cells = results.cells.templates
    summaries = list(cell_rows(results, labels))
    columns: dict[str, Any] = {}
    if any(cell.target is not None for cell in cells):
        columns["solved"] = lambda s: f"{s['successes']}/{s['trials']}" if s["target"] is not None else "–"
        columns["evals median"] = lambda s: number(s["evals_median"])
        columns["quartiles"] = lambda s: interval(s["evals_q1"], s["evals_q3"])
        columns["ERT"] = lambda s: number(s["ert"])
    else:
        columns["trials"] = lambda s: number(s["trials"])
    if any(s["feasible"] is not None for s in summaries):
        columns["feasible"] = lambda s: "–" if s["feasible"] is None else f"{s['feasible']}/{s['trials']}"
    if any(s["trials"] and 2 * s["successes"] <= s["trials"] for s in summaries):
        # Unless the optimum is zero, best values share their leading digits.
        digits = 4 if all(cell.f_optimum == 0 for cell in cells) else 7
        columns["best f median"] = lambda s: number(s["best_f_median"], digits)
        columns["best f quartiles"] = lambda s: interval(s["best_f_q1"], s["best_f_q3"], digits)
        if any(s["targets_reached"] is not None for s in summaries):
            columns["targets reached"] = lambda s: share(s["targets_reached"])
    for key in ("failed", "missing"):
        if any(s[key] for s in summaries):
            columns[key] = lambda s, key=key: number(s[key])
    rows = [
        [*_names(cell, labels), *(text(summary) for text in columns.values())]
        for cell, summary in zip(results.cells, summaries, strict=True)
    ]
    return Table([*_NAME_COLUMNS, *columns], rows, 2, "cells")


def _names(cell: Cell, labels: Labels) -> list[str]:
    instance = "" if cell.instance is None else f" i={cell.instance}"
    return [labels.problem(cell) + instance, labels.configuration(cell).label, str(cell.dim)]
