"""Our libraries make a million objects that last, and searching those for garbage takes a tenth of a command."""

import contextlib
import gc
from collections.abc import Iterator

USUAL, RARE = gc.get_threshold()[0], 100_000  # new objects between two searches


@contextlib.contextmanager
def collecting_every(objects: int) -> Iterator[None]:
    """Users' code must run at the `USUAL` rate, since a few of its objects may hold much memory."""
    before = gc.get_threshold()
    gc.set_threshold(objects)
    try:
        yield
    finally:
        gc.set_threshold(*before)
