"""A queue of cleaned blocks, from the runner's thread to a reader that blocks or uses asyncio."""

import asyncio
import contextlib
import threading
from collections import deque

from echocanceller.audio.buffers.ring import Samples


class BlockQueue:
    """Bounded. When it is full the oldest block goes, so the writer never waits."""

    def __init__(self, capacity_blocks: int) -> None:
        self.dropped_blocks = 0
        self._blocks: deque[Samples] = deque(maxlen=capacity_blocks)
        self._closed = False
        self._changed = threading.Condition()
        self._sleepers: list[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = []

    def put(self, block: Samples) -> None:
        with self._changed:
            self.dropped_blocks += len(self._blocks) == self._blocks.maxlen
            self._blocks.append(block)
            self._wake()

    def close(self) -> None:
        with self._changed:
            self._closed = True
            self._wake()

    def get(self, timeout_s: float | None) -> Samples | None:
        """None once it is closed and empty."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._blocks or self._closed, timeout_s):
                raise TimeoutError(f"No audio within {timeout_s} s.")
            return self._blocks.popleft() if self._blocks else None

    async def get_async(self) -> Samples | None:
        """A block is taken only as it is returned, so cancelling loses none."""
        while True:
            with self._changed:
                if self._blocks or self._closed:
                    return self._blocks.popleft() if self._blocks else None
                event = asyncio.Event()
                sleeper = asyncio.get_running_loop(), event
                self._sleepers.append(sleeper)
            try:
                await event.wait()
            finally:
                with self._changed:
                    self._sleepers.remove(sleeper)

    def _wake(self) -> None:
        self._changed.notify_all()
        for loop, event in self._sleepers:
            with contextlib.suppress(RuntimeError):  # Its loop has been closed.
                loop.call_soon_threadsafe(event.set)
