"""Nothing waits in silence."""

import contextlib
import logging
import threading
import time
from collections.abc import Callable, Iterator

log = logging.getLogger(__name__)

FIRST_NOTICE_SECONDS = 20.0


class Patience:
    """Says when a wait is worth a word: after a while, and then each time that it has doubled."""

    def __init__(self, first: float | None = None) -> None:
        self._first = first or FIRST_NOTICE_SECONDS
        self.renew()

    def renew(self) -> None:
        self._since, self._due = time.monotonic(), self._first

    def remark(self, what: Callable[[], str]) -> None:
        if (waited := time.monotonic() - self._since) > self._due:
            self._due = 2 * waited
            log.warning("waiting for %.0f s now: %s", waited, what())


@contextlib.contextmanager
def remarking(what: str) -> Iterator[Patience]:
    """For a block that may not return for long."""
    patience, over = Patience(), threading.Event()

    def watch() -> None:
        while not over.wait(0.5):
            patience.remark(lambda: what)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield patience
    finally:
        over.set()
