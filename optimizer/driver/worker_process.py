"""A worker of `processes`. It is run by its path and imports nothing of ours, so that it starts at once.

It reads pickles from standard input: the search path, the objective, and then points. For each point it writes
whether the objective returned, and what it returned or raised.
"""

import functools
import os
import pickle
import queue
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from typing import IO, Any


def _listen(requests: IO[bytes], inbox: "queue.SimpleQueue[bytes]") -> None:
    """When the input ends, so has the parent, however it did. Then this worker and its children must go too."""
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        if hasattr(os, "killpg"):
            os.killpg(os.getpid(), signal.SIGKILL)
        os._exit(0)


def reply(call: Callable[[], Any]) -> bytes:
    import cloudpickle

    try:
        return cloudpickle.dumps((True, call()))
    except Exception as error:
        where = f"In the worker:\n{traceback.format_exc()}"
        try:
            error.add_note(where)
            pickle.loads(failure := cloudpickle.dumps((False, error)))
        except Exception:
            return pickle.dumps((False, RuntimeError(where)))
        return failure


def result_of(reply: bytes) -> Any:
    has_returned, outcome = pickle.loads(reply)
    if not has_returned:
        raise outcome
    return outcome


def main() -> None:
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    nothing = os.open(os.devnull, os.O_RDWR)
    os.dup2(nothing, 0)
    os.dup2(2, 1)  # what the objective prints must not get among the replies
    if hasattr(os, "register_at_fork"):  # a child that held the pipe open would hide this worker's death
        os.register_at_fork(after_in_child=lambda: os.dup2(nothing, replies.fileno()))
    inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    sys.path[:], pickled = pickle.loads(inbox.get())
    objective = functools.cache(lambda: pickle.loads(pickled))

    def evaluate(point: bytes) -> Any:
        return objective()(pickle.loads(point))

    while True:
        answer = reply(functools.partial(evaluate, inbox.get()))
        sys.stdout.flush()
        pickle.dump(answer, replies)
        replies.flush()


if __name__ == "__main__":
    try:
        main()
    except SystemExit as exit:
        os._exit(exit.code if isinstance(exit.code, int) else 1)  # the listener would hold up an orderly end
