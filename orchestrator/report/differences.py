"""The report on several sweeps or versions, which opens with what differs between them."""

import difflib
import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from optimizer.errors import InputError
from orchestrator.plan.combining import combined
from orchestrator.plan.labels import listed
from orchestrator.plan.sweep import Sweep
from orchestrator.report import answer
from orchestrator.report.page import Listing, Page, PageItem, Section
from orchestrator.report.sweep_page import sweep_page
from orchestrator.report.text import Table, date
from orchestrator.store.reader import Store
from orchestrator.store.records import Records
from orchestrator.store.sweeps import StoredSweep

_LONGEST_DIFF = 400  # lines


def comparison_page(
    store: Store, versions: Sequence[StoredSweep], baseline: str | None, only: Mapping[str, Any] | None
) -> Page:
    names = [version.name for version in versions]
    titles = [v.name if v.is_latest and names.count(v.name) == 1 else v.title for v in versions]
    if len(set(titles)) < len(titles):
        raise InputError(f"{max(titles, key=titles.count)} is named twice")
    sweeps = {title: version.load() for title, version in zip(titles, versions, strict=True)}
    page = sweep_page(store, combined(sweeps), baseline, only, with_sensitivity=False)
    dates = ["first run", *(date(version.created) for version in versions)]
    section = Section("What differs", _differences(store, sweeps, dates))
    return replace(page, title=f"Sweeps {listed(titles)}", sections=[section, *page.sections])


def difference_lines(page: Page) -> Iterator[str]:
    """Yield what the page's first section says, in brief, for the terminal."""
    for block in page.sections[0].blocks:
        if isinstance(block, Table):
            for key, *values in block.rows:
                pairs = zip(block.header[1:], values, strict=True)
                yield f"{key}: {'; '.join(f'{value} in {title}' for title, value in pairs)}"
        elif isinstance(block, Listing):
            yield f"code: {block.lines[0].removeprefix('--- ')} differs from {block.lines[1].removeprefix('+++ ')}"
        else:
            yield str(block)


def _differences(store: Store, sweeps: dict[str, Sweep], dates: list[str]) -> list[PageItem]:
    records = Records(store)
    facts = [_facts(store, records, sweep) for sweep in sweeps.values()]
    keys = dict.fromkeys(key for own in facts for key in own)
    rows = [[key, *(own.get(key, "–") for own in facts)] for key in keys]
    rows = [row for row in rows if len(set(row[1:])) > 1]
    diffs = [diff for pair in itertools.pairwise(sweeps.items()) for diff in _code_diffs(*pair)]
    blocks: list[PageItem] = [Table(["", *sweeps], [dates, *rows], len(dates), "differences"), *diffs]
    if not rows and not diffs:
        is_same = len({np.sort(sweep.cells.ids).tobytes() for sweep in sweeps.values()}) == 1
        blocks.append(
            "They have the same cells."
            if is_same
            else "Their values, code and known files are the same. So they combine those values differently, or an "
            "input that marginlab cannot see differed, such as an environment variable."
        )
    return blocks


def _facts(store: Store, records: Records, sweep: Sweep) -> dict[str, str]:
    """Return what was run, and the digests of the code and files that have no source to compare."""
    facts = {row[0]: row[1] for row in answer.what_was_run(store, sweep.cells).rows}
    facts["labels"] = listed(filter(None, (cell.label for cell in sweep.cells.templates))) or "–"
    digests = {(f"the object {name}", code.digest) for name, code in sweep.code.items() if code.fingerprint}
    for position in np.unique(records.origin_codes(sweep.cells.ids)):
        if position >= 0 and (provenance := records.origins[position].provenance):
            digests.add(("marginlab's code", provenance.source))
            digests |= {(f"the file {path}", digest) for path, digest in provenance.files.items()}
    for key, own in itertools.groupby(sorted(digests), lambda pair: pair[0]):
        facts[key] = "digest " + listed(digest[:8] for _, digest in own)
    return facts


def _code_diffs(first: tuple[str, Sweep], second: tuple[str, Sweep]) -> Iterator[Listing]:
    """Yield a unified diff for each source file that both sweeps have, unless it is the same."""
    before = _sources(first[1])
    after = _sources(second[1])
    pairs = {(key[1], before[key], after[key]) for key in before.keys() & after.keys()}
    for path, old, new in sorted(pairs):
        names = f"{path} in {first[0]}", f"{path} in {second[0]}"
        lines = list(difflib.unified_diff(old.splitlines(), new.splitlines(), *names, lineterm=""))
        if len(lines) > _LONGEST_DIFF:
            lines[_LONGEST_DIFF:] = [f"… and {len(lines) - _LONGEST_DIFF:,} more lines"]
        if lines:
            yield Listing(lines)


def _sources(sweep: Sweep) -> dict[tuple[str, str], str]:
    """Return the text of each source, by the file that the sweep names and its own path."""
    return {(code.main, path): text for code in sweep.code.values() for path, text in code.sources.items()}
