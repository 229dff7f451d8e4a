"""A sample's place in a stream: when it was captured, and which window it belongs to."""

import math

import numpy as np
from numpy.typing import NDArray

_CRYSTAL_ERROR = 3e-4
_IDLE_CREDIT = 0.5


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


class WindowCutter:
    """Cuts a window of `size` samples every `stride` samples, from chunks of any length."""

    def __init__(self, size: int, stride: int) -> None:
        self._size, self._stride = size, max(size, stride)
        self.restart()

    def restart(self) -> None:
        """The next chunk does not follow the last one."""
        self._kept: list[NDArray[np.complex64]] = []
        self._count = 0
        """Samples from the next window's start to the end of the last chunk; negative before it."""

    def cut(self, chunk: NDArray[np.complex64]) -> tuple[NDArray[np.complex64], NDArray[np.intp]]:
        """The windows that end in this chunk, and how many samples before its end each does."""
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
