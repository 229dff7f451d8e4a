"""The recent observations and their forecasts' errors, in which periods are searched for."""

from typing import Final, Self

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.slot.arrays import Floats, Integers, Mask, Series

MAX_SLOTS: Final = 4096
MAX_ROWS: Final = 2**15
_ROW: Final = np.dtype([("slot", "i8"), ("channel", "i2"), ("outcome", "f2"), ("error", "f4")])


class Observations(Checkpointed):
    OTHER_KEYS = {"rows": "rows"}

    def __init__(self) -> None:
        self._batches: list[NDArray[np.void]] = [np.zeros(0, _ROW)]

    @property
    def rows(self) -> NDArray[np.void]:
        """In the order of their slots."""
        self._drop_old()
        return self._batches[0]

    @rows.setter
    def rows(self, rows: NDArray[np.void]) -> None:
        self._batches = [rows]

    def _drop_old(self) -> None:
        # NumPy joins plain bytes much faster than records.
        rows = np.concatenate([each.view("V16") for each in self._batches]).view(_ROW)[-MAX_ROWS:]
        if len(rows):
            rows = rows[rows["slot"].searchsorted(rows["slot"][-1] - MAX_SLOTS, "right") :]
        self._batches = [rows]

    def add(self, slots: Integers, channels: Integers, outcomes: Floats, errors: Floats) -> None:
        batch = np.empty(len(slots), _ROW)
        batch["slot"], batch["channel"] = slots, channels
        batch["outcome"], batch["error"] = outcomes, errors
        self._batches.append(batch)
        if len(self._batches) > 32:
            self._drop_old()

    @property
    def span(self) -> int:
        """The slots from the first observation to the last."""
        slots = self.rows["slot"]
        return int(slots[-1] - slots[0]) + 1

    def errors(self, channels: Integers, count: int) -> tuple[Series, Mask]:
        """The errors of these channels out of `count`, by slot, and which of them were observed."""
        rows, places = self.rows, np.full(count, -1)
        places[channels] = np.arange(len(channels))
        # An extra last row takes the errors of all the other channels.
        errors = np.zeros((len(channels) + 1, self.span), np.float32)
        known = np.zeros(errors.shape, np.bool_)
        cells = places[rows["channel"]], rows["slot"] - rows["slot"][0]
        errors[cells], known[cells] = rows["error"], True
        return errors[:-1], known[:-1]

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        rows = former.rows[np.isin(former.rows["channel"], kept.old)]
        order = kept.old.argsort()
        rows["channel"] = kept.new[order[kept.old.searchsorted(rows["channel"], sorter=order)]]
        self.rows = rows
