"""The function that Ray runs on a worker for each batch. It imports little, since the node may lack what a
trial needs.
"""

import functools
import os
import pickle
import signal
from collections.abc import Callable, Iterator
from dataclasses import replace

from orchestrator.collecting import RARE, collecting_every
from orchestrator.execution.messages import Incompatible, Message, Preparing
from orchestrator.execution.requirements import Requirements, incompatibility


def run(
    node: Callable[[], str], required: Requirements, batch: bytes | None, bundle: bytes | None
) -> Iterator[Message]:
    """Run a batch, which stays pickled until the packages that it needs are known to be there."""
    if reason := incompatibility(required):
        yield Incompatible(node(), reason)
    elif batch is not None:
        yield Preparing()
        with collecting_every(RARE):
            from orchestrator.execution.worker import run_batch

        _reset_sigterm_in_children()
        yield from run_batch(replace(pickle.loads(batch), bundle=bundle and pickle.loads(bundle)))


@functools.cache
def _reset_sigterm_in_children() -> None:
    """Restore the default SIGTERM handler in every forked child.

    With Ray's handler a child would outlive the signal, and a user's `Pool` would wait for it forever. The
    signal is blocked across the fork, since a quick `Pool` may send it before its child has begun.
    """

    def in_child() -> None:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        release()

    if hasattr(os, "register_at_fork"):
        hold, release = (
            functools.partial(signal.pthread_sigmask, how, {signal.SIGTERM})
            for how in (signal.SIG_BLOCK, signal.SIG_UNBLOCK)
        )
        os.register_at_fork(before=hold, after_in_parent=release, after_in_child=in_child)
