"""The latest slots, kept as the rows of the page's waterfall.

A row is one real slot, never a blend of several. Where slots come faster than anyone could see,
most get no row, so the work per second is bounded whatever the pace and the size of the node.
"""

import asyncio
import contextlib
import math
from array import array
from collections import deque
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Final, NamedTuple

import numpy as np

from cradio.control.context import Context
from cradio.control.controller import Controller
from cradio.control.sink import Sink
from cradio.control.source import Source
from cradio.slot.messages import LATE, NO_CHANNEL, Decision, Missed, Observation

MOST_ROWS: Final = 300
MOST_CELLS: Final = 2**18
"""The limit for all rows together. A link's place in a row counts as two."""
_ROWS_A_SECOND = 100
_SECONDS_KEPT = 2.5  # at the least, so that a viewer who waits for its turn loses no row
_PATIENCE_SECONDS = 0.1


class Cell(IntEnum):
    """The values must equal those in static/feed.js."""

    UNHEARD = 0
    MISSED = 1
    BUSY = 2
    IDLE = 3


class Row(NamedTuple):
    slot: int
    cells: bytes
    """A Cell for each channel."""
    levels_db: bytes | None
    """A float32 for each channel, NaN where there is none."""
    path: bytes
    """An int16 for each link: its channel."""
    why_missed: str | None


class History:
    """The rows of one set of channels and links, at one pace."""

    def __init__(self, controller: Controller) -> None:
        self.key = self.key_of(controller)
        spectrum, self.period = controller.scoreboard.spectrum, controller.period
        self.channels = spectrum.channels
        self.links = [link.name for link in controller.source.context.links]
        kept = min(MOST_ROWS, MOST_CELLS // (len(self.channels) + 2 * len(self.links)))
        self.rows: deque[Row] = deque(maxlen=kept)
        self.added = 0
        self.row_seconds = max(1 / _ROWS_A_SECOND, _SECONDS_KEPT / kept)
        self.stride = math.ceil(self.row_seconds / self.period - 1e-6) if self.period else 0
        """Slots from one row to the next. At full speed it is 0, and rows go by the clock."""
        # Indexed by a state as a byte, so UNKNOWN and any invalid state come out as unheard.
        self._cell_of = bytes(Cell.IDLE if idle else Cell.BUSY for idle in spectrum.idle).ljust(
            256, bytes([Cell.UNHEARD])
        )

    @staticmethod
    def key_of(controller: Controller) -> object:
        spectrum = controller.scoreboard.spectrum
        return spectrum.channels, spectrum.idle, controller.source.context.links, controller.period

    def add(
        self,
        slot: int,
        decisions: Sequence[Decision],
        outcomes: Sequence[Observation | Missed],
        source: Source,
    ) -> None:
        path = array("h", [each.channel for each in decisions]).tobytes()
        count = len(self.channels)
        heard = [each for each in outcomes if isinstance(each, Observation)]
        self.added += 1
        if not heard:
            first = outcomes[0]
            assert isinstance(first, Missed)
            self.rows.append(Row(slot, bytes([Cell.MISSED]) * count, None, path, first.reason))
            return
        cells, levels = bytearray(count), None
        states = next((each.states for each in heard if each.states is not None), None)
        states = source.overheard(slot) if states is None else states
        if states is not None and len(states) == count:
            cells[:] = np.asarray(states, np.int8).tobytes().translate(self._cell_of)
        if (every := source.levels_heard(slot)) is not None and len(every) == count:
            levels = np.array(every, np.float32)
        for (_, channel, _, _), outcome in zip(decisions, outcomes, strict=True):
            if isinstance(outcome, Observation):
                cells[channel] = self._cell_of[outcome.state]
                if outcome.level_db is not None:
                    levels = np.full(count, np.nan, np.float32) if levels is None else levels
                    levels[channel] = outcome.level_db
            elif channel != NO_CHANNEL:
                cells[channel] = Cell.MISSED
        self.rows.append(
            Row(slot, bytes(cells), None if levels is None else levels.tobytes(), path, None)
        )


class Waterfall(Sink):
    """It looks the controller up in each slot, since a reload may have replaced it."""

    def __init__(self, controller: Callable[[], Controller | None]) -> None:
        super().__init__(None, Context())
        self._controller = controller
        self._followed: Controller | None = None
        self._history: History | None = None
        self._last = self._due = 0.0  # both are needed, since the wall clock may be set back
        self._row_added = asyncio.Event()

    def history(self, controller: Controller) -> History:
        if self._history is None or controller is not self._followed:
            if self._history is None or self._history.key != History.key_of(controller):
                self._history = History(controller)
            self._followed = controller
        return self._history

    async def between_slots(self) -> None:
        """Return just after a slot, when most time is left before the next; or soon, anyway."""
        self._row_added.clear()
        with contextlib.suppress(TimeoutError):
            async with asyncio.timeout(_PATIENCE_SECONDS):
                await self._row_added.wait()

    def sensed(self, decision: Decision, outcome: Observation | Missed) -> None:
        if not self._last <= decision.time < self._due:
            self.links_sensed((decision,), (outcome,))

    def links_sensed(
        self, decisions: Sequence[Decision], outcomes: Sequence[Observation | Missed]
    ) -> None:
        slot, _, now, _ = decisions[0]
        if self._last <= now < self._due or not (controller := self._controller()):
            return
        history = self.history(controller)
        if not history.stride:
            self._last, self._due = now, now + history.row_seconds
        elif slot % history.stride:
            return
        history.add(slot, decisions, outcomes, controller.source)
        self._row_added.set()

    def skipped(self, first: Decision, count: int, seconds: float) -> None:
        self.links_skipped((first,), count, seconds)

    def links_skipped(self, firsts: Sequence[Decision], count: int, seconds: float) -> None:
        if controller := self._controller():
            history, first = self.history(controller), firsts[0].slot
            stride = history.stride or 1
            slots = range(first + -first % stride, first + count, stride)
            for slot in slots[-(history.rows.maxlen or 0) :]:
                history.add(slot, firsts, [LATE], controller.source)
