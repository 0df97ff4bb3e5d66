"""A worker of `processes`. It is run by its path and imports nothing of ours, so that it starts at once.

It reads pickles from standard input: the search path with the job, and then points. For each point it writes
whether the objective returned, and what it returned or raised.
"""

import contextlib
import functools
import inspect
import os
import pickle
import sys
import traceback
from collections.abc import Callable
from types import FunctionType, ModuleType
from typing import Any


def packed(objective: Callable[[Any], Any], choices: dict[Any, Any]) -> bytes:
    """In one pickle, so that a choice is still the very object that the objective knows."""
    import cloudpickle

    # Functions of one module share their globals, so this one's will hold all that is sent of the user's script.
    handle = FunctionType((lambda: None).__code__, vars(sys.modules["__main__"]))
    return pickle.dumps((sys.path, cloudpickle.dumps((objective, choices, handle))))


def _unpacked(job: bytes) -> Callable[[Any], Any]:
    """It takes a point that has its choices as positions."""
    objective, choices, handle = pickle.loads(job)
    sys.modules["__main__"] = script = ModuleType("__main__")  # for a pool that the objective starts
    vars(script).update(handle.__globals__)
    if not choices:
        return objective
    return lambda point: objective(point | {name: values[point[name]] for name, values in choices.items()})


def reply(call: Callable[[], Any]) -> bytes:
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
    """Pickle would call its class with its message, which a user's own `__init__` may not expect."""
    kind, arguments, attributes = type(error), error.args, vars(error)
    if kind.__reduce__ is not BaseException.__reduce__ or not inspect.isfunction(kind.__init__):
        return lambda: error

    def make() -> Exception:
        copy = kind.__new__(kind, *arguments)
        vars(copy).update(attributes)
        return copy

    return make


def result_of(reply: bytes) -> Any:
    has_returned, outcome = pickle.loads(reply)
    if not has_returned:
        raise outcome()
    return outcome


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)  # what the objective prints must not get among the replies
    if hasattr(os, "register_at_fork"):  # a child that held the pipe open would hide this worker's death
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, replies.fileno()))
    with contextlib.suppress(EOFError, BrokenPipeError):  # the parent has gone
        sys.path[:], job = pickle.loads(pickle.load(requests))
        objective = functools.cache(lambda: _unpacked(job))

        def evaluate(point: bytes) -> Any:
            return objective()(pickle.loads(point))

        while True:
            answer = reply(functools.partial(evaluate, pickle.load(requests)))
            sys.stdout.flush()
            pickle.dump(answer, replies)
            replies.flush()


if __name__ == "__main__":
    try:
        main()
    except BaseException as error:  # the objective has called `sys.exit`, say
        traceback.print_exception(error)
        code = getattr(error, "code", 1)
        os._exit(code if isinstance(code, int) else 1)  # its threads might hold up an orderly end
