"""Sets how often Python's garbage collector runs.

The libraries that a command imports make a million long-lived objects. At the usual rate, scanning those
takes a tenth of the command's time.
"""

import contextlib
import gc
from collections.abc import Iterator

# New objects between two collections. Users' code runs at the usual rate, as a few of its objects may be huge.
USUAL = gc.get_threshold()[0]
RARE = 100_000


@contextlib.contextmanager
def collecting_every(objects: int) -> Iterator[None]:
    """Within the block, collect garbage after every so many new objects."""
    before = gc.get_threshold()
    gc.set_threshold(objects)
    try:
        yield
    finally:
        gc.set_threshold(*before)
