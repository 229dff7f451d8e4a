"""The airtime of one link under one duty cycle, over a sliding window.

Airtime is summed in bins, so that memory does not grow with the number of grants. A grant is booked
in the bin in which it ends, and a bin counts until all of it has left the window. The sum is thus
never too low, and at most one bin's length too old.
"""

import math
from collections import deque
from dataclasses import dataclass

_BINS_IN_A_WINDOW = 240


@dataclass(slots=True)
class Bin:
    end: float
    seconds: float


class AirtimeAccount:
    def __init__(self, duty_cycle: float, window: float) -> None:
        self.allowance = duty_cycle * window
        self._window = window
        self._bins: deque[Bin] = deque()
        self._used = 0.0

    def left(self, now: float) -> float:
        """The seconds that a grant which starts now may last."""
        bins = self._bins
        if bins and bins[0].end <= now - self._window:
            while bins and bins[0].end <= now - self._window:
                bins.popleft()
            self._used = math.fsum(each.seconds for each in bins)
        return max(self.allowance - self._used, 0.0)

    def book(self, end: float, seconds: float) -> Bin:
        if not self._bins or self._bins[-1].end < end:
            self._bins.append(Bin(end + self._window / _BINS_IN_A_WINDOW, 0.0))
        self.correct(self._bins[-1], seconds)
        return self._bins[-1]

    def correct(self, booked: Bin, seconds: float) -> None:
        """Add to an earlier booking, or take from it."""
        if self._bins and booked.end >= self._bins[0].end:
            booked.seconds += seconds
            self._used += seconds

    def history(self, now: float) -> list[list[float]]:
        """For each bin: how long ago it ended, and its airtime."""
        self.left(now)
        return [[now - each.end, each.seconds] for each in self._bins]

    def restore(self, history: list[list[float]], taken_at: float) -> None:
        for age, seconds in sorted(history, reverse=True):
            self._bins.append(Bin(taken_at - age, seconds))
            self._used += seconds
