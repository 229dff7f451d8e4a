"""How well the chances that were given beforehand have come true, lately."""

import math
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.stored import Stored

BINS: Final = 10
MEMORY: Final = 10_000
"""Slots in which the record fades by a factor of e."""


class Calibration(Stored):
    shared = ("sums", "slot")

    def __init__(self) -> None:
        self.sums = np.zeros((3, BINS))
        """By tenth of the chance: the forecasts, their errors, and their squared errors."""
        self.slot = 0

    def add(self, slot: int, chances: NDArray[Any], outcomes: NDArray[Any]) -> None:
        bins, errors = (chances * (BINS - 1e-3)).astype(np.intp), outcomes - chances
        self.sums *= math.exp(max((self.slot - slot) / MEMORY, -10))
        self.sums += [np.bincount(bins, each, BINS) for each in (None, errors, errors * errors)]
        self.slot = slot

    @property
    def error(self) -> float:
        """The mean distance between the chances in a bin and what came of them."""
        return self._mean(np.abs(self.sums[1]).sum())

    @property
    def brier(self) -> float:
        return self._mean(self.sums[2].sum())

    def _mean(self, total: float) -> float:
        count = self.sums[0].sum()
        return float(total / count) if count else math.nan
