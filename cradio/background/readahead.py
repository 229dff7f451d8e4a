"""Blocking work, kept off the event loop in threads that cannot delay the exit.

The interpreter waits for `asyncio.to_thread` when it ends, so a read from an idle pipe would
make the process ignore SIGINT. It does not wait for daemon threads.
"""

import asyncio
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Generic, TypeVar

_T = TypeVar("_T")


def in_thread(work: Callable[[], _T]) -> "Future[_T]":
    """Start `work`. To await it, pass the result to `asyncio.wrap_future`."""
    future: Future[_T] = Future()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


class ReadAhead(Generic[_T]):
    """Fetches an iterator's next item while the present one is in use."""

    def __init__(self, items: Iterator[_T]) -> None:
        self._items = items
        self._pending = in_thread(self._fetch)

    def _fetch(self) -> _T | None:
        return next(self._items, None)

    async def next(self) -> _T | None:
        """The next item, or None at the end. Cancelling it loses nothing."""
        if not self._pending.done():
            await asyncio.wrap_future(self._pending)
        item = self._pending.result()
        if item is not None:
            self._pending = in_thread(self._fetch)
        return item

    def close(self) -> None:
        """Close a generator as soon as the fetch in progress has ended."""
        close = getattr(self._items, "close", None)
        if close is not None:
            self._pending.add_done_callback(lambda _: close())
