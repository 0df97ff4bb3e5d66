"""Renders a page's figures as PNG and PDF, and their numbers as CSV, on several cores where that is possible."""

import contextlib
import csv
import io
import math
import multiprocessing
import os
import signal
import sys
from concurrent import futures
from unittest import mock

from fontTools import subset

from optimizer.processes.children import Children
from orchestrator.report.style import DPI, PanelFigure
from orchestrator.report.text import inert

ENDINGS = (".png", ".pdf", ".csv")
_MAX_CORES = 4

_inherited: list[PanelFigure] = []  # in a forked child


def saved(figures: list[PanelFigure]) -> list[dict[str, bytes]]:
    """Return each figure's files by their endings. Forked children inherit the figures, so none is pickled."""
    cores = min(len(os.sched_getaffinity(0)), len(figures), _MAX_CORES) if sys.platform == "linux" else 1
    if cores > 1:
        with (
            contextlib.suppress(OSError, NotImplementedError),  # no room for a process, or no semaphores
            contextlib.closing(Children()) as children,
            futures.ProcessPoolExecutor(
                cores, multiprocessing.get_context("fork"), _inherit, (figures, children)
            ) as pool,
        ):
            return list(pool.map(_files_of_inherited, range(len(figures))))
    return list(map(_files, figures))


def _inherit(figures: list[PanelFigure], children: Children) -> None:
    children.adopt(os.getpid())
    _inherited.extend(figures)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _files_of_inherited(position: int) -> dict[str, bytes]:
    return _files(_inherited[position])


def _files(figure: PanelFigure) -> dict[str, bytes]:
    png = io.BytesIO()
    pdf = io.BytesIO()
    numbers = io.StringIO()
    figure.savefig(png, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    # A PDF's text is already laid out, and subsetting a font's layout tables is most of what saving it costs.
    # Matplotlib passes no options to fontTools, so its default is patched.
    unwanted = [*subset.Options().drop_tables, "GPOS", "GSUB", "GDEF", "MATH", "kern"]
    with mock.patch.object(subset.Options, "_drop_tables_default", unwanted, create=True):
        figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    rows = (
        ["" if isinstance(value, float) and math.isnan(value) else inert(value) for value in row]
        for row in figure.numbers
    )
    csv.writer(numbers, lineterminator="\n").writerows([PanelFigure.HEADER, *rows])
    return dict(zip(ENDINGS, (png.getvalue(), pdf.getvalue(), numbers.getvalue().encode()), strict=True))
