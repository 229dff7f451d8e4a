"""A bounded queue with a thread behind it, so that a slow disk or pipe cannot hold up a slot."""

import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Generic, TypeVar

_T = TypeVar("_T")
_BATCH = 4096
_PAUSE_SECONDS = 0.05


class Spool(Generic[_T]):
    """Hands what is `put` to `write` in order and in batches. When full, it refuses the newest."""

    def __init__(self, write: Callable[[list[_T]], None], capacity: int) -> None:
        self._write = write
        self._capacity = capacity
        self._items: deque[_T] = deque()
        self._writing_since: float | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._drain, daemon=True)
        self._thread.start()

    def __len__(self) -> int:
        return len(self._items)

    def put(self, item: _T) -> bool:
        """Returns whether there was room."""
        if len(self._items) >= self._capacity:
            return False
        self._items.append(item)
        return True

    @property
    def stuck(self) -> bool:
        """Whether one write has taken over two seconds so far."""
        since = self._writing_since
        return since is not None and time.monotonic() - since > 2

    def close(self) -> bool:
        """Wait until all is written, unless the writer is stuck. Returns whether it all was."""
        self._closing.set()
        while self._thread.is_alive() and not self.stuck:
            self._thread.join(_PAUSE_SECONDS)
        return not self._thread.is_alive()

    def _drain(self) -> None:
        # Polling spares `put` a lock and a wake-up in every slot.
        closing = False
        while not closing:
            closing = self._closing.wait(_PAUSE_SECONDS)
            while count := min(len(self._items), _BATCH):
                self._writing_since = time.monotonic()
                self._write([self._items.popleft() for _ in range(count)])
                self._writing_since = None
