"""Figures as PNG, PDF and CSV."""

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
from orchestrator.report.style import DPI, Sheet
from orchestrator.report.text import inert

ENDINGS = (".png", ".pdf", ".csv")
_MOST_CORES = 4

_inherited: list[Sheet] = []  # in a forked child


def saved(sheets: list[Sheet]) -> list[dict[str, bytes]]:
    """Each one's files, by their endings. Forked children have the figures without pickling, and only draw."""
    cores = min(len(os.sched_getaffinity(0)), len(sheets), _MOST_CORES) if sys.platform == "linux" else 1
    if cores > 1:
        with (
            contextlib.suppress(OSError, NotImplementedError),  # no room for a process, or no semaphores
            contextlib.closing(Children()) as children,
            futures.ProcessPoolExecutor(
                cores, multiprocessing.get_context("fork"), _inherit, (sheets, children)
            ) as pool,
        ):
            return list(pool.map(_files_of_inherited, range(len(sheets))))
    return list(map(_files, sheets))


def _inherit(sheets: list[Sheet], children: Children) -> None:
    children.adopt(os.getpid())
    _inherited.extend(sheets)
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _files_of_inherited(position: int) -> dict[str, bytes]:
    return _files(_inherited[position])


def _files(sheet: Sheet) -> dict[str, bytes]:
    png = io.BytesIO()
    pdf = io.BytesIO()
    numbers = io.StringIO()
    sheet.savefig(png, format="png", dpi=DPI, pil_kwargs={"compress_level": 3})
    # A PDF's text is laid out already, and cutting down a font's layout tables is most of what saving it costs.
    unwanted = [*subset.Options().drop_tables, "GPOS", "GSUB", "GDEF", "MATH", "kern"]
    with mock.patch.object(subset.Options, "_drop_tables_default", unwanted, create=True):
        sheet.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    rows = (
        ["" if isinstance(value, float) and math.isnan(value) else inert(value) for value in row]
        for row in sheet.numbers
    )
    csv.writer(numbers, lineterminator="\n").writerows([Sheet.HEADER, *rows])
    return dict(zip(ENDINGS, (png.getvalue(), pdf.getvalue(), numbers.getvalue().encode()), strict=True))
