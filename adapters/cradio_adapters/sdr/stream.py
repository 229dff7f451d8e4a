"""A receiver's samples with their times of capture, less those that cannot be trusted.

No driver marks the first sample of a new frequency, and queues on the way can hold seconds of the
old one. So each sample is timed by its position, and a retune ends in two steps:

1. Read on until samples arrive that were captured after the command. The queues are then empty
   of all that came before, and the sender has shown that it runs, so it has the command.
2. Discard the samples captured in the next `settle` seconds, while the tuner locks.

From then on, a sample's time is its position plus the least lag seen. Samples that are lost without
a report look like lag. A radio that keeps lagging is opened again, which empties its queues. A
flowgraph's queues are out of reach, so its lag is a fault until it catches up or is accepted.

After an overflow of unknown length, or a tune so slow that one is likely, positions no longer give
times. The queue is then read empty, and timing starts afresh.
"""

import math
import time
from typing import NamedTuple

import structlog

from cradio.engine.lag import HOW_TO_ACCEPT, LagMonitor
from cradio.sensing.timeline import ArrivalMeter, SampleClock
from cradio.settings.units import format_si
from cradio_adapters.sdr.link_timing import format_roughly
from cradio_adapters.sdr.receiver import RadioLostError, Receiver, Samples, SamplesLostError

log = structlog.get_logger()

_DISCARD_LAG_SECONDS = 0.2  # samples that are later than this are not even measured
_MOST_LAG_SECONDS = 0.1  # however long the slot is
_JITTER_SECONDS = 0.02  # is allowed however short the slot is, unless links are served
_POLL_SECONDS = 0.01  # also how long a retune or a stop can wait for a read
_SLOWEST_TOLERATED = 0.6  # of the sample rate
_CREEP_SECONDS = 0.015  # what a rate that is too close to be called wrong loses in a second
_EMPTY_QUEUE_SECONDS = 0.001  # a read that waits this long has found no backlog
_PAUSE_SECONDS = 1.0
_START_SECONDS = 3.0  # some radios calibrate before their first sample
_FIRST_SETTLE_SECONDS = 0.2  # a new gain and sample rate take longer than a new frequency
_BLOCKING_TUNE_SECONDS = 0.005  # so long that the smallest buffers overflow
_SLOW_TUNE_SECONDS = 0.1
_NO_WAIT_SECONDS = 1e-6  # to some drivers, 0 is for ever
_DRAIN_SECONDS = 0.05  # for a driver that always waits, and so never shows an empty queue


class Chunk(NamedTuple):
    samples: Samples
    captured: float
    """When its last sample was, by `time.monotonic`."""
    after_gap: bool


