"""All that the commands print: messages and progress on standard error, and tables on standard output.

Users' text is never read as markup, and its control characters are replaced.
"""

import codecs
import contextlib
import logging
import os
import re
import sys
import textwrap
import threading
import time
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

from rich import progress
from rich.cells import cell_len
from rich.console import Console
from rich.live import Live
from rich.text import Text

_messages = Console(stderr=True, highlight=False, soft_wrap=True)
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LINE_SECONDS = 10, 600  # between two lines of progress in a log: at least, and at most
_LINE_SHARE = 0.1  # of the time so far
_GUTTER = "   "
_UNLIMITED = 10_000  # the width of output that is not a terminal
_MIN_PROSE = 24  # the least width of a wrapped last column

SPELT_OUT = "marginlab"  # the name of our codec error handler, for a character that a stream cannot encode
_SPELLINGS = {
    "α": "alpha",
    "σ": "sigma",
    "λ": "lambda",
    "µ": "u",
    "×": "x",
    "·": "*",
    "–": "-",
    "−": "-",
    "…": "...",
    "∞": "inf",
    "≤": "<=",
    "≥": ">=",
    "§": "S",
    "²": "^2",
    "⁵": "^5",
    "⁶": "^6",
    "±": "+-",
    "�": "?",
}


def _text(content: str, style: str = "") -> Text:
    return Text(_CONTROL.sub("�", content), style)


def say(message: str) -> None:
    _messages.print(_text(message))


def print_error(message: str) -> None:
    _messages.print(Text("error: ", "bold red") + _text(message))


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.levelno >= logging.ERROR:
            print_error(record.getMessage())
        else:
            _messages.print(Text("note: ", "yellow") + _text(record.getMessage()))


@contextlib.contextmanager
def showing_log() -> Iterator[None]:
    """Within the block, print the package's log messages as notes and errors."""
    log = logging.getLogger("orchestrator")
    before = log.handlers, log.propagate
    log.handlers = [_Log()]
    log.propagate = False
    try:
        yield
    finally:
        log.handlers, log.propagate = before


@contextlib.contextmanager
def silenced() -> Iterator[None]:
    """Discard all that this process prints within the block."""
    with (
        Path(os.devnull).open("w", encoding="utf-8") as nowhere,
        contextlib.redirect_stdout(nowhere),
        contextlib.redirect_stderr(nowhere),
    ):
        yield


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    signs = error.object[error.start : error.end]
    plain = (_SPELLINGS.get(sign) or unicodedata.normalize("NFKC", sign) for sign in signs)
    return "".join(plain).encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(SPELT_OUT, _spell_out)


def encodable(text: str, stream: Any) -> str:
    """Return the text with any character that the stream cannot encode spelt out."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return text.encode(encoding, SPELT_OUT).decode(encoding)


def print_lines(lines: Sequence[str]) -> None:
    total_width = _width(Console(force_jupyter=False))
    for line in lines:
        print(textwrap.fill(_text(line).plain, total_width, break_on_hyphens=False))


def _width(console: Console) -> int:
    return console.width if console.is_terminal or "COLUMNS" in os.environ else _UNLIMITED


def print_table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> None:
    """Print a table in which nothing is cut short, since a number that lost its last digits would mislead.

    The first `text_columns` are aligned left. On a narrow terminal the last column wraps if it is text, and otherwise
    the table becomes a list of records.
    """
    console = Console(highlight=False, force_jupyter=False)
    total_width = _width(console)
    header, *rows = (
        [encodable(_CONTROL.sub("�", text).replace("\n", " "), sys.stdout) for text in row]
        for row in (header, *rows)
    )
    widths = [max(map(cell_len, column)) for column in zip(header, *rows, strict=True)]
    indent = sum(widths[:-1]) + len(_GUTTER) * (len(widths) - 1)  # of the last column
    if indent + widths[-1] > total_width:
        if text_columns < len(header) or indent + _MIN_PROSE > total_width:
            _print_records(header, rows, total_width)
            return
        widths[-1] = total_width - indent

    def line(row: Sequence[str]) -> str:
        if cell_len(row[-1]) > widths[-1]:
            row = [
                *row[:-1],
                f"\n{' ' * indent}".join(textwrap.wrap(row[-1], widths[-1], break_on_hyphens=False)),
            ]
        paddings = (" " * (width - cell_len(text)) for text, width in zip(row, widths, strict=True))
        return _GUTTER.join(
            text + padding if position < text_columns else padding + text
            for position, (text, padding) in enumerate(zip(row, paddings, strict=True))
        ).rstrip()

    console.print(Text(line(header), "bold"), soft_wrap=True)
    print(
        ("─" if encodable("─", sys.stdout) == "─" else "-") * (indent + widths[-1]),
        *map(line, rows),
        sep="\n",
        flush=True,
    )


def _print_records(header: Sequence[str], rows: Sequence[Sequence[str]], total_width: int) -> None:
    indent = max(map(len, header)) + 2
    for row in rows:
        for name, text in zip(header, row, strict=True):
            print(
                textwrap.fill(
                    text.strip() or "–",
                    max(total_width, indent + 10),
                    initial_indent=name.strip().ljust(indent),
                    subsequent_indent=" " * indent,
                    break_on_hyphens=False,
                )
            )
        print(flush=True)


def duration(seconds: float) -> str:
    if seconds < 100:
        return f"{seconds:.0f} s"
    hours, minutes = divmod(round(seconds / 60), 60)
    return f"{hours:,} h {minutes} min" if hours else f"{minutes} min"


@contextlib.contextmanager
def updating_line() -> Iterator[Callable[[str], None]]:
    """Yield a function that shows a line: in place of the last on a terminal, and elsewhere below it if it is new."""
    console = Console(highlight=False, force_jupyter=False)
    last = None

    def show(line: str) -> None:
        nonlocal last
        if console.is_terminal:
            live.update(_text(line), refresh=True)
        elif line != last:
            print(_text(line).plain, flush=True)
        last = line

    live = Live(console=console, auto_refresh=False, transient=True)
    with live if console.is_terminal else contextlib.nullcontext():
        yield show


class ProgressBar:
    """A bar with the time left on a terminal, and an occasional line anywhere else."""

    def __init__(self, bar: progress.Progress) -> None:
        self._bar = bar

    def stage(self, name: str, total: int | None = None) -> None:
        for task in self._bar.task_ids:
            self._bar.remove_task(task)
        self._task = self._bar.add_task(name, total=total)

    def advance(self, amount: int) -> None:
        self._bar.advance(self._task, amount)

    def print_lines_until(self, finished: threading.Event) -> None:
        """Print the progress ever more rarely, so that the log of a long job stays short."""
        began = time.monotonic()
        shortest, longest = _LINE_SECONDS
        while not finished.wait(min(max(_LINE_SHARE * (time.monotonic() - began), shortest), longest)):
            for task in self._bar.tasks:
                if task.total:
                    left = f", about {duration(task.time_remaining)} left" if task.time_remaining else ""
                    say(f"{task.description}: {task.completed:,.0f} of {task.total:,.0f}{left}")


@contextlib.contextmanager
def showing_progress() -> Iterator[ProgressBar]:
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
    shown = ProgressBar(bar)
    finished = threading.Event()
    if not _messages.is_terminal:
        threading.Thread(target=shown.print_lines_until, args=[finished], daemon=True).start()
    try:
        with bar:
            yield shown
    finally:
        finished.set()
