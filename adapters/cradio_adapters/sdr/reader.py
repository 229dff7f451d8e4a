"""The thread that owns a radio: it calibrates, then reads, measures, retunes and reconnects.

Each piece of state that it shares with the event loop has one writer, or a lock:

- `Reader.request` belongs to the event loop. The thread only reads it.
- `Reader.history` is written by both, under its own lock.
- Everything else belongs to the thread, including the stream, the receiver and the bands. The event
  loop calls none of their methods. It reads their attributes, and the thread always replaces such
  an attribute whole, so each read gives a value that once was true.
"""

import contextlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from typing import NamedTuple

import numpy as np
import structlog
from numpy.typing import NDArray

from cradio.background.backoff import Backoff
from cradio.background.readahead import in_thread
from cradio.errors import CradioError, InputError
from cradio.sensing import tuning
from cradio.sensing.band import Band, Setup, compare_floors, window_samples
from cradio.sensing.detector import Measurement
from cradio.sensing.iq import CLIPPING_LIMIT, clipping_ratios, stuck
from cradio.sensing.steps import Cause
from cradio.sensing.timeline import WindowCutter
from cradio.slot.arrays import Floats, Mask
from cradio.slot.channels import Channel
from cradio_adapters.sdr.baseline import Baseline
from cradio_adapters.sdr.changes import Changes
from cradio_adapters.sdr.diagnosis import ImageMonitor
from cradio_adapters.sdr.history import History, Timing, Window, plan_timing
from cradio_adapters.sdr.receiver import RadioLostError, Receiver, Samples
from cradio_adapters.sdr.settings import RadioSettings
from cradio_adapters.sdr.stream import Chunk, Stream

log = structlog.get_logger()

_START_PATIENCE_SECONDS = 2.0
_USELESS_SECONDS = 5.0
_CALIBRATION_SECONDS = 0.6  # for all tunings together, unless that leaves one too few windows
_FEWEST_CALIBRATION_WINDOWS, _MOST_CALIBRATION_BINS = 48, 1 << 22
_CPU_SHARE = 0.35  # of one core, for the FFTs; past it, samples are skipped between windows
_NOT_NOISE = (
    "they are constant or not numbers; check the radio and the sample type, "
    "or set source.noiseless for a flowgraph that makes up a band without noise"
)


class _StoppedError(Exception):
    pass


class Request(NamedTuple):
    """What the event loop wants of the thread. Times are by `time.monotonic`."""

    band: Band | None = None
    """Where to listen; None for the first band."""
    links_until: float = -math.inf
    """Windows that begin earlier may hold the node's own links, so the floor ignores them."""
    fresh_since: float = math.inf
    """Links wait for a window that begins at this time or later."""
    calibrations: int = 1
    """How many calibrations have been asked for, including the first."""
    calibration_seconds: float = 0.0
    """How long each tuning is to be calibrated for, if longer than usual."""
    for_grants: bool = True
    """Whether grants may rest on the states, here or at a node that they are reported to."""
    link_slot: float | None = None
    """The slot of the links that are served, if that is known."""


class _Batch(NamedTuple):
    """Windows of one chunk."""

    measurement: Measurement
    began: Floats
    clipped: Mask
    without_links: Mask
    has_extra: bool
    """Whether the last window was cut for waiting links, between the regular ones."""