class Stream:
    def __init__(
        self, receiver: Receiver, settle: float | None, accept_lag_after: float | None = None
    ) -> None:
        self.receiver = receiver
        self._settle = settle
        self._meter: ArrivalMeter | None = None
        self._too_late = False
        self.lag = LagMonitor(_MOST_LAG_SECONDS, accept_lag_after)
        self.center_hz: float | None = None
        self.overflows = 0
        self.healthy = False
        """False from a loss of samples until good ones come again."""
        self.fault: str | None = None
        """While the stream is open but must not be used: why, and what to do."""
        self.stale = False
        """Whether lag is that fault."""
        self.late = False
        """Whether the driver's latest whole block lagged by more than a slot."""
        self.may_be_slow = False
        """Whether a stream that is somewhat too slow may be used, since no grant rests on it.
        A simulation that sleeps between its frames is such a stream."""
        self.tolerated: str | None = None
        """What was tolerated, for a notice."""
        self.latest_fault: str | None = None

    @property
    def settle_seconds(self) -> float:
        return self.receiver.settle_seconds if self._settle is None else self._settle

    @property
    def block_seconds(self) -> float:
        return self.receiver.block_samples / self.receiver.sample_rate

    @property
    def delay_seconds(self) -> float:
        """The longest that a sample usually takes to arrive, beyond what the quickest take."""
        return (self._meter and self._meter.delay_seconds) or self.block_seconds

    @property
    def measured_rate(self) -> float | None:
        return self._meter.rate if self._meter else None

    def open(self) -> None:
        self.receiver.open()
        self._meter = ArrivalMeter(self.receiver.sample_rate, self.block_seconds)
        self._pause_allowed = _START_SECONDS
        self._waited = 0.0
        self._tune_blocked = False
        self._drain_until: float | None = None
        self._restart_clock()
        self._unsettle(self.settle_seconds)

    def close(self) -> None:
        self.healthy = self.stale = False
        self.center_hz = self.fault = self.tolerated = None
        self.receiver.close()

    def set_slot(self, link_slot: float | None, slot: float) -> None:
        """Samples may lag by up to a slot."""
        self.lag.tolerance = min(link_slot or max(slot, _JITTER_SECONDS), _MOST_LAG_SECONDS)

    def accept_lag(self) -> None:
        """Take the samples that come next to be on time."""
        self._restart_clock()
        self.tolerated = None

    def tune(self, center_hz: float) -> None:
        if center_hz == self.center_hz:
            return
        first, self.center_hz = self.center_hz is None, center_hz
        if self.receiver.fixed_center_hz is None:
            began = time.monotonic()
            self.receiver.tune(center_hz)
            took = time.monotonic() - began
            self._tune_blocked = took > _BLOCKING_TUNE_SECONDS
            if took > _SLOW_TUNE_SECONDS:
                self._drain(took)
            self._unsettle(self.settle_seconds + _FIRST_SETTLE_SECONDS * first)
            self._restart_lag()  # some drivers stop their stream to tune

    def read(self) -> Chunk | None:
        """The next good samples, or None after a short while without any."""
        chunk = self._next_chunk()
        before, self.fault = self.fault, self._find_fault()
        if self.fault:
            self._gap, self.latest_fault = True, self.fault
            if not before:
                log.warning("the radio's samples cannot be used", reason=self.fault)
            return None
        if before:
            log.info("the radio's samples can be used again")
        return chunk

    def _next_chunk(self) -> Chunk | None:
        at_rest, began = self.receiver.at_rest, time.monotonic()
        try:
            samples = self.receiver.read(_NO_WAIT_SECONDS if self._drain_until else _POLL_SECONDS)
        except SamplesLostError as error:
            self._overflowed(error.seconds)
            return None
        now = time.monotonic()
        if self._drain_until:
            if now > self._drain_until or (at_rest and not len(samples)):
                self._drain_until = None
            return None
        # A pause of this process is neither a pause of the radio nor a sign of an empty queue.
        self._waited += min(now - began, 2 * _POLL_SECONDS)
        if not len(samples):
            return None
        idle = min(self._waited, self.block_seconds + _POLL_SECONDS) * at_rest
        if self.may_be_slow and self.tolerated and self.late and idle > _EMPTY_QUEUE_SECONDS:
            self.lag.reset()  # the count of samples cannot time such a stream
        self._waited, self._pause_allowed = 0.0, _PAUSE_SECONDS
        self._position += len(samples) / self.receiver.sample_rate
        lag = self.lag.observe(self._position, now)
        if self.receiver.at_rest:
            self.late = self.lag.late
        assert self._meter
        self._meter.arrived(len(samples), now, lag, late=self.lag.late)
        settling_time = self._clock.arrived(len(samples), now, idle)
        # A retune forgets the least lag, so a radio's backlog may show only by the other clock.
        age = lag if self.receiver.fixed_center_hz is not None else max(lag, now - settling_time)
        was_late, self._too_late = self._too_late, age > self.block_seconds + _DISCARD_LAG_SECONDS
        if self._too_late:
            if not was_late:
                self._lost("they came too late to be used")
            return None
        chunk = self._settled_part(samples, settling_time, now)
        return chunk._replace(captured=now - lag) if chunk else None

    def _find_fault(self) -> str | None:
        """Raises a RadioLostError for the faults that opening the radio again can cure."""
        receiver, self.stale = self.receiver, False
        if receiver.contradiction:
            return receiver.contradiction
        if self._waited > self._pause_allowed + 2 * self.block_seconds:
            fault = f"no samples come from {receiver.name}; {receiver.if_no_samples}"
            if receiver.fixed_center_hz is None:
                raise RadioLostError(fault)
            return fault
        if self._meter and (rate := self._meter.rate) and self._meter.rate_is_wrong:
            fault = (
                f"samples arrive at about {format_si(rate, 'S/s', 3)}, not at "
                f"{format_si(receiver.sample_rate, 'S/s')}, so their frequencies or their ages are "
                "wrong; correct source.sample_rate, or lower it if the sender, the connection or "
                "this computer is too slow"
            )
            if not (self.may_be_slow and _SLOWEST_TOLERATED < rate / receiver.sample_rate < 1):
                return fault
            self.tolerated = fault
        if not self.lag.lasting:
            return None
        behind = format_roughly(self.lag.lag or 0.0)
        if receiver.fixed_center_hz is None:
            raise RadioLostError(
                f"samples from {receiver.name} keep falling behind, by {behind}; check that it "
                "sends at source.sample_rate, and lower that if the connection or this computer "
                "is too slow"
            )
        crept = (self.lag.lag or 0.0) < self.lag.tolerance + _CREEP_SECONDS
        if self.may_be_slow and (self.tolerated or crept):
            self.tolerated = self.tolerated or f"samples from {receiver.name} keep falling behind"
            return None
        self.stale = True
        return (
            f"samples from {receiver.name} are stale: by their count they lag by {behind}, or as "
            f"many were lost without a report; {HOW_TO_ACCEPT}"
        )

    def _overflowed(self, seconds: float | None) -> None:
        if not self._tune_blocked:
            self._lost("the radio's buffer overflowed")
        self._gap = True
        if seconds is not None:
            self._position += seconds
            self._clock.arrived(round(seconds * self.receiver.sample_rate), time.monotonic())
            assert self._meter
            self._meter.restart()
        elif not self.lag.lasting:  # a later overflow does not explain a lag that was there before
            self._drain(_DRAIN_SECONDS)

    def _drain(self, longest: float) -> None:
        self._restart_clock()
        self._drain_until = max(self._drain_until or 0, time.monotonic() + longest)
        self._gap = True

    def _restart_clock(self) -> None:
        self._clock = SampleClock(self.receiver.sample_rate)
        self._too_late = False
        self._restart_lag()

    def _restart_lag(self) -> None:
        self._position, self.late = 0.0, False
        self.lag.reset()
        if self._meter:
            self._meter.restart()

    def _unsettle(self, seconds: float) -> None:
        self._commanded, self._discard = time.monotonic(), seconds
        self._good_from = math.inf
        self._settled = False
        self._gap = True

    def _lost(self, why: str) -> None:
        log.warning("samples were lost", radio=self.receiver.name, reason=why)
        self.overflows += 1
        self.healthy = False
        self._gap = True

    def _settled_part(self, samples: Samples, captured: float, now: float) -> Chunk | None:
        if not self._settled:
            if self._good_from == math.inf:
                if captured > self._commanded:
                    self._good_from = now + self._discard
                    self._tune_blocked = False
                return None
            good = int((captured - self._good_from) * self.receiver.sample_rate)
            if good <= 0:
                return None
            samples, self._settled = samples[-good:], True
        after_gap, self._gap, self.healthy = self._gap, False, True
        return Chunk(samples, captured, after_gap)
