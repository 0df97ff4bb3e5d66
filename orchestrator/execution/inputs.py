"""Tracks the data files that a sweep's trials read, as the driver first saw them. Every trial must see the same.

Small files are sent to the workers with the user's code, and every file's digest goes into the cell's
provenance.
"""

import json
import os
import time
from dataclasses import replace
from pathlib import Path

from orchestrator.execution.messages import Batch, Bundle, Done
from orchestrator.plan.cell import Cell, digest
from orchestrator.plan.lookup import libraries_of
from orchestrator.plan.sweep import Sweep
from orchestrator.store.provenance import Provenance, libraries_now, source_digest, version_in
from orchestrator.usercode.contents import ABSENT, content_digest, file_digest, file_state
from orchestrator.usercode.sources import Code
from orchestrator.usercode.watching import Seen

LARGEST_SENT = 5_000_000  # bytes, for one file
MAX_SENT = 50_000_000
_REMEDY = f"name it in Problem(files=…), or if it has over {LARGEST_SENT:,} bytes put it on every node"


class Inputs:
    """The digests of one sweep's input files, and the content of those that are `sent`."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._folder = str(Path.cwd())
        self._started = time.time()
        self._digests: dict[str, str] = {}
        self._outputs: set[str] = set()
        self._remote: set[str] = set()
        self._bundles: dict[tuple[str, ...], Bundle] = {}
        self._libraries: dict[tuple[str, str], dict[str, str]] = {}
        self.sent: dict[str, bytes] = {}
        for path in sweep.inputs:
            self.digest(path)

    def digest(self, path: str) -> str:
        """Return the digest that a file had when it was first asked for. A small file is sent to workers from
        then on.
        """
        if path not in self._digests:
            self._digests[path] = file_digest(path)
            state = file_state(path)
            if state and state[2] <= min(LARGEST_SENT, MAX_SENT - sum(map(len, self.sent.values()))):
                self.sent[path] = Path(path).read_bytes()
                self._digests[path] = content_digest(path, self.sent[path])
                self._bundles.clear()
        return self._digests[path]

    def with_bundle(self, batch: Batch) -> Batch:
        """Add the user's code and files to a batch, and the versions that its trials are to record."""
        cell = batch.job.cells.templates[0]
        code = self._sweep.code_for(cell)
        if code and tuple(code) not in self._bundles:
            key = digest(
                [
                    [[name, c.root, c.digest] for name, c in code.items()],
                    self._folder,
                    {p: self._digests[p] for p in self.sent},
                ]
            )
            self._bundles[tuple(code)] = Bundle(code, self._folder, dict(self.sent), key)
        versions = {name: version_in(state) for name, state in self._imported_libraries(cell).items()}
        made_by = json.dumps({"marginlab": source_digest()} | versions)
        return replace(batch, bundle=self._bundles.get(tuple(code)), made_by=made_by)

    def disagreement(self, done: Done) -> str | None:
        """Return why a batch's trials cannot be stored with the others, or None if they can."""
        if done.source not in (None, source_digest()):
            return "the worker has other code of marginlab than the driver; if you edited it, restart both"
        reasons = [self.take(seen) for _, seen in done.seen]
        return next(filter(None, reasons), None)

    def take(self, seen: Seen) -> str | None:
        """Record the files that a worker has read and written. Return how they differ from the driver's, if
        they do.
        """
        for path in seen.outputs - self._outputs:
            self._outputs.add(path)
            if self.sent.pop(path, None) is not None:
                self._bundles.clear()
        reason = None
        for path in seen.files.keys() - self._outputs:
            theirs = seen.files[path]
            if self.digest(path) == ABSENT != theirs and file_state(path) is None:
                self._digests[path] = theirs
                self._remote.add(path)
            elif theirs == ABSENT != self.digest(path):
                reason = f"the worker lacks {path}; {_REMEDY}"
            elif theirs != self.digest(path):
                reason = f"{path} changed while the sweep ran, or the worker has another"
        return reason

    def provenance(
        self, cell: Cell, earlier: Provenance | None = None, seen: Seen | None = None
    ) -> Provenance:
        """Return the present state of all that a cell's trials depend on, according to `earlier` and to `seen`."""
        code = self._sweep.code_for(cell)
        root = root_of(code)
        paths = {
            *(seen.files if seen else ()),
            *(absolute(key, root) for key in (earlier.files | earlier.remote_files if earlier else ())),
        }
        digests = {path: self.digest(path) for path in sorted(paths - self._outputs)}
        near = (str(Path(root).parent), self._folder)
        keys = {
            path: os.path.relpath(path, root)
            if Path(path).is_relative_to(near[0]) or Path(path).is_relative_to(near[1])
            else path
            for path in digests
        }
        modules = {*(seen.libraries if seen else ()), *(earlier.libraries if earlier else ())}
        return Provenance(
            source_digest(),
            self._imported_libraries(cell) | (libraries_now(modules) if modules else {}),
            [root, self._folder] if digests else [],
            {keys[path]: value for path, value in digests.items() if path not in self._remote},
            {keys[path]: value for path, value in digests.items() if path in self._remote},
            self._started if code else None,
        )

    def _imported_libraries(self, cell: Cell) -> dict[str, str]:
        key = cell.problem, cell.optimizer
        if key not in self._libraries:
            self._libraries[key] = libraries_now(libraries_of([cell], self._sweep.code_for(cell).values()))
        return self._libraries[key]


def root_of(code: dict[str, Code]) -> str:
    """Return the folder that a cell's file paths are relative to, so that a project can be moved."""
    return next((source.root for source in code.values()), "")


def absolute(key: str, root: str) -> str:
    return os.path.normpath(Path(root, key))
