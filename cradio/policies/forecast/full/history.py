"""The recent states of every channel, at one byte for each channel and slot."""

from typing import Any, Final, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.policies.forecast.checkpointing import Checkpointed, KeptChannels
from cradio.slot.arrays import Mask, Series

Codes: TypeAlias = NDArray[np.int8]

FULL_SCALE: Final = 127
"""The code of the highest reward; its negative is that of the lowest."""
_CELLS: Final = 2**20
_SHORTEST: Final = 256
_LONGEST: Final = 8192


def observed_codes(levels: NDArray[np.float64]) -> Codes:
    """Encode rewards that are scaled to between 0 and 1. An observation has an odd code."""
    return np.array(2 * np.rint(levels * FULL_SCALE) - FULL_SCALE, np.int8)


def guessed_codes(signs: NDArray[Any]) -> Codes:
    """Encode values between -1 and 1. A guess has an even code, and 0 carries no information."""
    codes: Codes = 2 * (signs * (FULL_SCALE // 2)).round().astype(np.int8)
    return codes


def decoded(codes: Codes) -> tuple[Series, Mask]:
    """Values between -1 and 1, and which of them were observed and not guessed."""
    return codes * np.float32(1 / FULL_SCALE), (codes & 1).view(np.bool_)


class History(Checkpointed):
    """A ring buffer that is stored twice in a row, so that any stretch of it is contiguous."""

    CHANNEL_KEYS = {"ring": "ring"}
    OTHER_KEYS = {"first": "first", "last": "last"}

    def __init__(self, channels: int) -> None:
        self.length = min(max(_CELLS // channels, _SHORTEST), _LONGEST)
        self._both = np.zeros((channels, 2, self.length), np.int8)
        self.cells = self._both.reshape(channels, -1)
        self.flat = self._both.reshape(-1)
        self.first = self.last = 0
        """The slots written first and last."""

    @property
    def ring(self) -> Codes:
        return self._both[:, 0]

    @ring.setter
    def ring(self, codes: Codes) -> None:
        self._both[:] = codes[:, None]

    @property
    def slots(self) -> int:
        """How many slots it holds."""
        return min(self.last - self.first + 1, self.length)

    def column(self, slot: int) -> int:
        """Where `slot` is in `cells`, with a whole ring's length before it."""
        return slot % self.length + self.length

    def recent(self, slots: int) -> Codes:
        end = self.column(self.last) + 1
        return self.cells[:, end - slots : end]

    def write(self, slot: int, codes: Codes) -> None:
        self._both[:, :, slot % self.length] = codes[:, None]
        self.first, self.last = self.first or slot, slot

    def write_many(self, slot: int, codes: Codes) -> None:
        """`codes` has a row for each slot from `slot` on."""
        self._both[:, :, np.arange(slot, slot + len(codes)) % self.length] = codes.T[:, None]
        self.first, self.last = self.first or slot, slot + len(codes) - 1

    def skip_to(self, slot: int, guesses: Codes) -> None:
        """Nothing was heard up to `slot`. `guesses` has a column for the first few such slots."""
        count = min(slot - self.last, self.length)
        columns = np.arange(slot - count + 1, slot + 1) % self.length
        self._both[:, :, columns] = guesses[:, None, -1:]
        self._both[:, :, columns[: guesses.shape[1]]] = guesses[:, None, :count]
        self.last = slot

    def adopt(self, former: Self, kept: KeptChannels) -> None:
        self.first, self.last = former.first, former.last
        count = min(self.length, former.length)
        columns = np.arange(self.last - count + 1, self.last + 1) % self.length
        for half in (0, 1):
            self._both[kept.new[:, None], half, columns] = former.recent(count)[kept.old]
        self.first = self.first and max(self.first, self.last - count + 1)
