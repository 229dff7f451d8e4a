"""How a radio senses for links. It runs on the event loop, and keeps these invariants:

- A grant rests on a window that was captured wholly after its slot's sensing began. The grants
  before it ended `slot.quiet` earlier, which covers the lags that cannot be measured from here.
- No link is answered until all listening is over, so none transmits into a window of its own slot.
- The radio goes on listening between slots. What it hears then can make a channel busy in the next
  slot. It never makes a channel idle, and the noise floor never learns from it.
- On or beside a granted channel, only the part of that time counts in which the link has stopped:
  from 2 ms after its grant ended, and after the last signal that may be a late packet of its own.
"""

import math
import statistics
import time
from collections import deque
from collections.abc import Awaitable, Callable, Sequence
from typing import Final

import numpy as np
import structlog

from cradio.control.context import Context
from cradio.control.schedule import SensingSchedule
from cradio.sensing.band import Band
from cradio.sensing.criteria import Reading
from cradio.sensing.detector import places
from cradio.sensing.self_interference import SelfInterference
from cradio.slot.arrays import Mask
from cradio.slot.channels import BUSY, IDLE, UNKNOWN
from cradio.slot.links import Grant
from cradio.slot.messages import (
    RETUNING,
    SOURCE_DOWN,
    STALE,
    UNHEARD,
    Decision,
    Missed,
    Observation,
)
from cradio_adapters.sdr.history import Window
from cradio_adapters.sdr.link_timing import (
    HOPPING_SHARE,
    LEAST_QUIET_SECONDS,
    LinkTiming,
    guard_seconds,
)
from cradio_adapters.sdr.reader import Reader

log = structlog.get_logger()

RETUNE_SHARE: Final = 0.8
"""The share of a slot that waits for a retune. RETUNING must come before the slot times out."""
STALE_SHARE: Final = 0.5
"""The same for a stream that lags, and STALE."""
SLOT_AT_FULL_SPEED: Final = 0.625
"""In seconds: what those are shares of, where `slot.duration` is 0."""
_SLOT_LENGTHS_KEPT = 9
_FRESH_SHARE = 0.75  # of the false-alarm rate; the rest is for the windows before the slot


