"""A report's page, and its writing as one self-contained HTML file.

Each figure is also saved beside it as PNG, PDF and CSV, and each named table as LaTeX.
"""

import base64
from dataclasses import dataclass, field
from pathlib import Path

import jinja2

from orchestrator.constants import __version__
from orchestrator.report.latex import latex
from orchestrator.report.saving import ENDINGS, saved
from orchestrator.report.style import PanelFigure
from orchestrator.report.text import Table
from orchestrator.store.files import write_atomically

MAX_ROWS = 3000
UNFOLDED_ROWS = 14


@dataclass(frozen=True)
class Picture:
    name: str  # of its files; never a user's text
    figure: PanelFigure
    caption: str


@dataclass(frozen=True)
class Listing:
    """Lines of code, or of a diff."""

    lines: list[str]


PageItem = str | Table | Picture | Listing


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[PageItem]


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    sections: list[Section]
    warnings: list[str] = field(default_factory=list)

    @property
    def blocks(self) -> list[PageItem]:
        return [block for section in self.sections for block in section.blocks]

    @property
    def pictures(self) -> list[Picture]:
        return [block for block in self.blocks if isinstance(block, Picture)]


def write_page(page: Page, folder: Path) -> Path:
    pictures = zip(page.pictures, saved([picture.figure for picture in page.pictures]), strict=True)
    files = {picture.name + ending: content for picture, own in pictures for ending, content in own.items()}
    tables = [block for block in page.blocks if isinstance(block, Table) and block.name]
    files |= {f"table-{table.name}.tex": latex(table).encode() for table in tables}
    earlier = [image.with_suffix(ending) for image in folder.glob("*.png") for ending in ENDINGS]
    for old in (*earlier, *folder.glob("table-*.tex")):
        if old.name not in files:
            old.unlink(missing_ok=True)
    for name, content in files.items():
        write_atomically(folder / name, content)
    images = {
        picture.name: base64.b64encode(files[f"{picture.name}.png"]).decode() for picture in page.pictures
    }
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("orchestrator.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = templates.get_template("page.html").render(
        page=page, images=images, most_rows=MAX_ROWS, unfolded_rows=UNFOLDED_ROWS, version=__version__
    )
    write_atomically(folder / "report.html", html.encode())
    return folder / "report.html"
