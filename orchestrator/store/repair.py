"""Repairs a results folder before a run, after a kill or after damage to a file."""

import logging
import os
from pathlib import Path

from orchestrator.store import files, parts
from orchestrator.store.folder import Dataset, Folder

log = logging.getLogger(__name__)


def repair(folder: Folder) -> None:
    """Set damaged parts aside, so that their trials run again, and delete drafts and replaced parts.

    Reading every part would make a resume slow. So only its footer is checked, unless the part has
    changed since the folder was last known to be sound, or a reader has marked it as suspect.
    """
    stamp = _stamp(folder)
    sound_until = stamp.stat().st_mtime_ns if stamp.exists() else 0
    for dataset in Dataset:
        for subfolder in parts.subfolders(folder.root / dataset):
            _repair_subfolder(subfolder, sound_until)
    mark_sound(folder)


def mark_sound(folder: Folder) -> None:
    _stamp(folder).touch()


def _repair_subfolder(subfolder: Path, sound_until: int) -> None:
    hidden = {name for name in os.listdir(subfolder) if name[0] == "."}  # noqa: PTH208
    for name in hidden:
        if name.startswith(files.UNFINISHED):
            (subfolder / name).unlink()
    reached = 0
    for name in parts.names_in(subfolder):
        path = subfolder / name
        stop = parts.numbers_in(name).stop
        is_suspect = files.suspect_mark(path).name in hidden or path.stat().st_ctime_ns >= sound_until
        if stop <= reached:
            path.unlink()
        elif _is_sound(path, read_all=is_suspect):
            reached = stop


def _is_sound(path: Path, read_all: bool) -> bool:
    try:
        with files.open_parquet(path) as file:
            parts.spans_in(file, path)
            if read_all:
                file.scan_contents()
    except files.Damaged as error:
        log.warning("%s; it is set aside, and its trials run again", error)
        path.replace(path.with_name(f".damaged-{path.stem}"))
        return False
    finally:
        files.suspect_mark(path).unlink(missing_ok=True)
    return True


def _stamp(folder: Folder) -> Path:
    return folder.root / ".sound"
