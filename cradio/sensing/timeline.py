"""A sample's position in a stream: when it was captured, and which windows it belongs to."""

import math
import statistics
from collections import deque
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

_CRYSTAL_ERROR = 3e-4
_IDLE_CREDIT = 0.5
_SPAN_SECONDS = 0.15
_SPANS = 13
_TIMESTAMP_JITTER_SECONDS = 5e-4
_CLOCK_STEP_SECONDS = 1.0
# A rate is wrong if so many spans in a row are too fast, or too slow, by this share. One span in
# six may disagree.
_GROSS_SPANS, _GROSS_ERROR = 3, 0.015
_FINE_SPANS, _FINE_ERROR = 12, 0.005


class SampleClock:
    """Times samples by their position, since their arrival says nothing of time spent in queues.

    Sample n was captured at `origin + n / rate`. No sample arrives before it is captured, so each
    arrival is an upper bound on the origin, and the lowest bound is the best. Samples that were
    lost on the way make the later ones look older than they are. That errs on the safe side, and
    wears off while the reader waits on an empty queue, which it never does behind a backlog.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._newest = math.inf

    def arrived(self, samples: int, now: float, idle_seconds: float = 0.0) -> float:
        """When the last of these samples was captured.

        `idle_seconds` is how long they were waited for while the sender had nothing queued.
        """
        advance = samples / self._rate * (1 + _CRYSTAL_ERROR) + _IDLE_CREDIT * idle_seconds
        self._newest = min(now, self._newest + advance)
        return self._newest


class _Mark(NamedTuple):
    """A chunk's arrival."""

    offset: float = math.inf
    """Its time less the duration of all samples so far."""
    time: float = 0.0
    lag: float = 0.0


class ArrivalMeter:
    """Measures the real rate of a stream, and how long its samples wait for delivery.

    Time is cut into spans. The chunk that came soonest after its capture marks each span, which
    takes the jitter of delivery out of the rate. A lag that sets in once upsets one span or two,
    while a wrong rate upsets them all. A busy computer can fall behind for longer, so a rate that
    was once right is called too slow only after more spans, and catching up is never too fast.
    """

    def __init__(self, sample_rate: float, block_seconds: float) -> None:
        self._rate = sample_rate
        self._span = max(_SPAN_SECONDS, 3 * block_seconds)
        self._rates: deque[float] = deque(maxlen=_SPANS)
        self._delays: deque[float] = deque(maxlen=_SPANS)
        self.rate: float | None = None
        """In samples a second; None until it has been measured."""
        self.rate_is_wrong = self._was_right = False
        self.delay_seconds: float | None = None
        """The longest that a sample usually takes to arrive; None until that has been seen."""
        self.restart()

    def restart(self) -> None:
        """The next samples may not follow the last ones."""
        self._streamed = self._longest_delay = 0.0
        self._on_time = False
        self._span_began: float | None = None
        self._mark = self._mark_before = _Mark()

    def arrived(self, samples: int, now: float, lag: float, *, late: bool = False) -> None:
        """Count a chunk whose last sample came `lag` seconds later than the quickest ones do."""
        self._streamed += samples / self._rate
        if self._span_began is None:
            self._span_began = now
        elif now - self._span_began > self._span:
            self._end_span()
            self._span_began = now
        self._mark = min(self._mark, _Mark(now - self._streamed, now, lag))
        self._longest_delay = max(self._longest_delay, lag + samples / self._rate)
        self._on_time |= not late

    def _end_span(self) -> None:
        mark, before = self._mark, self._mark_before
        if self._on_time:  # a lasting lag is a fault, which a longer slot would not cure
            self._delays.append(self._longest_delay)
        self._mark, self._longest_delay, self._on_time = _Mark(), 0.0, False
        if len(self._delays) > 1:
            self.delay_seconds = statistics.median_low(self._delays)
        if (seconds := mark.time - before.time) < self._span / 2:
            return  # the marks are too close together to give a rate
        self._mark_before = mark
        if math.isfinite(lost := mark.offset - before.offset):
            if lost < 0:
                lost = min(lost + before.lag, 0.0)
            self._rates.append(1 - lost / seconds)
        if len(self._rates) >= _GROSS_SPANS:
            self._judge_rate()

    def _judge_rate(self) -> None:
        wrong = self._wrong_rate(_GROSS_SPANS, _GROSS_ERROR)
        if wrong is None or (wrong < 1 and self._was_right):
            wrong = self._wrong_rate(_FINE_SPANS, _FINE_ERROR)
        ratio = statistics.median(self._rates) if wrong is None else wrong
        self.rate, self.rate_is_wrong = self._rate * ratio, wrong is not None
        self._was_right |= abs(ratio - 1) < _FINE_ERROR

    def _wrong_rate(self, spans: int, error: float) -> float | None:
        """As a share of the right rate, if the latest spans agree that it is off by `error`."""
        latest, outliers = sorted(list(self._rates)[-spans:]), spans // 6
        if len(latest) < spans:
            return None
        off = latest[outliers] > 1 + error or latest[-1 - outliers] < 1 - error
        return statistics.median(latest) if off else None


