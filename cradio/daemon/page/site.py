"""The page's routes. All viewers share one frame, and are served in turn.

This bounds what viewers cost together: at most five frames are made a second, only while somebody
asks, and at most twenty are sent. With more viewers, each gets its frames less often.
"""

import asyncio
import secrets
import threading
import time
from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass
from functools import cache
from importlib.resources import files
from typing import Any

from cradio.daemon.metrics.server import Answer
from cradio.daemon.monitor import Monitor
from cradio.daemon.page import figures, frame
from cradio.daemon.page.waterfall import History, Row, Waterfall

_FRAME_SECONDS = 0.2
_TURN_SECONDS = 0.05  # the last of MAX_VIEWERS must have its turn before a page gives up, at 4 s
_PATIENCE_SECONDS = 2.0
_SCRIPT = "text/javascript; charset=utf-8"
_FILES: Mapping[str, tuple[str, str]] = {
    "/": ("index.html", "text/html; charset=utf-8"),
    "/page/page.css": ("page.css", "text/css; charset=utf-8"),
    "/page/icon.svg": ("icon.svg", "image/svg+xml"),
    **{
        f"/page/{name}.js": (f"{name}.js", _SCRIPT)
        for name in ("page", "feed", "waterfall", "panels", "words")
    },
}
_STARTING = Answer(503, b"The node is starting.")
_STOPPED = Answer(503, b"The node has stopped.")
_STUCK = Answer(503, b"The node's slot loop does not answer.")


@dataclass(frozen=True, slots=True)
class _Snapshot:
    history: History
    heading: Mapping[str, Any]
    bars: figures.Bars
    rows: list[Row]


class Site:
    """Make it on the event loop, and put its `waterfall` among the controller's sinks."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self._loop = asyncio.get_running_loop()
        self.waterfall = Waterfall(lambda: monitor.controller)
        self._bar_figures = figures.BarFigures()
        self._booking = threading.Lock()
        self._next_turn = 0.0
        self._making = threading.Lock()  # guards all below
        self._next_frame = 0.0
        self._frame = self._layout = _STARTING
        self._laid_out: History | None = None
        self._layout_name = ""

    def has(self, path: str) -> bool:
        return path in _FILES or path in ("/page/frame", "/page/layout")

    def answer(self, path: str) -> Answer:
        """This is called from a thread of the server."""
        if path in _FILES:
            return _file(*_FILES[path])
        with self._booking:
            turn = max(self._next_turn, now := time.monotonic())
            self._next_turn = turn + _TURN_SECONDS
        time.sleep(turn - now)
        with self._making:
            if time.monotonic() >= self._next_frame:
                self._renew()
                self._next_frame = time.monotonic() + _FRAME_SECONDS
            return self._frame if path == "/page/frame" else self._layout

    def _renew(self) -> None:
        if self._loop.is_closed():
            self._frame = _STOPPED
            return
        future = asyncio.run_coroutine_threadsafe(self._snapshot(), self._loop)
        try:
            snapshot = future.result(_PATIENCE_SECONDS)
        except (TimeoutError, CancelledError):
            self._frame = _STOPPED if future.cancelled() else _STUCK
            future.cancel()
            return
        if snapshot is None:
            self._frame = _STARTING
            return
        if snapshot.history is not self._laid_out:
            # The name is random, so that a page notices when another run has the port.
            self._laid_out, self._layout_name = snapshot.history, secrets.token_hex(8)
            layout = frame.pack_layout(self._layout_name, snapshot.history)
            self._layout = Answer(200, layout, "application/json")
        packed = frame.pack_frame(
            {**snapshot.heading, "layout": self._layout_name}, snapshot.bars, snapshot.rows
        )
        self._frame = Answer(200, packed, "application/octet-stream")

    async def _snapshot(self) -> _Snapshot | None:
        """It takes two steps, each just after a slot, so that neither delays the next."""
        monitor = self._monitor
        while True:
            await self.waterfall.between_slots()
            if (controller := monitor.controller) is None:
                return None
            bars = self._bar_figures.bars(controller)
            await self.waterfall.between_slots()
            if monitor.controller is controller:
                break
        history = self.waterfall.history(controller)
        heading = figures.totals(controller) | {
            "node": monitor.config.settings.node,
            "policy": str(monitor.config.policy),
            "source": monitor.config.source.name,
            "rows_added": history.added,
        }
        return _Snapshot(history, heading, bars, list(history.rows))


@cache
def _file(name: str, kind: str) -> Answer:
    return Answer(200, (files("cradio.daemon.page") / "static" / name).read_bytes(), kind)
