"""The thread that owns a radio: it calibrates, then drains, measures, retunes and reconnects."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import Future
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from cradio.background.backoff import Backoff
from cradio.background.readahead import in_thread
from cradio.errors import InputError
from cradio.sensing import tuning
from cradio.sensing.band import Band, Reading, compare_floors, window_samples
from cradio.sensing.iq import CLIPPING_LIMIT, clipping_ratios, stuck
from cradio.sensing.steps import Cause
from cradio.sensing.timeline import WindowCutter
from cradio.slot.channels import Channel
from cradio_adapters.sdr.changes import Changes
from cradio_adapters.sdr.receiver import RadioLostError, Receiver, Samples
from cradio_adapters.sdr.settings import RadioSettings
from cradio_adapters.sdr.stream import SLACK_SECONDS, Chunk, Stream

log = structlog.get_logger()


_START_PATIENCE_SECONDS = 2.0
_USELESS_SECONDS = 5.0
_CALIBRATION_SECONDS = 0.6  # for all tunings together, unless that leaves one too few windows
_CALIBRATION_WINDOWS = (48, 1024)
_DEFAULT_SLOT_SECONDS = 0.01
_JITTER_SECONDS = 0.01
_LONGEST_STRIDE_SECONDS = 0.02
_UNREAL = (
    "they are constant or not numbers; check the radio and the sample type, "
    "or set source.noiseless for a flowgraph that makes up a band without noise"
)


class _StoppedError(Exception):
    pass


class Dated(NamedTuple):
    band: Band
    captured: float
    reading: Reading


@dataclass(frozen=True, slots=True)
class Timing:
    """In seconds, but for `depth`."""

    window: float
    own_slot: float
    """The pace that suits the radio, where the settings give none."""
    stride: float
    """From one window to the next."""
    depth: int
    """How many readings may wait for their slot."""
    usual_age: float
    """How old a reading can be in its slot when nothing is held up."""


def plan_timing(window: float, block: float, slot: float | None) -> Timing:
    """Give each slot a window of its own, and as new a one as the driver's blocks allow.

    Where a block spans several slots, its windows are cut a slot apart and handed out in turn, so
    the states are delayed by about a block but keep their spacing. Else only the newest is kept.
    """
    own_slot = _DEFAULT_SLOT_SECONDS * math.ceil(2 * window / _DEFAULT_SLOT_SECONDS)
    pace = max(window, own_slot if slot is None else slot)
    if block > pace:
        depth = math.ceil((block + _JITTER_SECONDS) / pace) + 1
        return Timing(window, own_slot, pace, depth, depth * pace)
    stride = max(window, min(pace / 4, _LONGEST_STRIDE_SECONDS))
    return Timing(window, own_slot, stride, 1, block + stride)


class Reader:
    """Other threads set `wanted` and `deaf_until`, call its methods, and read its figures."""

    def __init__(
        self,
        receiver: Receiver,
        settings: RadioSettings,
        channels: Sequence[Channel],
        slot_seconds: float | None,
        notify: Callable[[], None],
    ) -> None:
        """`notify` is called from the thread when there are new readings or the radio is lost."""
        self.stream = Stream(receiver, settings.settle)
        self._settings = settings
        self._channels = channels
        self._thresholds_db = settings.thresholds_db(channels)
        self._slot_seconds = slot_seconds
        self._notify = notify
        self._stopping = threading.Event()
        self._readings: deque[Dated] = deque()
        self._alive_at = time.monotonic()
        self._unreal = False
        self._calibrations_asked = 1
        self._fresh_since = self._fresh_cut = -math.inf

        self.ready: Future[None] = Future()
        self.ready.set_running_or_notify_cancel()
        self.bands: list[Band] = []
        self.wanted: Band
        self.deaf_until = -math.inf
        """Windows that begin earlier may hold the node's own links, and are not even measured."""
        self.arrived: tuple[Band, float] | None = None
        """The band whose readings are coming, and since when."""
        self.timing: Timing
        self.levels_db = np.full(len(channels), np.nan, np.float32)
        self.clipping_ratio = 0.0
        self.worst_clipping_ratio = 0.0
        self.retunes = 0
        self.retune_seconds = math.nan
        """From the command to the first reading, smoothed over the latest retunes."""
        self.reconnects = 0
        self.why_lost = ""
        """Empty while the radio is there."""
        self.calibrations = 0
        self.changes = Changes()

    def start(self) -> "Future[None]":
        """The future is done when the radio has been released."""
        return in_thread(self._run)

    def stop(self) -> None:
        self._stopping.set()

    def recalibrate(self) -> None:
        """No reading is handed out from now until the floor has been learned anew."""
        self._calibrations_asked += 1

    @property
    def calibrating(self) -> bool:
        return self.calibrations != self._calibrations_asked

    @property
    def up(self) -> bool:
        # A driver that hangs in a call cannot say so itself.
        return self.stream.healthy and not self._unreal and time.monotonic() - self._alive_at < 2

    def take(self, band: Band) -> Reading | None:
        """The band's next reading that is still fresh. Nobody else will get it."""
        oldest = time.monotonic() - self.timing.usual_age - SLACK_SECONDS
        while not self.calibrating:
            try:
                dated = self._readings.popleft()
            except IndexError:
                return None
            if dated.band is band and dated.captured >= oldest:
                return dated.reading
        return None

    def want_fresh(self, band: Band, since: float) -> None:
        """Have a window that begins at `since` or later measured as soon as there is one."""
        self._fresh_since, self.wanted = since, band

    def take_fresh(self, band: Band, since: float) -> Reading | None:
        """The band's newest reading, if its window began at `since` or later."""
        try:
            dated = self._readings[-1]
        except IndexError:
            return None
        fresh = dated.band is band and dated.captured - self.timing.window >= since
        return dated.reading if fresh and self.up and not self.calibrating else None

    def _run(self) -> None:
        try:
            self._start_up()
        except BaseException as error:
            self.stream.close()
            self.ready.set_exception(error)
            return
        self.ready.set_result(None)
        try:
            self._keep_reading()
        except _StoppedError:
            pass
        finally:
            self.stream.close()

    def _start_up(self) -> None:
        """A server that was started at the same time gets a moment, and so does a busy computer."""
        backoff, give_up = Backoff(), math.inf
        while True:
            try:
                self.stream.open()
                self.bands = self.bands or self._lay_out()
                self.wanted = self.bands[0]
                self._calibrate()
                return
            except RadioLostError:
                self.stream.close()
                give_up = min(give_up, time.monotonic() + _START_PATIENCE_SECONDS)
                delay = backoff.next_delay()
                if time.monotonic() + delay > give_up or self._stopping.wait(delay):
                    raise

    def _lay_out(self) -> list[Band]:
        receiver, channels, settings = self.stream.receiver, self._channels, self._settings
        self._rate = rate = receiver.sample_rate
        if receiver.fixed_center_hz is None:
            tunings = tuning.plan(channels, rate, receiver.reach, receiver.filter_hz)
        else:
            tunings = tuning.fixed(channels, rate, receiver.fixed_center_hz, receiver.filter_hz)
        window = window_samples(channels, rate, settings.window, self._slot_seconds)
        self.timing = plan_timing(window / rate, self.stream.block_seconds, self._slot_seconds)
        self._readings = deque(maxlen=self.timing.depth)
        return [
            Band(
                each,
                channels,
                rate,
                window,
                thresholds_db=self._thresholds_db,
                false_alarm=settings.false_alarm,
                notch_dc=settings.notch_dc,
                filter_hz=receiver.filter_hz,
            )
            for each in tunings
        ]

    def _calibrate(self) -> None:
        asked = self._calibrations_asked
        if not self.stream.receiver.silence_is_signal:
            share = _CALIBRATION_SECONDS / len(self.bands) / self.timing.window
            windows = int(np.clip(share, *_CALIBRATION_WINDOWS))
            # Downwards, so that the radio ends up where a policy starts.
            for band in reversed(self.bands):
                band.calibrate(self._survey(band, windows))
            bypass = self.stream.receiver.bypass_below_hz
            compare_floors([band for band in self.bands if band.center_hz < bypass])
            compare_floors([band for band in self.bands if band.center_hz >= bypass])
        elif np.isnan(self._thresholds_db).any():
            raise InputError(
                "a noiseless stream has nothing to calibrate on; give every channel a "
                "source.threshold_db, or add noise and remove source.noiseless"
            )
        self._readings.clear()
        if self.calibrations:
            self.changes.recalibrated()
        self.calibrations = asked

    def _survey(self, band: Band, windows: int) -> NDArray[np.float32]:
        """The levels of so many windows in a row, whichever band is wanted."""
        levels: list[NDArray[np.float32]] = []
        self.arrived = None
        while len(levels) < windows:
            most = windows - len(levels)
            levels.extend(self._measure(band, band.window, most, lambda: True)[0])
        self.arrived = None
        return np.array(levels)

    def _keep_reading(self) -> None:
        backoff = Backoff()
        stride = round(self.timing.stride * self._rate)
        while True:
            try:
                if self.why_lost:
                    self._reopen()
                while True:
                    if self.calibrating:
                        self._calibrate()
                    self._publish(self.wanted, stride)
                    if self.why_lost and self._readings:
                        log.info("the radio is back", radio=self.stream.receiver.name)
                        self.reconnects += 1
                        backoff.reset()
                        self.why_lost = ""
            except _StoppedError:
                raise
            except Exception as error:
                self.why_lost, delay = str(error) or repr(error), backoff.next_delay()
                self.stream.healthy = False
                self.arrived = None
                self._readings.clear()
                self.levels_db = np.full_like(self.levels_db, np.nan)
                self._notify()
                log.warning("the radio is lost", error=str(error), retry_seconds=delay)
                log.debug("where the radio was lost", exc_info=True)
                self.stream.close()
                if self._stopping.wait(delay):
                    return

    def _reopen(self) -> None:
        self.stream.open()
        if self.stream.receiver.sample_rate != self._rate:
            raise RadioLostError("the radio came back with another sample rate; restart cradio")

    def _publish(self, band: Band, stride: int) -> None:
        levels, captured = self._measure(
            band, stride, self.timing.depth, lambda: self.wanted is band
        )
        if not len(levels):
            return
        readings = band.judge(levels)
        seen = band.channels
        self.levels_db[seen] = readings[-1].levels_db[seen]
        self._readings.extend(map(Dated, [band] * len(readings), captured, readings))
        self._notify()
        change = band.learn(levels, captured[-1])
        if change and change.cause is Cause.DOUBT and (far := band.far_one(self.bands)):
            change = band.settle_doubt(far, self._survey(far, _CALIBRATION_WINDOWS[0])) or change
        if change:
            self.changes.add(band, change)

    def _measure(
        self, band: Band, stride: int, most: int, wanted: Callable[[], bool]
    ) -> tuple[NDArray[np.float32], list[float]]:
        """Tune to the band, and wait for its next windows: their levels and times of capture.

        There are none if they cease to be wanted meanwhile.
        """
        stream, began = self.stream, time.monotonic()
        retune = stream.center_hz not in (None, band.center_hz)
        if self.arrived is None or self.arrived[0] is not band:
            self.arrived = None
            self._cutter = WindowCutter(band.window, stride)
            stream.tune(band.center_hz)
            self.retunes += retune
        patience = _USELESS_SECONDS + stream.settle_seconds + 3 * stream.block_seconds
        patience += stride / self._rate
        problem = "it overflows or falls behind; lower source.sample_rate"
        waited = 0.0
        while wanted():
            if self._stopping.is_set():
                raise _StoppedError
            chunk = stream.read()
            before, self._alive_at = self._alive_at, time.monotonic()
            waited += min(self._alive_at - before, 0.1)
            if waited > patience:
                raise RadioLostError(f"{stream.receiver.name} gives no usable samples: {problem}")
            if chunk is None:
                continue
            windows, captured = self._cut(chunk, most)
            heard = captured - self.timing.window >= self.deaf_until
            if not heard.all():
                windows, captured, waited = windows[heard], captured[heard], 0.0
            if not len(windows):
                continue
            levels = band.levels_db(windows)
            good = ~np.isnan(levels).any(axis=1)
            if not stream.receiver.silence_is_signal:
                good &= ~stuck(windows)
            if not good.all():
                self.changes.unreal(int((~good).sum()) * stride / self._rate)
            self._unreal = not good.any()
            if self._unreal:
                self._readings.clear()
                self._notify()
                problem = _UNREAL
                continue
            self._note_clipping(clipping_ratios(windows).mean(), len(windows) * stride / self._rate)
            if self.arrived is None:
                self.arrived = (band, self._alive_at)
                if retune:
                    self._note_retune(self._alive_at - began)
            return levels[good], captured[good].tolist()
        return np.empty((0, 0), np.float32), []

    def _cut(self, chunk: Chunk, most: int) -> tuple[Samples, NDArray[np.float64]]:
        """The last windows that end in the chunk, and when each does."""
        if chunk.after_gap:
            self._cutter.restart()
        windows, before_end = self._cutter.cut(chunk.samples)
        since = self._fresh_since
        end = chunk.captured - (chunk.doubt if math.isfinite(since) else 0)
        due = self._fresh_cut < since <= end - self.timing.window
        if due and (newest := self._cutter.newest()) is not None:
            self._fresh_cut = since
            return newest[None], np.array([end])
        return windows[-most:], end - before_end[-most:] / self._rate

    def _note_retune(self, seconds: float) -> None:
        known = not math.isnan(self.retune_seconds)
        self.retune_seconds = 0.8 * self.retune_seconds + 0.2 * seconds if known else seconds

    def _note_clipping(self, ratio: float, seconds: float) -> None:
        before = self.clipping_ratio
        self.clipping_ratio += (ratio - before) * min(1.0, 2 * seconds)
        self.worst_clipping_ratio = max(self.worst_clipping_ratio, self.clipping_ratio)
        if before <= CLIPPING_LIMIT < self.clipping_ratio:
            log.warning("the radio clips; lower its gain", ratio=round(self.clipping_ratio, 4))
