"""A tiny process that clears Ray's scratch folder away when the driver ends, however it ends.

A killed driver takes most of Ray with it, but Ray's agents linger for a minute. They were started
inside the folder, which is private and new, so the processes that stand in it are exactly ours.
"""

import contextlib
import shutil
import sys
from pathlib import Path

import psutil


def _clear(scratch: Path) -> None:
    for process in psutil.process_iter():
        with contextlib.suppress(psutil.Error, OSError):
            if process.cwd() == str(scratch):
                process.kill()
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()  # until the driver's end of the pipe closes
    _clear(Path(sys.argv[1]))
