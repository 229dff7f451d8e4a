"""A radio as the controller sees it: each slot judges the windows that the reader has measured."""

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
from cradio.errors import CradioError, InputError
from cradio.sensing.band import Band
from cradio.sensing.criteria import Reading
from cradio.sensing.detector import places
from cradio.sensing.survey import Survey
from cradio.slot.channels import UNKNOWN
from cradio.slot.links import Grant
from cradio.slot.messages import RETUNING, SOURCE_DOWN, STALE, Decision, Missed, Observation
from cradio.slot.spectrum import Spectrum
from cradio.slot.stats import Stat
from cradio_adapters.sdr import baseline, report
from cradio_adapters.sdr.diagnosis import baseline_notices
from cradio_adapters.sdr.link_sensing import (
    RETUNE_SHARE,
    SLOT_AT_FULL_SPEED,
    STALE_SHARE,
    LinkSensor,
    why_missed,
)
from cradio_adapters.sdr.reader import Reader
from cradio_adapters.sdr.receiver import Receiver

log = structlog.get_logger()

_SWEEP_PATIENCE_SECONDS = 2.0
_RELEASE_SECONDS = 3.0
_NOTICE_SECONDS = 1.0
_SWEEP_WINDOWS = 12  # that a sweep waits for, so that it hears about as well as a slot
_BASELINE_SECONDS = 3.0  # for each tuning, and for all of them ten times that at most


