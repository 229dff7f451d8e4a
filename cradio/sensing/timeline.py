"""A sample's place in a stream: when it was captured, and which window it belongs to."""

import math
import statistics
from collections import deque

import numpy as np
from numpy.typing import NDArray

_CRYSTAL_ERROR = 3e-4
_IDLE_CREDIT = 0.5
_SPAN_SECONDS = 0.2
_SPANS = 10


class SampleClock:
    """Dates samples by their position, since their arrival says nothing of time spent in queues.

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


class StrictClock:
    """Dates samples by the quickest arrival of the last two seconds, and never later than that.

    A `SampleClock` comes to trust a sender that is often late. This one does not, at the price of
    taking samples for too old until two seconds after a loss.
    """

    def __init__(self, sample_rate: float) -> None:
        self._rate = sample_rate
        self._origins: deque[float] = deque(maxlen=_SPANS)  # the earliest that each span shows
        self._delays: deque[float] = deque(maxlen=_SPANS)  # the longest of each span
        self._span_began = -math.inf
        self._streamed = 0.0

    def restart(self) -> None:
        """The next samples may not follow the last ones."""
        self._origins.clear()

    def arrived(self, samples: int, now: float) -> float:
        self._streamed += samples / self._rate * (1 + _CRYSTAL_ERROR)
        if now - self._span_began > _SPAN_SECONDS:
            self._span_began = now
            self._delays.append(0.0)
            self._origins.append(math.inf)
        elif not self._origins:
            self._origins.append(math.inf)
        self._origins[-1] = min(self._origins[-1], now - self._streamed)
        captured = min(self._origins) + self._streamed
        self._delays[-1] = max(self._delays[-1], now - captured + samples / self._rate)
        return captured

    @property
    def delay_seconds(self) -> float | None:
        """The longest that a sample usually takes to arrive; None until that has been seen."""
        delays = list(self._delays.copy())[:-1]
        return statistics.median_low(delays) if len(delays) > 1 else None


class WindowCutter:
    """Cuts a window of `size` samples every `stride` samples, from chunks of any length."""

    def __init__(self, size: int, stride: int) -> None:
        self._size, self._stride = size, max(size, stride)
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
