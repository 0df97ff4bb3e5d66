"""A page: one HTML file that needs no other, with each figure also saved as PNG and PDF."""

import base64
import io
from dataclasses import dataclass, field
from pathlib import Path

import jinja2
from matplotlib.figure import Figure

from orchestrator.constants import __version__
from orchestrator.report.text import Table
from orchestrator.store.files import write_atomically

MOST_ROWS = 3000


@dataclass(frozen=True)
class Picture:
    name: str  # of its files; never a user's text
    figure: Figure
    caption: str


Block = str | Table | Picture


@dataclass(frozen=True)
class Section:
    title: str
    blocks: list[Block]


@dataclass(frozen=True)
class Page:
    title: str
    lead: str
    sections: list[Section]
    warnings: list[str] = field(default_factory=list)


def write_page(page: Page, folder: Path) -> Path:
    pictures = [block for section in page.sections for block in section.blocks if isinstance(block, Picture)]
    images = {picture.name: base64.b64encode(_save(picture, folder)).decode() for picture in pictures}
    for old in (*folder.glob("*.png"), *folder.glob("*.pdf")):
        if old.stem not in images:
            old.unlink()
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("orchestrator.report", ""),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    html = templates.get_template("page.html").render(
        page=page, images=images, most_rows=MOST_ROWS, version=__version__
    )
    write_atomically(folder / "report.html", html.encode())
    return folder / "report.html"


def _save(picture: Picture, folder: Path) -> bytes:
    png, pdf = io.BytesIO(), io.BytesIO()
    picture.figure.savefig(png, format="png", dpi=160)
    picture.figure.set_layout_engine("none")  # it is laid out now, and doing that again is slow
    picture.figure.savefig(pdf, format="pdf", metadata={"CreationDate": None})
    write_atomically(folder / f"{picture.name}.png", png.getvalue())
    write_atomically(folder / f"{picture.name}.pdf", pdf.getvalue())
    return png.getvalue()
