"""The recent looks of `Narrow`: what each found, and by how much its forecast was off."""

from typing import Any, Final, Self

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.stored import Kept, Stored
from cradio.slot.arrays import Integers, Mask, Series

SLOTS: Final = 4096
MOST: Final = 2**15
_LOOK: Final = np.dtype([("slot", "i8"), ("channel", "i2"), ("outcome", "f2"), ("error", "f4")])


class Looks(Stored):
    shared = ("rows",)

    def __init__(self) -> None:
        self._batches: list[NDArray[Any]] = [np.zeros(0, _LOOK)]

    @property
    def rows(self) -> NDArray[Any]:
        """By slot."""
        rows = np.concatenate([each.view("V16") for each in self._batches]).view(_LOOK)[-MOST:]
        if len(rows):
            rows = rows[rows["slot"].searchsorted(rows["slot"][-1] - SLOTS, "right") :]
        self._batches = [rows]
        return rows

    @rows.setter
    def rows(self, rows: NDArray[Any]) -> None:
        self._batches = [rows]

    def add(self, *columns: NDArray[Any]) -> None:
        batch = np.empty(len(columns[0]), _LOOK)
        batch["slot"], batch["channel"], batch["outcome"], batch["error"] = columns
        self._batches.append(batch)
        if len(self._batches) > 32:
            _ = self.rows  # drops the old ones

    @property
    def span(self) -> int:
        slots = self.rows["slot"]
        return int(slots[-1] - slots[0]) + 1

    def errors(self, channels: Integers, count: int) -> tuple[Series, Mask]:
        """Of these channels out of `count`, with the slots across, and where there was a look."""
        rows, places = self.rows, np.full(count, -1)
        places[channels] = np.arange(len(channels))
        errors = np.zeros((len(channels) + 1, self.span), np.float32)  # the last row takes the rest
        known = np.zeros(errors.shape, np.bool_)
        cells = places[rows["channel"]], rows["slot"] - rows["slot"][0]
        errors[cells], known[cells] = rows["error"], True
        return errors[:-1], known[:-1]

    def adopt(self, former: Self, kept: Kept) -> None:
        rows = former.rows[np.isin(former.rows["channel"], kept.old)]
        order = kept.old.argsort()
        rows["channel"] = kept.new[order[kept.old.searchsorted(rows["channel"], sorter=order)]]
        self.rows = rows
