"""Waits for the messages of many Ray tasks at once, at a cost per message that does not grow with their number.

`ray.wait` looks at every task that it is given. Ray's generators can also be awaited, and then Ray
calls back for just the one that has an item.
"""

import asyncio
import contextlib
import queue
import threading
from collections.abc import AsyncIterator, Iterator
from typing import Any

Stream = AsyncIterator[Any]


class Streams:
    """A set of asynchronous iterators. It reads only one item of each ahead, so that backpressure holds."""

    def __init__(self) -> None:
        # The loop has a thread of its own, because a notebook already runs one in the caller's.
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self._thread.start()
        self._streams: set[Stream] = set()
        self._reads: dict[Stream, asyncio.Task[Any]] = {}  # only the loop's thread uses it
        self._arrived: queue.SimpleQueue[tuple[Stream, asyncio.Task[Any]]] = queue.SimpleQueue()

    def add(self, stream: Stream) -> None:
        self._streams.add(stream)
        self._loop.call_soon_threadsafe(self._read, stream)

    def remove(self, stream: Stream) -> None:
        self._streams.discard(stream)

    def ready(self, timeout: float) -> Iterator[tuple[Stream, Any]]:
        """Yield the items that have arrived, after waiting up to `timeout` for one. None marks a stream's end."""
        try:
            arrived = [self._arrived.get(timeout=timeout)]
        except queue.Empty:
            return
        arrived += [self._arrived.get() for _ in range(self._arrived.qsize())]
        for stream, read in arrived:
            if stream in self._streams:
                yield stream, read.result()
            if stream in self._streams:
                self._loop.call_soon_threadsafe(self._read, stream)

    def close(self) -> None:
        with contextlib.suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(self._cancel_reads(), self._loop).result(timeout=5)
        # The loop stays open, since Ray may yet call back for a read that was cancelled.
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join(timeout=5)

    def _read(self, stream: Stream) -> None:
        def on_done(read: asyncio.Task[Any]) -> None:
            del self._reads[stream]
            self._arrived.put((stream, read))

        self._reads[stream] = self._loop.create_task(_next_or_none(stream))
        self._reads[stream].add_done_callback(on_done)

    async def _cancel_reads(self) -> None:
        reads = list(self._reads.values())
        for read in reads:
            read.cancel()
        await asyncio.gather(*reads, return_exceptions=True)


async def _next_or_none(stream: Stream) -> Any:
    return await anext(stream, None)