class Reader:
    def __init__(
        self,
        receiver: Receiver,
        settings: RadioSettings,
        channels: Sequence[Channel],
        slot_seconds: float | None,
        notify: Callable[[], None],
        *,
        serves_links: bool,
    ) -> None:
        """`notify` is called from the thread when there are new windows or the radio is lost."""
        self._settings = settings
        self._channels = channels
        self._thresholds_db = settings.thresholds_db(channels)
        self._baseline = Baseline(settings.baseline, settings) if settings.baseline else None
        self._slot_seconds = slot_seconds
        self._one_window = settings.window is not None and not serves_links
        self._notify = notify
        self._stopping = threading.Event()
        self._alive_at = time.monotonic()
        self._not_noise = False
        self._fresh_served = -math.inf
        self._calibrations_seen = 1
        self._cpu_seconds = self._windows_measured = 0.0

        self.request = Request()
        self.history: History

        self.ready: Future[None] = Future()
        self.ready.set_running_or_notify_cancel()
        self.stream = Stream(receiver, settings.settle, settings.accept_lag_after)
        self.bands: list[Band] = []
        self.timing: Timing
        self.arrived: tuple[Band, float] | None = None
        """The band whose windows are coming, and since when."""
        self.clipping_ratio = 0.0
        self.worst_clipping_ratio = 0.0
        self.retunes = 0
        self.retune_seconds = math.nan
        """From the command to the first window, smoothed over the latest retunes."""
        self.reconnects = 0
        self.why_lost = ""
        """Empty while the radio is there."""
        self.calibrations = 0
        self.changes = Changes()
        self.images = ImageMonitor()

    # For the event loop.

    def start(self) -> "Future[None]":
        """The future is done when the radio has been released."""
        return in_thread(self._run)

    def stop(self) -> None:
        self._stopping.set()

    def recalibrate(self, seconds: float = 0.0) -> None:
        """Learn the noise floor and the stream's least lag anew."""
        asked = self.request.calibrations + 1
        self.request = self.request._replace(calibrations=asked, calibration_seconds=seconds)

    @property
    def wanted(self) -> Band:
        return self.request.band or self.bands[0]

    def band_for(self, channel: int) -> Band:
        """One that holds the channel, without a retune if that is possible."""
        return self.wanted if channel in self.wanted.channels else self._band_of[channel]

    @property
    def calibrating(self) -> bool:
        return self.calibrations != self.request.calibrations

    @property
    def up(self) -> bool:
        return self.why_down is None

    @property
    def why_down(self) -> str | None:
        if lost := self.why_lost:
            return f"the radio is lost: {lost}"
        if fault := self.stream.fault:
            return fault
        if self.request.for_grants and (tolerated := self.stream.tolerated):
            return f"{tolerated}; once that is put right, run `cradio ctl recalibrate`"
        if self._not_noise:
            return f"the radio's samples cannot be used: {_NOT_NOISE}"
        # A driver that hangs in a call cannot say so itself.
        if time.monotonic() - self._alive_at >= 2:
            return "the radio's driver does not answer"
        return None if self.stream.healthy else "the radio's samples were lost or came too late"

    # The rest runs in the thread.

    def _run(self) -> None:
        try:
            with contextlib.closing(self.stream):
                self._start_up()
                self._keep_reading()
        except BaseException as error:
            if not self.ready.done():
                self.ready.set_exception(error)
            elif not isinstance(error, _StoppedError):
                raise

    def _start_up(self) -> None:
        """A server that was started at the same time gets a moment, and so does a busy computer."""
        backoff, give_up = Backoff(), math.inf
        while True:
            try:
                self.stream.open()
                if not self.bands:
                    self._plan_bands()
                self._calibrate()
                self._plan_timing()
                self._await_rate()
                self._become_ready()
                return
            except CradioError as error:
                if self.ready.done():
                    self._lose(error, 0.0)
                    return
                if not isinstance(error, RadioLostError):
                    raise
                self.stream.close()
                give_up = min(give_up, time.monotonic() + _START_PATIENCE_SECONDS)
                delay = backoff.next_delay()
                if time.monotonic() + delay > give_up or self._stopping.wait(delay):
                    raise

    def _become_ready(self) -> None:
        if not self.ready.done():
            self.ready.set_result(None)

    def _await_rate(self) -> None:
        """Nothing is granted until a flowgraph's rate, which the settings only claim, is known."""
        if self.stream.receiver.fixed_center_hz is not None:
            band, give_up = self.bands[0], time.monotonic() + _USELESS_SECONDS
            for _ in self._batches(band, band.setup.window, lambda: not self.stream.measured_rate):
                if time.monotonic() > give_up:
                    break  # it has too many gaps, and their notice says so
            self.arrived = None

    def _plan_bands(self) -> None:
        receiver, channels, settings = self.stream.receiver, self._channels, self._settings
        self._rate = rate = receiver.sample_rate
        if receiver.fixed_center_hz is None:
            tunings = tuning.plan(channels, rate, receiver.reach, receiver.filter_hz)
        else:
            tunings = tuning.fixed(channels, rate, receiver.fixed_center_hz, receiver.filter_hz)
        if receiver.noiseless and np.isnan(self._thresholds_db).any():
            raise InputError(
                "a noiseless stream has nothing to calibrate on; give every channel a "
                "source.threshold_db, or add noise and remove source.noiseless"
            )
        setup = Setup(
            channels,
            rate,
            window_samples(channels, rate, settings.window, self._slot_seconds),
            self._thresholds_db,
            settings.false_alarm,
            settings.notch_dc,
            receiver.filter_hz,
            settings.ignore,
        )
        self.bands = [Band(each, setup) for each in tunings]
        self._band_of = {each: band for band in self.bands for each in band.channels.tolist()}
        if self._baseline:
            for band in self.bands:
                self._baseline.apply_to(band)
        self._plan_timing()

    def _plan_timing(self) -> None:
        least_stride = self._cpu_seconds / max(1, self._windows_measured) / _CPU_SHARE
        block, slot = self.stream.block_seconds, self._slot_seconds
        timing = plan_timing(self.bands[0], block, slot, least_stride, one_window=self._one_window)
        self.timing, self.history = timing, History(timing)

    def _calibrate(self) -> None:
        request = self.request
        by_operator = self.calibrations > 0 and not request.calibration_seconds
        # An operator who accepts a lag has not vouched for the band's level.
        trust_level = by_operator and not self.stream.stale
        if not self.stream.receiver.noiseless:
            seconds = max(_CALIBRATION_SECONDS / len(self.bands), request.calibration_seconds)
            most = _MOST_CALIBRATION_BINS // self.bands[0].detector.fft_size
            windows = max(_FEWEST_CALIBRATION_WINDOWS, min(most, int(seconds / self.timing.window)))
            # Downwards, so that the radio ends up where a policy starts.
            for band in reversed(self.bands):
                band.calibrate(self._spectra(band, windows), trust_level=trust_level)
            bypass = self.stream.receiver.bypass_below_hz
            compare_floors([band for band in self.bands if band.center_hz < bypass])
            compare_floors([band for band in self.bands if band.center_hz >= bypass])
            self.images.start(self.bands)
        self.history.clear()
        if by_operator:
            self.changes.recalibrated()
        self.calibrations = request.calibrations

    def _spectra(self, band: Band, windows: int) -> NDArray[np.float32]:
        """Of so many windows in a row without the node's links, whichever band is wanted."""
        spectra: list[NDArray[np.float32]] = []
        self.arrived = None
        for batch in self._batches(band, band.setup.window, lambda: len(spectra) < windows):
            spectra.extend(batch.measurement.spectra[batch.without_links])
        self.arrived = None
        return np.array(spectra)

    def _keep_reading(self) -> None:
        backoff = Backoff()
        while True:
            try:
                if self.why_lost:
                    self._reopen()
                while True:
                    if self.calibrating:
                        self._calibrate()
                    for _ in self._listen(self.wanted):
                        if self.why_lost:
                            log.info("the radio is back", radio=self.stream.receiver.name)
                            self.reconnects += 1
                            backoff.reset()
                            self.why_lost = ""
                        self._notify()
            except _StoppedError:
                raise
            except Exception as error:
                self._lose(error, delay := backoff.next_delay())
                if self._stopping.wait(delay):
                    return

    def _lose(self, error: Exception, delay: float) -> None:
        self.why_lost = str(error) or repr(error)
        self.arrived = None
        self.history.clear()
        self._notify()
        log.warning("the radio is lost", error=str(error), retry_seconds=delay)
        if not isinstance(error, CradioError):
            log.debug("where the radio was lost", exc_info=True)
        self.stream.close()

    def _reopen(self) -> None:
        self.stream.open()
        if self.stream.receiver.sample_rate != self._rate:
            raise RadioLostError("the radio came back with another sample rate; restart cradio")
        self._await_rate()

    def _listen(self, band: Band) -> Iterator[None]:
        """Feed the history while the band is wanted, and yield after each addition."""
        stride = round(self.timing.stride * self._rate)
        for batch in self._batches(
            band, stride, lambda: self.wanted is band and not self.calibrating
        ):
            powers, clean = band.powers(batch.measurement), batch.without_links
            windows = list(map(Window, batch.began.tolist(), powers, batch.clipped.tolist()))
            extra = windows.pop() if batch.has_extra else None
            self.history.add(band, windows, extra)
            yield
            if not clean.any():
                continue
            now = float(batch.began[-1])
            self.images.add(band, batch.measurement.spectra[clean], now)
            if not (change := band.learn(powers[clean], now)):
                continue
            if change.cause is Cause.DOUBT and (far := band.distant_band(self.bands)):
                spectra = self._spectra(far, _FEWEST_CALIBRATION_WINDOWS)
                self.changes.add(band, band.settle_doubt(far, spectra) or change)
                return  # the radio is tuned elsewhere now
            self.changes.add(band, change)

    def _batches(self, band: Band, stride: int, wanted: Callable[[], bool]) -> Iterator[_Batch]:
        """Tune to the band, and measure its windows for as long as they are wanted."""
        stream, began = self.stream, time.monotonic()
        retune = stream.center_hz not in (None, band.center_hz)
        self.arrived = None
        stream.tune(band.center_hz)
        self.retunes += retune
        cutter = WindowCutter(band.setup.window, stride)
        patience = _USELESS_SECONDS + stream.settle_seconds + 3 * stream.block_seconds
        patience += stride / self._rate
        waited = 0.0
        while wanted():
            chunk = self._read()
            before, self._alive_at = self._alive_at, time.monotonic()
            # Opening the stream again would not cure its fault, and would only forget it.
            waited = 0.0 if stream.fault else waited + min(self._alive_at - before, 0.1)
            if waited > patience:
                slow = "it overflows or falls behind; lower source.sample_rate"
                problem = _NOT_NOISE if self._not_noise else slow
                raise RadioLostError(f"{stream.receiver.name} gives no usable samples: {problem}")
            if chunk is None or not (batch := self._measure(band, cutter, chunk, stride)):
                continue
            if self.arrived is None:
                self.arrived = (band, self._alive_at)
                if retune:
                    self._note_retune(self._alive_at - began)
            waited = 0.0
            yield batch

    def _read(self) -> Chunk | None:
        if self._stopping.is_set():
            raise _StoppedError
        request, stream = self.request, self.stream
        if request.calibrations != self._calibrations_seen:
            self._calibrations_seen = request.calibrations
            stream.accept_lag()
        stream.set_slot(request.link_slot, self._slot_seconds or self.timing.own_slot)
        stream.may_be_slow = not request.for_grants
        chunk = stream.read()
        if stream.fault:
            # The node starts all the same and says what is wrong, since the stream may be mended.
            self._become_ready()
            self.history.clear()
            self._notify()
            return None
        return chunk

    def _measure(
        self, band: Band, cutter: WindowCutter, chunk: Chunk, stride: int
    ) -> _Batch | None:
        request = self.request
        windows, began, has_extra = self._cut(cutter, chunk, request.fresh_since)
        if not len(windows):
            return None
        cpu_before = time.thread_time()
        measurement = band.detector.measure(windows)
        usable: Mask = np.asarray(np.isfinite(measurement.spectra).all(axis=1))
        if not self.stream.receiver.noiseless:
            usable &= ~stuck(windows)
        clipping = clipping_ratios(windows)
        self._cpu_seconds += time.thread_time() - cpu_before
        self._windows_measured += len(windows)

        if not usable.all():
            self.changes.not_noise(int((~usable).sum()) * stride / self._rate)
        self._not_noise = not usable.any()
        if self._not_noise:
            self.history.clear()
            self._notify()
            return None
        clean = began >= request.links_until
        if clean.any():
            self._note_clipping(clipping[clean].mean(), len(windows) * stride / self._rate)
        if not usable.all():
            measurement = Measurement(measurement.spectra[usable], measurement.peaks[usable])
        has_extra &= bool(usable[-1])
        return _Batch(measurement, began[usable], clipping[usable] > 0, clean[usable], has_extra)

    def _cut(
        self, cutter: WindowCutter, chunk: Chunk, since: float
    ) -> tuple[Samples, Floats, bool]:
        """The windows that end in the chunk, when each began, and whether the last is an extra."""
        if chunk.after_gap:
            cutter.restart()
        windows, before_end = cutter.cut(chunk.samples)
        newest_began = chunk.captured - self.timing.window
        began = newest_began - before_end / self._rate
        if self._fresh_served < since <= newest_began and (newest := cutter.newest()) is not None:
            self._fresh_served = since
            if not len(began) or began[-1] < since:
                return np.vstack([windows, newest]), np.append(began, newest_began), True
        return windows, began, False

    def _note_retune(self, seconds: float) -> None:
        known = not math.isnan(self.retune_seconds)
        self.retune_seconds = 0.8 * self.retune_seconds + 0.2 * seconds if known else seconds

    def _note_clipping(self, ratio: float, seconds: float) -> None:
        before = self.clipping_ratio
        self.clipping_ratio += (ratio - before) * min(1.0, 2 * seconds)
        self.worst_clipping_ratio = max(self.worst_clipping_ratio, self.clipping_ratio)
        if before <= CLIPPING_LIMIT < self.clipping_ratio:
            log.warning("the radio clips; lower its gain", ratio=round(self.clipping_ratio, 4))
