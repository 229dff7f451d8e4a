"""A receiver's samples, less those that are old or may be from another frequency.

No driver marks the first sample of a new frequency, and queues on the way can hold seconds of the
old one. So each sample is dated by its position, and a retune ends in two steps:

1. Read on until samples arrive that were captured after the command. The queues are then empty
   of all that came before, and the sender has shown that it runs, so it has the command.
2. Discard the samples captured in the next `settle` seconds, while the tuner locks.

After an overflow, or a tune so slow that one is likely, positions no longer give dates. The queue
is then read empty, and dating starts afresh.
"""

import math
import time
from typing import NamedTuple

import structlog

from cradio.sensing.timeline import SampleClock, StrictClock
from cradio.settings.units import format_si
from cradio_adapters.sdr.receiver import RadioLostError, Receiver, Samples, SamplesLostError

log = structlog.get_logger()

SLACK_SECONDS = 0.2
"""How much later than its driver's block explains a sample may arrive and still be used."""

_POLL_SECONDS = 0.01  # also how long a retune or a stop can wait for a read
_SILENCE_SECONDS = 1.0
_START_SECONDS = 3.0  # some radios calibrate before their first sample
_CATCH_UP_SECONDS = 0.5
_FIRST_SETTLE_SECONDS = 0.2  # a new gain and sample rate take longer than a new frequency
_RATE_SPAN_SECONDS = 10.0
_BLOCKING_TUNE_SECONDS = 0.005  # so long that the smallest buffers overflow
_SLOW_TUNE_SECONDS = SLACK_SECONDS / 2
_NO_WAIT_SECONDS = 1e-6  # to some drivers, 0 is for ever
_DRAIN_SECONDS = 0.05  # for a driver that always waits, and so never shows an empty queue


class Chunk(NamedTuple):
    samples: Samples
    captured: float
    """When its last sample was, by `time.monotonic`."""
    after_gap: bool
    doubt: float = 0.0
    """How much earlier it may have been captured, for where a date that is too late does harm."""


class Stream:
    def __init__(self, receiver: Receiver, settle: float | None) -> None:
        self.receiver = receiver
        self._settle = settle
        self.center_hz: float | None = None
        self.overflows = 0
        self._strict: StrictClock | None = None
        self._span_began: float | None = None
        self.healthy = False
        """False from a loss of samples until good ones come again."""
        self.wrong_rate: float | None = None
        """The rate at which samples arrive, if it is clearly not the sample rate."""

    @property
    def settle_seconds(self) -> float:
        return self.receiver.settle_seconds if self._settle is None else self._settle

    @property
    def block_seconds(self) -> float:
        return self.receiver.block_samples / self.receiver.sample_rate

    @property
    def delay_seconds(self) -> float:
        """The longest that a sample usually takes to arrive, beyond what the quickest take."""
        return (self._strict and self._strict.delay_seconds) or self.block_seconds

    def open(self) -> None:
        self.receiver.open()
        self._strict = StrictClock(self.receiver.sample_rate)
        self._silence_allowed = _START_SECONDS
        self._waited = 0.0
        self._tune_blocked = False
        self._drain_until: float | None = None
        self._restart_clock()
        self._unsettle(self.settle_seconds)

    def close(self) -> None:
        self.healthy = False
        self.center_hz = None
        self.receiver.close()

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
            self._restart_spans()  # some drivers stop their stream to tune

    def read(self) -> Chunk | None:
        """The next good samples, or None after a short while without any."""
        at_rest, began = self.receiver.at_rest, time.monotonic()
        try:
            samples = self.receiver.read(_NO_WAIT_SECONDS if self._drain_until else _POLL_SECONDS)
        except SamplesLostError:
            if not self._tune_blocked:
                self._lost("the radio's buffer overflowed")
            self._drain(_DRAIN_SECONDS)
            return None
        now = time.monotonic()
        if self._drain_until:
            if now > self._drain_until or (at_rest and not len(samples)):
                self._drain_until = None
            return None
        # A pause of this process is neither the radio's silence nor a sign of an empty queue.
        self._waited += min(now - began, 2 * _POLL_SECONDS)
        if not len(samples):
            if self._waited > self._silence_allowed + 2 * self.block_seconds:
                raise RadioLostError(
                    f"no samples come from {self.receiver.name}; {self.receiver.silence_mend}"
                )
            return None
        idle = min(self._waited, self.block_seconds + _POLL_SECONDS) * at_rest
        self._waited, self._silence_allowed = 0.0, _SILENCE_SECONDS
        captured = self._clock.arrived(len(samples), now, idle)
        assert self._strict
        doubt = max(captured - self._strict.arrived(len(samples), now), 0.0)
        if self._is_late(captured, now):
            return None
        self._check_rate(len(samples), captured)
        chunk = self._settled_part(samples, captured, now)
        return chunk._replace(doubt=doubt) if chunk else None

    def _drain(self, longest: float) -> None:
        self._restart_clock()
        self._drain_until = max(self._drain_until or 0, time.monotonic() + longest)
        self._gap = True

    def _restart_clock(self) -> None:
        self._clock = SampleClock(self.receiver.sample_rate)
        self._late_since: float | None = None
        self._restart_spans()

    def _restart_spans(self) -> None:
        self._span_began = None
        self._span_samples = 0
        if self._strict:
            self._strict.restart()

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

    def _is_late(self, captured: float, now: float) -> bool:
        if now - captured <= self.block_seconds + SLACK_SECONDS:
            self._late_since = None
            return False
        if self._late_since is None:
            self._late_since = now
            self._lost("they came too late to be used")
        elif now - self._late_since > _CATCH_UP_SECONDS + self.block_seconds:
            # Only a new start tells a backlog from a gap, and it empties the sender's queue.
            raise RadioLostError(
                f"samples from {self.receiver.name} keep falling behind "
                f"{format_si(self.receiver.sample_rate, 'S/s')}; check that it sends at that rate, "
                "and lower source.sample_rate if the link or this computer is too slow"
            )
        return True

    def _check_rate(self, samples: int, captured: float) -> None:
        if self._span_began is None or captured - self._span_began > _RATE_SPAN_SECONDS:
            self._span_began, self._span_samples = captured, 0
            return
        self._span_samples += samples
        elapsed = captured - self._span_began
        error = abs(self._span_samples / self.receiver.sample_rate - elapsed)
        if elapsed > 0.1 and error > 0.1 * elapsed + 2 * self.block_seconds + 0.1:
            self.wrong_rate = self._span_samples / elapsed
        elif elapsed > _RATE_SPAN_SECONDS / 2:
            self.wrong_rate = None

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
