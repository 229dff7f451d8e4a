"""Any number of slots, averaged into as many columns as a picture has room for."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

_MOST_COLUMNS = 2048
_MOST_CELLS = 1 << 20


class Strip:
    """When it is full, neighbouring columns are merged, so its memory is fixed."""

    def __init__(self, channels: int) -> None:
        columns = min(_MOST_COLUMNS, _MOST_CELLS // channels) // 2 * 2
        self._sums = np.zeros((2, columns, channels))  # of the known values, and their count
        self.slots = 0
        self.slots_per_column = 1

    def add(self, values: NDArray[Any]) -> None:
        """`values` has a row for each slot and a column for each channel, with NaN for unknown."""
        _, columns, channels = self._sums.shape
        while self.slots + len(values) > columns * self.slots_per_column:
            merged = self._sums.reshape(2, -1, 2, channels).sum(axis=2)
            self._sums = np.concatenate([merged, np.zeros_like(merged)], axis=1)
            self.slots_per_column *= 2
        column = (self.slots + np.arange(len(values))) // self.slots_per_column
        starts = np.flatnonzero(np.diff(column, prepend=-1))
        known = ~np.isnan(values)
        for sums, each in zip(self._sums, (np.where(known, values, 0), known), strict=True):
            sums[column[starts]] += np.add.reduceat(each, starts, dtype=np.float64)
        self.slots += len(values)

    def means(self) -> NDArray[np.float64]:
        """The result has a row for each channel."""
        sums, counts = self._sums[:, : -(-self.slots // self.slots_per_column)]
        with np.errstate(invalid="ignore"):
            return np.asarray(sums / counts).T
