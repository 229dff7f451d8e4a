"""Measures how well the recent forecasts agreed with what was then observed."""

import math
from typing import Final

import numpy as np

from cradio.policies.forecast.checkpointing import Checkpointed
from cradio.slot.arrays import Series

BINS: Final = 10
MEMORY: Final = 10_000
"""Slots in which the sums decay by a factor of e."""


class Calibration(Checkpointed):
    OTHER_KEYS = {"sums": "sums", "slot": "slot"}

    def __init__(self) -> None:
        self.sums = np.zeros((3, BINS))
        """For each bin of chances: the count of forecasts, their errors, and the squared errors."""
        self.slot = 0

    def add(self, slot: int, chances: Series, outcomes: Series) -> None:
        bins, errors = (chances * (BINS - 1e-3)).astype(np.intp), outcomes - chances
        self.sums *= math.exp(max((self.slot - slot) / MEMORY, -10))
        self.sums += [np.bincount(bins, each, BINS) for each in (None, errors, errors * errors)]
        self.slot = slot

    @property
    def error(self) -> float:
        """The expected calibration error: how far a bin's chances are from its mean outcome."""
        return self._mean(np.abs(self.sums[1]).sum())

    @property
    def brier(self) -> float:
        return self._mean(self.sums[2].sum())

    def _mean(self, total: float) -> float:
        count = self.sums[0].sum()
        return float(total / count) if count else math.nan