class RadioSource(Source):
    def __init__(self, settings: Any, context: Context) -> None:
        super().__init__(settings, context)
        self._released: Future[None] | None = None
        self._news = asyncio.Event()
        self._opened = False
        self._latest: Reading | None = None
        """What the latest slot heard."""
        self._levels_db = np.full(len(context.channels), np.nan, np.float32)
        """Each channel's latest level, from whichever slot."""

    @abstractmethod
    def receiver(self) -> Receiver:
        """Not opened yet."""

    @property
    def up(self) -> bool:
        return self._opened and self._reader.up

    def why_down(self) -> str | None:
        return self._reader.why_down if self._opened else "the radio is being opened"

    async def open(self) -> Spectrum:
        channels = self.context.channels
        if not channels:
            raise InputError("a radio needs [[channels]]; give each a name, a center and a width")
        places(channels)
        self._loop = asyncio.get_running_loop()
        self._reader = reader = Reader(
            self.receiver(),
            self.settings,
            channels,
            self.context.slot_seconds,
            self._notify,
            serves_links=bool(self.context.links),
        )
        self._released = reader.start()
        await asyncio.wrap_future(reader.ready)
        self._opened = True

        self._wideband = len(reader.bands) == 1
        self._slot = self.context.slot_seconds
        if self._slot is None:
            self._slot = reader.timing.own_slot
        self._link_sensor = LinkSensor(reader, self.context, self._slot, self._wait)
        self._calibrations = -1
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
        return slots if slots < RETUNE_SHARE else math.ceil(slots)

    async def sense(self, decision: Decision) -> Observation | Missed:
        reader, channel, began = self._reader, decision.channel, time.monotonic()
        self._latest = None
        if began - self._noticed_at > _NOTICE_SECONDS:
            self._refresh_notices()
        if reader.request.links_until > began:  # no link transmits in a slot that is sensed so
            reader.request = reader.request._replace(links_until=began)
        if not self.context.links and reader.request.link_slot is None:
            reader.request = reader.request._replace(for_grants=False)
        if not reader.up:
            # The policy chooses afresh after each such slot. A radio that followed it would never
            # settle, and so never come up again.
            return why_missed(reader)
        band = reader.band_for(channel)
        reader.request = reader.request._replace(band=band)
        overhead = reader.timing.window
        stale_at = began + STALE_SHARE * (self._slot or SLOT_AT_FULL_SPEED)
        while (reading := self._take(band)) is None:
            if not reader.up or reader.calibrating:
                return why_missed(reader)
            now, left = time.monotonic(), 0.1
            if retuning := self._retuning(band):
                if (left := began + self._patience_for_retune() - now) <= 0:
                    return RETUNING
            elif reader.stream.late and (left := stale_at - now) <= 0:
                return STALE
            await self._wait(left)
            if retuning:
                overhead = max(overhead, time.monotonic() - began)
        if (state := reading.states.item(channel)) == UNKNOWN:
            # The band has fallen below its floor, which is no fault of a channel.
            return SOURCE_DOWN
        self._latest = reading
        return Observation(
            state, reading.states, overhead, level_db=reading.levels_db.item(channel)
        )

    async def sense_links(self, decisions: Sequence[Decision], answer: Answer) -> None:
        self._latest = None
        try:
            outcomes = await self._link_sensor.sense(decisions)
            self._latest = self._link_sensor.heard
            for place, outcome in enumerate(outcomes):
                answer(place, outcome)
            if self._latest:
                self._note_levels(self._latest)
        finally:  # where the slot is too short, every slot is cancelled
            if time.monotonic() - self._noticed_at > _NOTICE_SECONDS:
                self._refresh_notices()
                self._link_sensor.warn()

    def granted(self, grant: Grant) -> None:
        if grant.send:
            self._link_sensor.granted(grant)

    def levels_heard(self, slot: int) -> NDArray[np.float32] | None:
        return self._latest.levels_db if self._latest else None

    def silences(self) -> Collection[Missed]:
        """Samples that come too late for a grant are no channel's fault."""
        return () if self.context.links else super().silences()

    def recalibrate(self) -> bool:
        """Learn the noise floor and the least lag anew. Slots are missed until that is done."""
        if self._opened:
            self._reader.recalibrate()
        return True

    def _take(self, band: Band, fewest: int = 1) -> Reading | None:
        reader, timing = self._reader, self._reader.timing
        if not reader.up or reader.calibrating:
            return None
        allowed = timing.window + timing.usual_age + reader.stream.lag.tolerance
        if (windows := reader.history.take(band, time.monotonic() - allowed, fewest)) is None:
            return None
        reading = band.criteria.judge(windows)
        self._note_levels(reading)
        return reading

    def _note_levels(self, reading: Reading) -> None:
        np.copyto(self._levels_db, reading.levels_db, where=~np.isnan(reading.levels_db))

    def _retuning(self, band: Band) -> bool:
        """The first block after a retune is cut short, so its windows run out before the next."""
        if self._wideband:
            return False
        arrived = self._reader.arrived
        if arrived is None or arrived[0] is not band:
            return True
        return time.monotonic() - arrived[1] < 1.5 * self._reader.stream.block_seconds

    def _patience_for_retune(self) -> float:
        patience = RETUNE_SHARE * (self._slot or SLOT_AT_FULL_SPEED)
        return patience if not self._slot or self._reader.retune_seconds < patience else 0.0

    async def sweep(self) -> Sweep:
        reader = self._reader
        states = np.full(len(self.context.channels), UNKNOWN, np.int8)
        levels = np.full(len(states), np.nan)
        # Always in one order, so that each channel is sampled at even intervals.
        for band in reader.bands:
            reader.request = reader.request._replace(band=band)
            patience = _SWEEP_PATIENCE_SECONDS + reader.stream.settle_seconds
            give_up = time.monotonic() + patience + 3 * reader.timing.usual_age
            fewest = min(reader.timing.per_slot, _SWEEP_WINDOWS)
            while (reading := self._take(band, fewest)) is None:
                if time.monotonic() > give_up or reader.stream.fault:
                    break
                await self._wait(0.1)
            if reading is None:
                break
            states[band.channels] = reading.states[band.channels]
            levels[band.channels] = reading.levels_db[band.channels]
        self._refresh_notices()
        return Sweep(states.tolist(), levels.tolist())

    def surveys(self) -> Sequence[Survey]:
        windows = self._reader.timing.per_slot
        return [report.survey(band, windows) for band in self._reader.bands if band.criteria.floor]

    async def measure_baseline(self) -> tuple[str, list[str]]:
        reader = self._reader
        if reader.stream.receiver.noiseless:
            raise InputError("a noiseless stream has no noise to measure; remove source.noiseless")
        reader.recalibrate(_BASELINE_SECONDS * min(1.0, 10 / len(reader.bands)))
        while reader.calibrating:
            if reader.why_lost or reader.stream.fault:
                raise CradioError(f"no baseline was measured: {reader.why_down}")
            await self._wait(0.1)
        if names := report.names(reader, lambda band: band.intermittent):
            raise CradioError(
                f"no baseline was measured: a signal came and went in {names}, and would have "
                "been taken for noise; take the antenna off or terminate the input, and try again"
            )
        return baseline.encode(self.settings, reader.bands), baseline_notices(reader.bands)

    async def _wait(self, seconds: float) -> None:
        """Wait until the reader has news, or for so long."""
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
        if self._opened:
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
            self._lasting_notices = report.lasting_notices(reader)
        self.notices[:] = self._lasting_notices + report.running_notices(reader)
        if timing := self._link_sensor.timing():
            self.notices += timing.notices().values()

    def facts(self) -> Mapping[str, str]:
        return report.facts(
            self._reader, self.settings, self._slot or 0.0, self._link_sensor.timing()
        )

    def stats(self) -> Sequence[Stat]:
        return report.stats(self._reader, self._levels_db) if self._opened else ()
