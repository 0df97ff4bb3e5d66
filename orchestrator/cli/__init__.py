"""The command `marginlab`, built with Typer. Each module here declares some of its subcommands.

A subcommand parses and prints, and leaves the work to a lower layer. It imports that layer only when it runs,
so that `--help` stays quick.
"""

import errno
import gc
import io
import os
import signal
import sys

from optimizer.errors import InputError
from orchestrator import terminal
from orchestrator.cli import analyse, history, inspect, running
from orchestrator.cli.common import BAD_INPUT, INCOMPLETE, app
from orchestrator.collecting import RARE, collecting_every

# Importing those modules has added their commands. `--help` lists them in the order in which they are used.
_HELP_ORDER = [module.__name__ for module in (running, inspect, analyse, history)]
app.registered_commands.sort(key=lambda command: _HELP_ORDER.index(command.callback.__module__))


def main() -> None:
    """Run the command, and turn bad input and errors of the disk into one line and an exit status."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=terminal.SPELT_OUT)
    try:
        with collecting_every(RARE), terminal.showing_log():
            app(prog_name="marginlab")
    except InputError as error:
        terminal.print_error(str(error))
        sys.exit(BAD_INPUT)
    except OSError as error:
        full = error.errno in (errno.ENOSPC, errno.EDQUOT)
        remedy = "; make room and run the command again" if full else ""
        cause = "the disk is full" if full else os.strerror(error.errno) if error.errno else str(error)
        place = f" ({error.filename})" if error.filename else ""
        terminal.print_error(f"stopped: {cause}{place}. What was stored is intact{remedy}")
        sys.exit(INCOMPLETE)
    finally:
        gc.freeze()  # skip the garbage collection that Python would make at its exit
