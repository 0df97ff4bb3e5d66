"""The implementation of `orchestrator.run`, which runs a sweep for a caller in Python.

Starting or joining Ray changes a process for good: its environment, its signal handlers, and what Ray
remembers from its import. So unless the caller already has a Ray running, the sweep runs in a child process,
whose program is this module.
"""

import contextlib
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

from optimizer.errors import InputError, whole_number
from optimizer.options import flag
from optimizer.processes.children import Process, child
from orchestrator import spelling, terminal
from orchestrator.api.keywords import request_of
from orchestrator.api.sweeping import RunOptions, run_request
from orchestrator.execution import slurm
from orchestrator.execution.cluster import EXISTING_CONNECTION, callers_ray_is_running
from orchestrator.plan.request import Request

_OPTIONS = [field.name for field in fields(RunOptions)]


@spelling.as_keywords()
def run(sweep: Any, out: Path, quiet: bool, keywords: dict[str, Any]) -> str | None:
    """Run a sweep and return its name, or None for a dry run and in a Slurm task that is not the driver."""
    keywords = {key: value for key, value in keywords.items() if value is not None}
    options = RunOptions(out, **{name: keywords.pop(name) for name in _OPTIONS if name in keywords})
    if options.workers is not None:
        whole_number("workers", options.workers, 1, 1024)
    quiet = flag("quiet", quiet)
    request = request_of(sweep, keywords, [*_OPTIONS, "quiet"])
    if options.ray_address or not callers_ray_is_running():
        return _run_in_a_child(request, options, quiet)
    with terminal.silenced() if quiet else contextlib.nullcontext():
        return _run_here(request, replace(options, ray_address=EXISTING_CONNECTION))


def _run_here(request: Request, options: RunOptions) -> str | None:
    with terminal.showing_log(), spelling.as_keywords():
        if slurm.served_as_member(options.ray_address, options.out, options.dry_run):
            return None
        summary = run_request(request, options)
    return summary.sweeps[0].name if summary else None


def _run_in_a_child(request: Request, options: RunOptions, quiet: bool) -> str | None:
    """Run the sweep in a child process. One file carries the request there, and the name or the error back."""
    with tempfile.TemporaryDirectory() as folder:
        (exchange_file := Path(folder, "exchange")).write_bytes(pickle.dumps((request, options, sys.path)))
        # A notebook's streams are not files that a child could inherit, so its output is piped and printed
        # here.
        pipes: Any = {
            name: None if getattr(sys, name).isatty() else subprocess.PIPE for name in ("stdout", "stderr")
        }
        if quiet:
            pipes = dict.fromkeys(pipes, subprocess.DEVNULL)
        environment = os.environ | {"PYTHONIOENCODING": "utf-8"} if any(pipes.values()) else None
        arguments = ["-u", "-m", __name__, str(exchange_file)]
        with (
            # SIGTERM lets it store what has finished.
            child(
                *arguments, last_signal=signal.SIGTERM, stdin=subprocess.DEVNULL, env=environment, **pipes
            ) as process,
            process,
            _forwarding_output(process),
        ):
            try:
                process.wait()
            except BaseException:
                process.terminate()
                process.wait()
                raise
        if process.returncode:
            raise RuntimeError(f"the process that ran the sweep ended with status {process.returncode}")
        answer = pickle.loads(exchange_file.read_bytes())
    if isinstance(answer, BaseException):
        raise answer
    return answer


@contextlib.contextmanager
def _forwarding_output(process: Process) -> Iterator[None]:
    def copy(source: Any, target: Any) -> None:
        for line in source or ():
            print(terminal.encodable(line.decode(errors="replace"), target), end="", file=target, flush=True)

    threads = [
        threading.Thread(target=copy, args=pair, daemon=True)
        for pair in ((process.stdout, sys.stdout), (process.stderr, sys.stderr))
    ]
    for thread in threads:
        thread.start()
    try:
        yield
    finally:
        for thread in threads:
            thread.join(5)


def _child_main(exchange_file: Path) -> None:
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    request, options, callers_path = pickle.loads(exchange_file.read_bytes())
    sys.path += [entry for entry in callers_path if entry and entry not in sys.path]
    answer: Any
    try:
        answer = _run_here(request, options)
    except (InputError, OSError, KeyboardInterrupt) as error:
        answer = InputError(str(error)) if isinstance(error, InputError) else error
    with contextlib.suppress(FileNotFoundError):  # the caller was killed
        exchange_file.write_bytes(pickle.dumps(answer))


if __name__ == "__main__":
    _child_main(Path(sys.argv[1]))