class LinkSensor:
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
        self._schedule, self._self_interference = SensingSchedule(), SelfInterference()
        self._centers, self._widths = places(context.channels)
        self._granted: set[int] = set()
        """The channels on which links may have transmitted since they were last answered."""
        self._grants_end = math.inf
        """When the last of their grants ends, by `time.monotonic`; infinite if that is unknown."""
        self._links = len(context.links)
        self._last_request = Decision(0, 0, 0.0)
        self.heard: Reading | None = None
        self._slot_lengths: deque[float] = deque(maxlen=_SLOT_LENGTHS_KEPT)
        self._warned: set[str] = set()

    def timing(self) -> LinkTiming | None:
        """None where there are no links, or their slot is not known."""
        reader, context = self._reader, self._context
        known = self._slot if context.links else len(self._slot_lengths) == _SLOT_LENGTHS_KEPT
        if not known:
            return None
        return LinkTiming(
            self._slot,
            context.quiet_seconds if context.links else None,
            reader.timing.window,
            reader.stream.delay_seconds,
            reader.retune_seconds,
            min(self._links, len(reader.bands)),
            self._self_interference.slots,
        )

    def warn(self) -> None:
        """Log each cause of bad timing once, since a daemon's summary may be weeks away."""
        notices = timing.notices() if (timing := self.timing()) else {}
        for cause in notices.keys() - self._warned:
            log.warning("the links' timing does not suit the radio", what=notices[cause])
        self._warned |= notices.keys()

    def granted(self, grant: Grant) -> None:
        end = time.monotonic() + grant.seconds
        self._grants_end = max(self._grants_end, end) if self._granted else end
        self._granted.add(grant.channel)

    async def sense(self, decisions: Sequence[Decision]) -> list[Observation | Missed]:
        reader, began, first = self._reader, time.monotonic(), decisions[0]
        misses: dict[int, Missed] = {}
        # A sensor may be asked twice about one slot, and its first answers have let links send.
        again = first.time and (first.slot, first.time) == (
            self._last_request.slot,
            self._last_request.time,
        )
        if not (again and self.heard):
            self._learn_slot(first, len(decisions))
            self.heard = None
            self._expect_links_until(min(reader.request.links_until, began + self._guard))
            self.heard, misses = await self._listen(decisions, began)
            if self.heard is not None:
                self._before_grants(first.slot, self.heard, decisions)
        spent, heard = time.monotonic() - began, self.heard
        return [
            misses.get(channel, UNHEARD)
            if heard is None or (state := heard.states.item(channel)) == UNKNOWN
            else Observation(state, heard.states, spent, level_db=heard.levels_db.item(channel))
            for _, channel, _, _ in decisions
        ]

    def _learn_slot(self, decision: Decision, links: int) -> None:
        """Behind `cradio sensor`, the controller's slot is learned from its requests."""
        before, self._last_request = self._last_request, decision
        if self._context.links or not 0 < before.time < decision.time:
            return
        if decision.slot > before.slot:
            self._slot_lengths.append((decision.time - before.time) / (decision.slot - before.slot))
            self._slot, self._links = statistics.median(self._slot_lengths), max(self._links, links)

    def _expect_links_until(self, moment: float) -> None:
        known = self._slot if self._context.links or self._slot_lengths else None
        request = self._reader.request
        self._reader.request = request._replace(
            links_until=moment, link_slot=known, for_grants=True
        )

    def _before_grants(self, slot: int, heard: Reading, decisions: Sequence[Decision]) -> None:
        # No grant outlives its slot, so the floor may learn again if the requests stop.
        known = self._context.links or self._slot_lengths
        self._expect_links_until(time.monotonic() + 2 * self._slot + 1 if known else math.inf)
        idle = {each.channel for each in decisions if heard.states[each.channel] == IDLE}
        self._self_interference.add(slot, heard.states, idle)
        if self._context.links:
            self._granted = set()
        elif len(idle) == len(decisions):
            self._granted = idle  # a sensor is not told of the grants
        else:  # and a link whose channel is busy may move to any idle one
            self._granted = set(np.flatnonzero(heard.states == IDLE).tolist())

    def _reached_by_links(self, band: Band) -> Mask:
        """The channels that lie on or beside a granted one, or on its IQ image.

        A transmitter's distortion spreads its signal by about its own width to each side.
        """
        granted = list(self._granted)
        centers, widths = self._centers[granted, None], self._widths[granted, None]
        touching = (self._widths + widths) / 2
        beside = np.abs(self._centers - centers) < touching + widths
        mirrored = np.abs(self._centers - (2 * band.center_hz - centers)) < touching
        return np.asarray((beside | mirrored).any(axis=0))

    async def _listen(
        self, decisions: Sequence[Decision], began: float
    ) -> tuple[Reading | None, dict[int, Missed]]:
        """All that was heard in time, and the reason for each channel that was tried in vain."""
        reader, slot = self._reader, self._slot or SLOT_AT_FULL_SPEED
        if not reader.up or reader.calibrating:
            return None, {each.channel: why_missed(reader) for each in decisions}
        here = reader.bands.index(reader.wanted)
        # The schedule takes turns among tunings here, so each stands in for its channels.
        turns = [
            each._replace(channel=reader.bands.index(reader.band_for(each.channel)))
            for each in decisions
        ]
        hop = reader.retune_seconds + reader.stream.delay_seconds
        if hop + reader.stream.delay_seconds < HOPPING_SHARE * slot:
            last = self._schedule.heard_in
            order = sorted(
                {each.channel for each in turns}, key=lambda n: (n != here, last.get(n, 0))
            )
        else:
            order = [turns[self._schedule.lead(turns)].channel]

        heard: Reading | None = None
        misses: dict[int, Missed] = {}
        for index in order:
            # The second tuning is always tried, or the first could keep the radio for ever.
            if index in order[2:] and time.monotonic() + hop > began + HOPPING_SHARE * slot:
                break
            give_up = began + RETUNE_SHARE * slot * (hop < RETUNE_SHARE * slot)
            band = reader.bands[index]
            outcome = await self._read_band(band, began, give_up, heard is not None)
            # A band that has fallen below its floor has no states, which is no channel's fault.
            why = outcome if isinstance(outcome, Missed) else SOURCE_DOWN
            self._schedule.note(why)  # it only notes whether the radio is retuning
            misses |= dict.fromkeys(band.channels.tolist(), why)
            if isinstance(outcome, Missed):
                break
            self._schedule.heard_in[index] = decisions[0].slot
            heard = _joined(heard, outcome) if heard else outcome
        return heard, misses

    async def _read_band(
        self, band: Band, began: float, give_up: float, others_wait: bool
    ) -> Reading | Missed:
        """The band's states, from a window that begins after the guard time."""
        reader, since = self._reader, began + self._guard
        stale_at = began + STALE_SHARE * (self._slot or SLOT_AT_FULL_SPEED)
        reader.request = reader.request._replace(band=band, fresh_since=since)
        while reader.up and not reader.calibrating:
            if windows := reader.history.take_unread(band, since):
                return self._judge(band, windows, since)
            arrived, now, left = reader.arrived, time.monotonic(), 0.1
            retuning = len(reader.bands) > 1 and (arrived is None or arrived[0] is not band)
            if retuning or others_wait:
                if (left := give_up - now) <= 0:
                    return RETUNING
            elif reader.stream.late and (left := stale_at - now) <= 0:
                return STALE
            await self._wait(left)
        return why_missed(reader)

    def _judge(self, band: Band, windows: Sequence[Window], since: float) -> Reading:
        """Judge the windows that began at `since` or later, and add what the others heard."""
        began, powers, clipped = map(np.array, zip(*windows, strict=True))
        criteria, earlier, share = band.criteria, powers[began < since], 1 - _FRESH_SHARE
        reading = criteria.judge(powers[began >= since], _FRESH_SHARE)
        granted = np.zeros(len(self._centers), np.bool_)
        granted[list(self._granted)] = True
        reached = self._reached_by_links(band)
        # A link that overloads the radio spreads over the whole band.
        usable = earlier[~clipped[: len(earlier)]] if self._granted else earlier
        criteria.add_earlier(reading, usable, share, granted, ~reached)

        quiet_began = since - self._guard - self._context.quiet_seconds
        stopped = min(self._grants_end, quiet_began) + LEAST_QUIET_SECONDS
        first = int(np.searchsorted(began, stopped))
        # A link on another tuning cannot be seen to stop.
        if first < len(earlier) and granted[band.channels].any():
            quiet = earlier[max(first, criteria.end_of_packets(earlier, granted)) :]
            criteria.add_earlier(reading, quiet, share, np.zeros_like(granted), reached)
        return reading


def why_missed(reader: Reader) -> Missed:
    """For a slot in which the reader is down or calibrates."""
    stream = reader.stream
    lagging = stream.stale or (stream.late and not stream.fault and not reader.why_lost)
    return STALE if lagging else SOURCE_DOWN


def _joined(one: Reading, other: Reading) -> Reading:
    """Where two tunings share a channel and disagree, busy wins."""
    known = (other.states != UNKNOWN) & (one.states != BUSY)
    return Reading(
        np.where(known, other.levels_db, one.levels_db), np.where(known, other.states, one.states)
    )
