"""The program of each process of `local_workers`. It is run by its path and imports no marginlab, to start quickly.

Its argument is a file with the job. It reads pickled points from standard input. On standard output it says once
that it is ready, and then for each point whether the objective returned, and what it returned or raised.

If the objective starts a pool by `spawn` or `forkserver`, the pool's processes run this file in place of the
user's script. They get the script's functions from the job, so the script needs no `__main__` guard.
"""

import contextlib
import functools
import inspect
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from pathlib import Path
from types import FunctionType, ModuleType
from typing import Any

_JOB_VARIABLE = "MARGINLAB_JOB"


def packed(objective: Callable[[Any], Any], choices: dict[Any, Any]) -> bytes:
    """Pickle a job, with the state of this process that `multiprocessing` would pass on."""
    import multiprocessing

    import cloudpickle

    # cloudpickle gives the functions of one module a shared globals dict. So this dummy function's globals
    # will hold whatever is sent of the user's script.
    handle = FunctionType((lambda: None).__code__, vars(sys.modules["__main__"]))
    # In one pickle, so that a choice is still the very object that the objective knows.
    code = cloudpickle.dumps((objective, choices, handle))
    return pickle.dumps((sys.path, sys.argv, multiprocessing.get_start_method(allow_none=True), code))


def _unpacked(job: str) -> tuple[Callable[[Any], Any], dict[Any, Any], dict[str, Any]]:
    """Adopt the parent's state, and return the objective, its choices and the globals of the user's script."""
    sys.path[:], sys.argv[:], start_method, code = pickle.loads(Path(job).read_bytes())
    objective, choices, handle = pickle.loads(code)
    if start_method:
        import multiprocessing

        multiprocessing.set_start_method(start_method, force=True)
    return objective, choices, handle.__globals__


def _objective_of(job: str) -> Callable[[Any], Any]:
    """Return the job's objective, as a function of a point whose choices are given as positions."""
    os.environ[_JOB_VARIABLE] = job
    objective, choices, users_globals = _unpacked(job)
    script = ModuleType("__main__")
    vars(script).update(users_globals, __file__=__file__)
    sys.modules["__main__"] = sys.modules["__mp_main__"] = script
    if not choices:
        return objective
    return lambda point: objective(point | {name: values[point[name]] for name, values in choices.items()})


def reply(call: Callable[[], Any]) -> bytes:
    """Make a call, and pickle what it returns or raises, for `result_of`."""
    import cloudpickle

    try:
        return cloudpickle.dumps((True, call()))
    except Exception as error:
        where = f"In the worker:\n{traceback.format_exc()}"
        try:
            vars(error).setdefault("__notes__", []).append(where)
            pickle.loads(failure := cloudpickle.dumps((False, _maker_of(error))))[1]()
        except Exception:
            return cloudpickle.dumps((False, functools.partial(RuntimeError, where)))
        return failure


def _maker_of(error: Exception) -> Callable[[], Exception]:
    """Return a picklable function that recreates an exception without calling its `__init__`.

    Pickle would call the class with the message alone, which a user's own exception may not accept.
    """
    kind = type(error)
    arguments = error.args
    attributes = vars(error)
    if kind.__reduce__ is not BaseException.__reduce__ or not inspect.isfunction(kind.__init__):
        return lambda: error

    def make() -> Exception:
        copy = kind.__new__(kind, *arguments)
        vars(copy).update(attributes)
        return copy

    return make


def result_of(reply: bytes) -> Any:
    """Return the value in a worker's reply, or raise its exception."""
    has_returned, outcome = pickle.loads(reply)
    if not has_returned:
        raise outcome()
    return outcome


def main() -> None:
    requests = os.fdopen(os.dup(0), "rb")
    replies = os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)  # keep the objective's output out of the replies
    if hasattr(os, "register_at_fork"):  # a child that held the pipe open would hide this worker's death
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, replies.fileno()))
    objective = functools.cache(functools.partial(_objective_of, sys.argv[1]))

    def prepare() -> None:
        objective()

    def evaluate(point: bytes) -> Any:
        return objective()(pickle.loads(point))

    with contextlib.suppress(EOFError, BrokenPipeError):  # the parent has gone
        answer = reply(prepare)
        while True:
            sys.stdout.flush()
            pickle.dump(answer, replies)
            replies.flush()
            answer = reply(functools.partial(evaluate, pickle.load(requests)))


if __name__ == "__mp_main__":
    globals().update(_unpacked(os.environ[_JOB_VARIABLE])[2], __name__=__name__, __file__=__file__)
elif __name__ == "__main__":
    try:
        main()
    except BaseException as error:  # the objective has called `sys.exit`, say
        traceback.print_exception(error)
        code = getattr(error, "code", 1)
        os._exit(code if isinstance(code, int) else 1)  # its threads might hold up an orderly end