class Timestamps:
    """Finds lost samples by a radio's own timestamps, which then run ahead of the samples' count.

    Timestamps that stand still or step back show no loss.
    """

    def __init__(self) -> None:
        self._ahead: float | None = None

    @property
    def known(self) -> bool:
        return self._ahead is not None

    def lost_seconds(self, timestamp: float, counted_seconds: float) -> float:
        """How much was lost between the last timestamp and this one."""
        ahead, before = timestamp - counted_seconds, self._ahead
        if not math.isfinite(ahead):
            return 0.0
        if before is None or ahead < before - _CLOCK_STEP_SECONDS:
            self._ahead = ahead
        elif ahead > before + _TIMESTAMP_JITTER_SECONDS:
            self._ahead = ahead
            return ahead - before
        return 0.0


class WindowCutter:
    """Cuts a window of `size` samples every `stride` samples, from chunks of any length.

    Windows overlap where the stride is less than their size.
    """

    def __init__(self, size: int, stride: int) -> None:
        self._size, self._stride = size, stride
        self.restart()

    def restart(self) -> None:
        """The next chunk does not follow the last one."""
        self._kept: list[NDArray[np.complex64]] = []
        self._latest: deque[NDArray[np.complex64]] = deque()
        self._latest_count = 0
        self._count = 0
        """Samples from the next window's start to the end of the last chunk; negative before it."""

    def cut(self, chunk: NDArray[np.complex64]) -> tuple[NDArray[np.complex64], NDArray[np.intp]]:
        """The windows that end in this chunk, and how many samples before its end each does."""
        self._latest.append(chunk)
        self._latest_count += len(chunk)
        while self._latest_count - len(self._latest[0]) >= self._size:
            self._latest_count -= len(self._latest.popleft())
        self._count += len(chunk)
        if self._count > 0:
            self._kept.append(chunk[-self._count :])
        if self._count < self._size:
            return np.empty((0, self._size), np.complex64), np.empty(0, np.intp)
        samples = np.concatenate(self._kept) if len(self._kept) > 1 else self._kept[0]
        windows = np.lib.stride_tricks.sliding_window_view(samples, self._size)[:: self._stride]
        before_end = len(samples) - self._size - self._stride * np.arange(len(windows))
        used = len(windows) * self._stride
        self._count -= used
        self._kept = [samples[used:]] if self._count > 0 else []
        return windows, before_end

    def newest(self) -> NDArray[np.complex64] | None:
        """The window that ends with the last chunk, whatever the stride."""
        if self._latest_count < self._size:
            return None
        return np.concatenate([each[-self._size :] for each in self._latest])[-self._size :]
