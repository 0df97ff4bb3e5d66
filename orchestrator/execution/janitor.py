"""A tiny process that clears Ray's scratch folder away when the driver ends, however it ends.

A killed driver takes most of Ray with it, but Ray's agents linger for a minute. They were started
inside the folder, which is private and new, so the processes that stand in it are exactly ours.
"""

import contextlib
import os
import shutil
import signal
import sys
from pathlib import Path


def _clear(scratch: Path) -> None:
    for standing in Path("/proc").glob("[0-9]*"):
        with contextlib.suppress(OSError):
            if (standing / "cwd").readlink() == scratch:
                os.kill(int(standing.name), signal.SIGKILL)
    shutil.rmtree(scratch, ignore_errors=True)


if __name__ == "__main__":
    sys.stdin.read()  # until the driver's end of the pipe closes
    _clear(Path(sys.argv[1]))
