"""Exports a sweep for IOHprofiler or COCO, with a folder for each configuration, as both tools expect."""

import logging
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from optimizer.errors import InputError
from orchestrator.export import formats
from orchestrator.export.histories import History, histories
from orchestrator.plan.cell import Cell, digest
from orchestrator.plan.cells import Cells
from orchestrator.plan.sweep import Sweep
from orchestrator.store.folder import Dataset
from orchestrator.store.reader import Store

log = logging.getLogger(__name__)

_MARK = ".marginlab-export"
_OF_A_SUITE = re.compile(rf"({'|'.join(formats.COCO_SUITES)}|{formats.NEGATED_SUITE})/f(\d+)")
_LACKING = {
    "ioh": "the evaluation of each improvement, which shows only at the next row of a trace, or at the end",
    "coco": "the value of each improvement, so their run times are exact only for the 51 usual targets",
}


def export(store: Store, sweep: Sweep, format: str, to: Path) -> list[Path]:
    cells = _exportable(store, sweep, format)
    labels = sweep.labels
    grouped: dict[str, dict[str, list[Cell]]] = defaultdict(lambda: defaultdict(list))
    for cell in cells:
        name = labels.optimizer(cell) if cell.label else cell.optimizer
        configuration = " ".join([name, *labels.configuration(cell).words])
        grouped[configuration][labels.problem(cell)].append(cell)
    names = _plain_names(list(grouped))
    numbers = _numbered(list(map(labels.problem, cells)))
    places = [to / name for name in names.values()]
    mark = f"{format} {digest(sweep.title)}"
    for place in places:
        if place.exists() and not ((place / _MARK).is_file() and (place / _MARK).read_text() == mark):
            raise InputError(f"{place} exists and is not such an export of this sweep; name another --to")

    inexact = 0
    for (configuration, by_problem), place in zip(grouped.items(), places, strict=True):
        _begin(place, mark)
        for problem, members in by_problem.items():
            by_dim: dict[int, list[History]] = defaultdict(list)
            for cell in members:
                by_dim[cell.dim] += histories(store, cell, of_targets=format == "coco")
            inexact += sum(not history.is_exact for runs in by_dim.values() for history in runs)
            runs = formats.Runs(configuration, names[configuration], *numbers[problem], problem, by_dim)
            for path, text in (formats.coco if format == "coco" else formats.ioh)(runs):
                (place / path).parent.mkdir(exist_ok=True)
                (place / path).write_text(text)
    if inexact:
        log.warning(
            "%s of the trials were stored by marginlab 0.1 and lack %s. Run the sweep with `--trace full` to mend that",
            f"{inexact:,}",
            _LACKING[format],
        )
    return places


def _exportable(store: Store, sweep: Sweep, format: str) -> list[Cell]:
    # One folder of COCO's holds one suite. Of both, it gets the mixed-integer one.
    suites = {cell.problem.partition("/")[0] for cell in sweep.cells.templates}
    suite = next((own for own in reversed(formats.COCO_SUITES) if own in suites), None)
    cells = [cell for cell in sweep.cells if format == "ioh" or cell.problem.startswith(f"{suite}/")]
    if not cells:
        raise InputError(
            f"COCO's format is for {' and '.join(formats.COCO_SUITES)}, which this sweep lacks; use --format ioh"
        )
    if len(cells) < len(sweep.cells):
        log.warning("the cells that are not of %s are left out", suite)
    counts = store.count(Dataset.TRIALS, Cells.of(cells)).tolist()
    if not any(counts):
        raise InputError(f"{sweep.name} has no finished trial to export")
    if lacking := sum(cell.trials for cell in cells) - sum(counts):
        log.warning("%s of the trials are missing or failed, and are left out", f"{lacking:,}")
    return [cell for cell, count in zip(cells, counts, strict=True) if count]


def _begin(place: Path, mark: str) -> None:
    """Prepare a folder: delete an earlier export's files, and keep whatever a user has put beside them."""
    try:
        place.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot write to {place.parent}: {error.strerror}") from None
    (place / _MARK).write_text(mark)
    for path in (*place.glob("IOHprofiler_f*.json"), *place.glob("bbobexp_f*.info")):
        path.unlink()
    for path in place.glob("data_f[0-9]*/"):
        shutil.rmtree(path)


def _plain_names(configurations: Sequence[str]) -> dict[str, str]:
    """Return a folder name for each configuration. It has no dot before a letter, since readers replace endings."""
    names = {
        v: re.sub(r"[^A-Za-z0-9._+-]|\.(?!\d)", "-", v.replace(" ", "_"))[:80].strip("-.")
        for v in configurations
    }
    counts = Counter(name.lower() for name in names.values())
    return {
        v: name if name and counts[name.lower()] == 1 else f"{name}_{digest(v)[:8]}"
        for v, name in names.items()
    }


def _numbered(problems: Sequence[str]) -> dict[str, tuple[str, int]]:
    """Return each problem's suite and function number. A suite's own number is kept unless another problem
    has it.
    """
    numbered: dict[str, tuple[str, int]] = {}
    for position, problem in enumerate(dict.fromkeys(problems), 101):
        match = _OF_A_SUITE.fullmatch(problem)
        suite, number = (match[1], int(match[2])) if match else ("marginlab", position)
        numbered[problem] = suite, position if number in (taken for _, taken in numbered.values()) else number
    return numbered
