"""A radio as the controller sees it: each slot takes one reading from the reader's thread."""

import asyncio
import contextlib
import math
import time
from abc import abstractmethod
from collections.abc import Collection, Mapping, Sequence
from concurrent.futures import Future
from typing import Any

import numpy as np
import structlog
from numpy.typing import NDArray

from cradio.control.context import Context
from cradio.control.source import Answer, Source, Sweep
from cradio.errors import InputError
from cradio.sensing.band import Band, Reading
from cradio.sensing.detector import places
from cradio.slot.channels import UNKNOWN
from cradio.slot.messages import RETUNING, SOURCE_DOWN, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.sdr import report
from cradio_adapters.sdr.link_ear import LinkEar
from cradio_adapters.sdr.reader import Reader
from cradio_adapters.sdr.receiver import Receiver

log = structlog.get_logger()

_WAIT_SHARE = 0.8  # of a slot: RETUNING must be said before the controller gives up
_WAIT_AT_FULL_SPEED = 0.5
_SWEEP_PATIENCE_SECONDS = 2.0
_RELEASE_SECONDS = 3.0
_NOTICE_SECONDS = 1.0


class RadioSource(Source):
    def __init__(self, settings: Any, context: Context) -> None:
        super().__init__(settings, context)
        self._released: Future[None] | None = None
        self._news = asyncio.Event()
        self._calibrated = False
        self._latest: Reading | None = None

    @abstractmethod
    def receiver(self) -> Receiver:
        """Not opened yet."""

    @property
    def up(self) -> bool:
        return self._calibrated and self._reader.up

    async def open(self) -> Spectrum:
        channels = self.context.channels
        if not channels:
            raise InputError("a radio needs [[channels]]; give each a name, a center and a width")
        places(channels)
        self._loop = asyncio.get_running_loop()
        self._reader = reader = Reader(
            self.receiver(), self.settings, channels, self.context.slot_seconds, self._notify
        )
        self._released = reader.start()
        await asyncio.wrap_future(reader.ready)
        self._calibrated = True

        self._home = {index: band for band in reader.bands for index in band.channels.tolist()}
        self._seen = {band: frozenset(band.channels.tolist()) for band in reader.bands}
        self._wideband = len(reader.bands) == 1
        self._slot = self.context.slot_seconds
        if self._slot is None:
            self._slot = reader.timing.own_slot
        self._ear = LinkEar(reader, self.context, self._slot, self._wait)
        self._calibrations = 0
        self._refresh_notices()
        return Spectrum(
            channels,
            basis="hindsight" if self._wideband else "estimated",
            slot_seconds=reader.timing.own_slot,
            switch_cost=self._switch_cost(),
        )

    def _switch_cost(self) -> float:
        if self.context.switch_cost is not None:
            return self.context.switch_cost
        if self._wideband or not self._slot or math.isnan(self._reader.retune_seconds):
            return 0
        slots = self._reader.retune_seconds / self._slot
        return slots if slots < _WAIT_SHARE else math.ceil(slots)

    async def sense(self, decision: Decision) -> Observation | Missed:
        reader, channel, began = self._reader, decision.channel, time.monotonic()
        if began - self._noticed_at > _NOTICE_SECONDS:
            self._refresh_notices()
        reader.deaf_until = min(reader.deaf_until, began)  # no link sends in a slot asked so
        if not reader.up:
            # The policy chooses afresh after each such slot. A radio that followed it would never
            # settle, and so never come up again.
            return SOURCE_DOWN
        if channel not in self._seen[reader.wanted]:
            reader.wanted = self._home[channel]
        band = reader.wanted
        overhead = reader.timing.window
        while (reading := self._take(band)) is None:
            if not reader.up or reader.calibrating:
                return SOURCE_DOWN
            if not self._retuning(band):
                await self._wait(0.1)
                continue
            left = began + self._patience_for_retune() - time.monotonic()
            if left <= 0:
                return RETUNING
            await self._wait(left)
            overhead = max(overhead, time.monotonic() - began)
        if (state := reading.states.item(channel)) == UNKNOWN:
            return (
                SOURCE_DOWN  # the band has fallen below its floor, which is no fault of a channel
            )
        self._latest = reading
        return Observation(
            state, reading.states, overhead, level_db=reading.levels_db.item(channel)
        )

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        if time.monotonic() - self._noticed_at > _NOTICE_SECONDS:
            self._refresh_notices()
            self._ear.warn()
        for place, outcome in enumerate(await self._ear.sense(decisions)):
            answer(place, outcome)
        self._latest = self._ear.heard

    def levels_heard(self, slot: int) -> NDArray[np.float32] | None:
        return self._latest.levels_db if self._latest else None

    def silences(self) -> Collection[Missed]:
        """Samples that come too late for a grant are no channel's fault."""
        return () if self.context.links else super().silences()

    def recalibrate(self) -> bool:
        """Forget the noise floor and learn it anew. Slots are missed until that is done."""
        if self._calibrated:
            self._reader.recalibrate()
        return True

    def _take(self, band: Band) -> Reading | None:
        return self._reader.take(band) if self._reader.up else None

    def _retuning(self, band: Band) -> bool:
        """The first block after a retune is cut short, so its windows run out before the next."""
        if self._wideband:
            return False
        arrived = self._reader.arrived
        if arrived is None or arrived[0] is not band:
            return True
        return time.monotonic() - arrived[1] < 1.5 * self._reader.stream.block_seconds

    def _patience_for_retune(self) -> float:
        if not self._slot:
            return _WAIT_AT_FULL_SPEED
        patience = _WAIT_SHARE * self._slot
        return patience if self._reader.retune_seconds < patience else 0.0

    async def sweep(self) -> Sweep:
        reader = self._reader
        states = np.full(len(self._home), UNKNOWN, np.int8)
        levels = np.full(len(states), np.nan)
        # Always in one order, so that each channel is sampled at even intervals.
        for band in reader.bands:
            reader.wanted = band
            patience = _SWEEP_PATIENCE_SECONDS + reader.stream.settle_seconds
            give_up = time.monotonic() + patience + 3 * reader.timing.usual_age
            while (reading := self._take(band)) is None and time.monotonic() < give_up:
                await self._wait(0.1)
            if reading is None:
                break
            states[band.channels] = reading.states[band.channels]
            levels[band.channels] = reading.levels_db[band.channels]
        self._refresh_notices()
        return Sweep(states.tolist(), levels.tolist())

    async def _wait(self, seconds: float) -> None:
        """Until the reader has news, or for so long."""
        timer = self._loop.call_later(seconds, self._news.set)
        try:
            await self._news.wait()
        finally:
            timer.cancel()
            self._news.clear()

    def _notify(self) -> None:
        # A reader that outlives `close`, hung in its driver, may find the loop gone.
        with contextlib.suppress(RuntimeError):
            self._loop.call_soon_threadsafe(self._news.set)

    async def close(self) -> None:
        if self._released is None:
            return
        if self._calibrated:
            self._refresh_notices()
        self._reader.stop()
        released, self._released = self._released, None
        try:
            await asyncio.wait_for(asyncio.wrap_future(released), _RELEASE_SECONDS)
        except TimeoutError:
            log.warning("the radio's driver hangs; it is released when the process ends")

    def _refresh_notices(self) -> None:
        reader, self._noticed_at = self._reader, time.monotonic()
        if self._calibrations != reader.calibrations:
            self._calibrations = reader.calibrations
            self._lasting_notices = report.lasting_notices(reader, self.context.channels)
        self.notices[:] = self._lasting_notices + report.running_notices(reader)
        if timing := self._ear.timing():
            self.notices += timing.notices().values()

    def facts(self) -> Mapping[str, str]:
        return report.facts(self._reader, self.settings, self._slot or 0.0, self._ear.timing())

    def stats(self) -> Sequence[Stat]:
        return report.stats(self._reader) if self._calibrated else ()
