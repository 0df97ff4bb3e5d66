"""Messages and progress on standard error, and tables on standard output. Users' text is never markup."""

import contextlib
import logging
import re
import time
from collections.abc import Iterator, Sequence
from typing import Literal

from rich import box, progress
from rich.console import Console
from rich.table import Table
from rich.text import Text

_messages = Console(stderr=True, highlight=False, soft_wrap=True)
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_PLAIN_PROGRESS_SECONDS = 10


def _text(content: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("�", content), style)


def say(message: str) -> None:
    _messages.print(_text(message))


def complain(message: str) -> None:
    _messages.print(Text("error: ", "bold red") + _text(message))


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            complain(record.getMessage())
        else:
            _messages.print(Text("note: ", "yellow") + _text(record.getMessage()))


def show_log() -> None:
    log = logging.getLogger("orchestrator")
    log.handlers, log.propagate = [_Log()], False


def print_lines(lines: Sequence[str]) -> None:
    print(_text("\n".join(lines)).plain)


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """Nothing is cut short: a number that lost its last digits would mislead. Only closing prose wraps."""
    console = Console(highlight=False)
    wraps = console.is_terminal and text_columns == len(header) and console.width >= 80
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for position, name in enumerate(header):
        justify: Literal["left", "right"] = "left" if position < text_columns else "right"
        table.add_column(_text(name), justify=justify, no_wrap=position < len(header) - 1, overflow="fold")
    for row in rows:
        table.add_row(*map(_text, row))
    console.width = console.width if wraps else 10_000
    with console.capture() as drawn:
        console.print(table)
    print("\n".join(line.rstrip() for line in drawn.get().splitlines()), flush=True)


class Progress:
    """A bar with the time left on a terminal, and an occasional line anywhere else."""

    def __init__(self, bar: progress.Progress) -> None:
        self._bar = bar
        self._next_line = time.monotonic() + _PLAIN_PROGRESS_SECONDS

    def stage(self, name: str, total: int | None = None) -> None:
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(name, total=total)

    def advance(self, amount: int) -> None:
        self._bar.advance(self._task, amount)
        if not _messages.is_terminal and time.monotonic() > self._next_line:
            self._next_line = time.monotonic() + _PLAIN_PROGRESS_SECONDS
            (task,) = self._bar.tasks
            left = "" if task.time_remaining is None else f", about {task.time_remaining:.0f} s left"
            say(f"{task.description}: {task.completed:,.0f} of {task.total:,.0f}{left}")


@contextlib.contextmanager
def showing_progress() -> Iterator[Progress]:
    bar = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeRemainingColumn(),
        progress.TextColumn("left"),
        console=_messages,
        transient=True,
        refresh_per_second=4,
        redirect_stdout=False,
        disable=not _messages.is_terminal,
    )
    with bar:
        yield Progress(bar)
