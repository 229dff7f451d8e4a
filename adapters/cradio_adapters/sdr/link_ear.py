"""How a radio senses for links. Invariants:

- A grant rests on a window that was captured wholly after its slot's question was put. The grants
  before it ended `slot.quiet` earlier, which covers the lags that cannot be measured from here.
- No link is answered until all listening is over, so none sends into a window of its own slot.
- From then until the next question the reader is deaf: the floor never learns a link's signal.
"""

import math
import statistics
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence

import numpy as np
import structlog

from cradio.control.context import Context
from cradio.control.listening import Rota
from cradio.sensing.band import Band, Reading
from cradio.sensing.echo import Echo
from cradio.slot.channels import IDLE, UNKNOWN
from cradio.slot.messages import RETUNING, SOURCE_DOWN, UNHEARD, Decision, Missed, Observation
from cradio_adapters.sdr.link_timing import HOPPING_SHARE, LinkTiming, guard_seconds
from cradio_adapters.sdr.reader import Reader

log = structlog.get_logger()

_RETUNE_SHARE = 0.8  # of a slot: RETUNING must be said before the controller gives up
_SLOT_AT_FULL_SPEED = 0.5
_PACES_KEPT = 9


class LinkEar:
    def __init__(
        self,
        reader: Reader,
        context: Context,
        slot_seconds: float,
        wait: Callable[[float], Awaitable[None]],
    ) -> None:
        """`wait` returns when the reader has news, or after so many seconds."""
        self._reader, self._context, self._wait = reader, context, wait
        self._slot = slot_seconds
        self._guard = guard_seconds(context.quiet_seconds)
        self._homes: dict[int, list[int]] = {}  # by channel, the bands that hold it
        for index, band in enumerate(reader.bands):
            for channel in band.channels.tolist():
                self._homes.setdefault(channel, []).append(index)
        self._rota, self._echo = Rota(), Echo()
        self._links = len(context.links)
        self._asked = Decision(0, 0, 0.0)
        self.heard: Reading | None = None
        self._paces: deque[float] = deque(maxlen=_PACES_KEPT)
        self._warned: set[str] = set()

    def timing(self) -> LinkTiming | None:
        """None where there are no links, or their slot is not known."""
        reader, context = self._reader, self._context
        if not (self._slot if context.links else len(self._paces) == _PACES_KEPT):
            return None
        return LinkTiming(
            self._slot,
            context.quiet_seconds if context.links else None,
            reader.timing.window,
            reader.stream.delay_seconds,
            reader.retune_seconds,
            min(self._links, len(reader.bands)),
            self._echo.slots,
        )

    def warn(self) -> None:
        """Once for each cause, since a daemon's summary may be weeks away."""
        notices = timing.notices() if (timing := self.timing()) else {}
        for cause in notices.keys() - self._warned:
            log.warning("the links' timing does not suit the radio", what=notices[cause])
        self._warned |= notices.keys()

    async def sense(self, decisions: Sequence[Decision]) -> list[Observation | Missed]:
        reader, began, first = self._reader, time.monotonic(), decisions[0]
        misses: dict[int, Missed] = {}
        # A sensor may be asked twice about one slot, and its first answers have let links send.
        again = first.time and (first.slot, first.time) == (self._asked.slot, self._asked.time)
        if not (again and self.heard):
            self._note_pace(first, len(decisions))
            self.heard = None
            reader.deaf_until = min(reader.deaf_until, began + self._guard)
            self.heard, misses = await self._listen(decisions, began)
            if self.heard is not None:
                self._fall_deaf(first.slot, self.heard, decisions)
        spent, heard = time.monotonic() - began, self.heard
        return [
            misses.get(channel, UNHEARD)
            if heard is None or (state := heard.states.item(channel)) == UNKNOWN
            else Observation(state, heard.states, spent, level_db=heard.levels_db.item(channel))
            for _, channel, _, _ in decisions
        ]

    def _note_pace(self, decision: Decision, links: int) -> None:
        """A sensor learns the controller's slot from its questions."""
        before, self._asked = self._asked, decision
        if self._context.links or not 0 < before.time < decision.time:
            return
        if decision.slot > before.slot:
            self._paces.append((decision.time - before.time) / (decision.slot - before.slot))
            self._slot, self._links = statistics.median(self._paces), max(self._links, links)

    def _fall_deaf(self, slot: int, heard: Reading, decisions: Sequence[Decision]) -> None:
        """No grant outlives its slot, so it need not stay deaf for ever if the questions stop."""
        known = self._context.links or self._paces
        self._reader.deaf_until = time.monotonic() + 2 * self._slot + 1 if known else math.inf
        granted = (each.channel for each in decisions if heard.states[each.channel] == IDLE)
        self._echo.add(slot, heard.states, granted)

    async def _listen(
        self, decisions: Sequence[Decision], began: float
    ) -> tuple[Reading | None, dict[int, Missed]]:
        """All that was heard in time, and why not, for the channels whose turn it was."""
        reader, slot = self._reader, self._slot or _SLOT_AT_FULL_SPEED
        if not reader.up or reader.calibrating:
            return None, {each.channel: SOURCE_DOWN for each in decisions}
        here = reader.bands.index(reader.wanted)
        turns = [each._replace(channel=self._home(each.channel, here)) for each in decisions]
        hop = reader.retune_seconds + reader.stream.delay_seconds
        if hop + reader.stream.delay_seconds < HOPPING_SHARE * slot:
            last = self._rota.heard_in
            order = sorted(
                {each.channel for each in turns}, key=lambda n: (n != here, last.get(n, 0))
            )
        else:
            order = [turns[self._rota.lead(turns)].channel]

        heard: Reading | None = None
        misses: dict[int, Missed] = {}
        for index in order:
            # The second is always tried, or the first could keep the radio for ever.
            if index in order[2:] and time.monotonic() + hop > began + HOPPING_SHARE * slot:
                break
            give_up = began + _RETUNE_SHARE * slot * (hop < _RETUNE_SHARE * slot)
            band = reader.bands[index]
            outcome = await self._fresh(band, began + self._guard, give_up, heard is not None)
            # A band that has fallen below its floor has no states, which is no channel's fault.
            why = outcome if isinstance(outcome, Missed) else SOURCE_DOWN
            self._rota.note(why)  # which minds only whether it is retuning
            misses |= dict.fromkeys(band.channels.tolist(), why)
            if isinstance(outcome, Missed):
                break
            self._rota.heard_in[index] = decisions[0].slot
            heard = _joined(heard, outcome) if heard else outcome
        return heard, misses

    def _home(self, channel: int, here: int) -> int:
        homes = self._homes[channel]
        return here if here in homes else homes[-1]

    async def _fresh(
        self, band: Band, since: float, give_up: float, others_wait: bool
    ) -> Reading | Missed:
        reader = self._reader
        reader.want_fresh(band, since)
        while (reading := reader.take_fresh(band, since)) is None:
            if not reader.up or reader.calibrating:
                return SOURCE_DOWN
            arrived, left = reader.arrived, 0.1
            retuning = len(reader.bands) > 1 and (arrived is None or arrived[0] is not band)
            if (retuning or others_wait) and (left := give_up - time.monotonic()) <= 0:
                return RETUNING
            await self._wait(left)
        return reading


def _joined(one: Reading, other: Reading) -> Reading:
    known = other.states != UNKNOWN
    return Reading(
        np.where(known, other.levels_db, one.levels_db), np.where(known, other.states, one.states)
    )
