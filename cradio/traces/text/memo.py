"""Remembers what cells have meant. A recording spells few different levels and frequencies, so
looking one up is far quicker than parsing it."""

from collections.abc import Callable
from typing import Final

import numpy as np
from numpy.typing import NDArray

from cradio.traces.reading import Index
from cradio.traces.text.values import EMPTY, Parsed

LONGEST: Final = 16
"""Bytes in a cell that can be remembered."""
_BITS = 18
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_PATIENCE = 8


class _Table:
    """A hash table that keeps the latest. A key is a cell's bytes, in words padded with zeros."""

    def __init__(self, words: int) -> None:
        self.keys = np.zeros((words, 1 << _BITS), np.uint64)  # at first, the empty cell
        self.kinds = np.full(1 << _BITS, EMPTY, np.uint8)
        self.values = np.full(1 << _BITS, np.nan)
        self.poor_batches = 0


class Memo:
    def __init__(self) -> None:
        self._tables = (_Table(1), _Table(2))

    def recall(
        self, text: NDArray[np.uint8], starts: Index, sizes: Index, parse: Callable[[Index], Parsed]
    ) -> Parsed | None:
        """None where it would not pay. `parse` gets the positions of the cells that are new.

        The cells hold no zero byte and are at most LONGEST long, and `text` goes on that far.
        """
        wide = bool(sizes.max() > 8)
        table = self._tables[wide]
        if table.poor_batches >= _PATIENCE:
            return None
        words = np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
        keys = [words[starts], words[starts + 8]] if wide else [words[starts]]
        for key, used in zip(
            keys, (sizes.clip(0, 8), (sizes - 8).clip(0)) if wide else (sizes,), strict=True
        ):
            key <<= (64 - 8 * used).astype(np.uint64, copy=False)
        mixed = (keys[0] * _SCATTER ^ keys[1] if wide else keys[0]) * _SCATTER
        places = (mixed >> np.uint64(64 - _BITS)).astype(np.intp)
        kinds, values = table.kinds.take(places), table.values.take(places)
        new = np.flatnonzero(_differ(table, places, keys))
        table.poor_batches = table.poor_batches + 1 if 2 * len(new) > len(starts) else 0
        if len(new):
            kinds[new], values[new] = parse(new)
            # Where several meet in one place, any one of them stays, and stays whole.
            places, first = np.unique(places[new], return_index=True)
            new = new[first]
            table.keys[:, places] = [key[new] for key in keys]
            table.kinds[places], table.values[places] = kinds[new], values[new]
        return kinds, values


def _differ(table: _Table, places: Index, keys: list[NDArray[np.uint64]]) -> NDArray[np.bool_]:
    differ: NDArray[np.bool_] = table.keys[0].take(places) != keys[0]
    return differ | (table.keys[1].take(places) != keys[1]) if keys[1:] else differ
