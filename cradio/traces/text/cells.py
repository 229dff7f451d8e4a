"""Cuts lines into cells and reads their values, a whole chunk at a time."""

import re
from collections import Counter
from collections.abc import Callable
from functools import lru_cache
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.traces.reading import Index
from cradio.traces.text.values import (
    EMPTY,
    NUMBER,
    TEXT,
    WIDEST,
    Parsed,
    parse_cell,
    read_decimals,
    unquoted,
)

SPACES: Final = b" "
"""As a separator: any run of spaces and tabs."""

_NEWLINE, _SPACE, _TAB, _QUOTE = b'\n \t"'
_BATCH = 1 << 15  # cells, so that their arrays stay in the processor's cache
_LONGEST_TEXT = 128
_ONE_BYTE = [parse_cell(bytes([byte])) for byte in range(256)]
_BYTE_KINDS = np.array([kind for kind, _ in _ONE_BYTE], np.uint8)
_BYTE_VALUES = np.array([value for _, value in _ONE_BYTE])
_LONGEST_CACHED = 16  # bytes
_BITS = 18
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2^64 over the golden ratio
_PATIENCE = 8  # the cache is given up after this many batches in a row with mostly new cells


@lru_cache(maxsize=1)  # each reader that is tried asks about the same sample
def find_separator(lines: tuple[bytes, ...]) -> bytes:
    """The separator that most lines of data use."""
    votes: Counter[bytes] = Counter()
    for line in lines:
        if declared := re.fullmatch(rb'"?sep=([,;|\t])"?\s*', line, re.IGNORECASE):
            return declared[1]
        line = line[:400].strip()
        words = re.findall(rb'[^\s,;|"]+', line)[:12]
        if line.startswith(b"#") or not words:
            continue
        line = re.sub(rb'"[^"]*"?', b"0", line)
        line = re.sub(rb"([,;])\t", rb"\1", line)
        found = next((each for each in (b"\t", b";", b"|", b",") if each in line), SPACES)
        if found == b"," and re.fullmatch(rb"(?:[-+]?\d++(?:,\d++)?+ ++)++[-+\d,]*", line):
            found = SPACES  # with decimal commas
        values = sum(parse_cell(word)[0] != TEXT for word in words)
        votes[found] += 1 + 20 * (2 * values >= len(words))
        if 2 * votes[found] > 21 * len(lines):  # no other can overtake it
            break
    return max(votes, key=votes.__getitem__, default=b",")


class CellCache:
    """A recording spells few different numbers, and looking one up is quicker than parsing it.

    It is a hash table that keeps the latest. A key is a cell's bytes, in one or two 64-bit words.
    """

    def __init__(self, words: int) -> None:
        self._keys = np.zeros((words, 1 << _BITS), np.uint64)  # at first, the empty cell
        self._kinds = np.full(1 << _BITS, EMPTY, np.uint8)
        self._values = np.full(1 << _BITS, np.nan)
        self._poor_batches = 0

    def look_up(
        self, text: NDArray[np.uint8], starts: Index, sizes: Index, parse: Callable[[Any], Parsed]
    ) -> Parsed:
        """`parse` gets the positions of the cells that are new. No cell may hold a zero byte."""
        if self._poor_batches >= _PATIENCE:
            return parse(slice(None))
        wide, words = len(self._keys) > 1, np.ndarray(len(text) - 7, "<u8", text, strides=(1,))
        keys = [words[starts], words[starts + 8]] if wide else [words[starts]]
        used = (sizes.clip(0, 8), (sizes - 8).clip(0)) if wide else (sizes,)
        for key, size in zip(keys, used, strict=True):
            key <<= (64 - 8 * size).astype(np.uint64, copy=False)
        mixed = (keys[0] * _SCATTER ^ keys[1] if wide else keys[0]) * _SCATTER
        places = (mixed >> np.uint64(64 - _BITS)).astype(np.intp)
        kinds, values = self._kinds.take(places), self._values.take(places)
        differ = self._keys[0].take(places) != keys[0]
        new = np.flatnonzero(differ | (self._keys[1].take(places) != keys[1]) if wide else differ)
        self._poor_batches = self._poor_batches + 1 if 2 * len(new) > len(starts) else 0
        if len(new):
            kinds[new], values[new] = parse(new)
            # Where several cells hash to one place, only the first is stored, so none is mixed up.
            places, first = np.unique(places[new], return_index=True)
            new = new[first]
            self._keys[:, places] = [key[new] for key in keys]
            self._kinds[places], self._values[places] = kinds[new], values[new]
        return kinds, values


class Cells:
    """The cells of some whole lines, numbered through from 0. A blank line has an empty one."""

    def __init__(
        self, data: bytes, separator: bytes, caches: list[CellCache] | None = None
    ) -> None:
        """`caches` is a list, empty at first, that the caller keeps from one chunk to the next."""
        self.data = data
        self._caches = None if b"\0" in data else caches  # a key is padded with zeros
        self._bytes = chars = np.frombuffer(data + bytes(max(WIDEST, _LONGEST_TEXT)), np.uint8)
        text = chars[: len(data)]
        breaks = text == _NEWLINE
        if separator == SPACES:
            # Of each run of blanks between two cells, the last one separates them.
            blank = (text == _SPACE) | (text == _TAB)
            marks = np.zeros_like(blank)
            marks[:-1] = blank[:-1] & ~blank[1:] & ~breaks[1:]
            ends = np.flatnonzero(marks | breaks)
            runs = np.flatnonzero(np.diff(blank.view(np.int8), prepend=np.int8(0)) == 1)
            indents = runs[(runs == 0) | breaks[runs - 1]]
            if len(indents):
                after = np.searchsorted(ends, indents)
                ends = np.delete(ends, after[~breaks[ends[after]]])
        else:
            ends = np.flatnonzero((text == separator[0]) | breaks)
        self._quoted = b'"' in data
        if self._quoted:
            ends = ends[breaks[ends] | ~_within_quotes(text, breaks, ends)]
        self._padded = b" " in data or (separator != b"\t" and b"\t" in data)
        self._commas = self._quoted or separator != b","
        self._ends = ends
        self._starts = np.empty_like(ends)
        self._starts[:1] = 0
        np.add(ends[:-1], 1, out=self._starts[1:])
        last = np.flatnonzero(breaks.take(ends))
        self.counts: Index = np.diff(last, prepend=-1)
        """How many cells each line has."""
        self.first: Index = last + 1 - self.counts
        """Each line's first cell."""

    def line(self, row: int) -> bytes:
        first = self.first[row]
        return self.data[self._starts[first] : self._ends[first + self.counts[row] - 1]]

    def cell(self, index: int) -> bytes:
        return unquoted(self.data[self._starts[index] : self._ends[index]])

    def row(self, row: int) -> list[bytes]:
        return [self.cell(self.first[row] + column) for column in range(self.counts[row])]

    def texts(self, index: Index) -> NDArray[np.bytes_]:
        """The cells themselves, or the start of any that is long."""
        starts, sizes = self._trimmed(self._starts.take(index), self._ends.take(index))
        width = min(int(sizes.max(initial=1)), _LONGEST_TEXT)
        texts = np.ndarray(len(self.data), f"S{width}", self._bytes, strides=(1,))[starts]
        if sizes.min(initial=width) < width:
            chars = texts.view(np.uint8).reshape(-1, width)
            chars *= np.arange(width) < sizes[:, None]
        return texts

    def initials(self, index: Index) -> NDArray[np.uint8]:
        """Each cell's first character; 0 for an empty one."""
        starts, sizes = self._trimmed(self._starts.take(index), self._ends.take(index))
        return np.asarray(self._bytes.take(starts) * (sizes > 0))

    def filled_counts(self) -> Index:
        """`counts`, without the empty cells at the end of each line."""
        if self.initials(self.first + self.counts - 1).all():
            return self.counts
        every = np.arange(len(self._ends))
        last = np.maximum.reduceat(np.where(self.initials(every) > 0, every, -1), self.first)
        return np.asarray((last + 1 - self.first).clip(0))

    def parse(self, index: Index) -> Parsed:
        """As `parse_cell` does, for an array of cell numbers of any shape."""
        return self._parse_all(self._starts.take(index), self._ends.take(index))

    def numbers(self, index: Index) -> NDArray[np.float64]:
        """The values of cells such as times, which seldom repeat and would crowd the cache."""
        return self._parse(self._starts.take(index), self._ends.take(index))[1]

    def parse_columns(self, rows: Index, columns: Index) -> Parsed:
        """As `parse`, for these columns of these lines."""
        width = self.counts[0]
        whole = len(rows) == len(self.first) and (self.counts == width).all()
        if not (whole and (np.diff(columns) == 1).all()):
            return self.parse(self.first[rows, None] + columns)
        part = np.s_[:, columns[0] : columns[-1] + 1]
        starts, ends = (each.reshape(-1, width)[part] for each in (self._starts, self._ends))
        return self._parse_all(starts, ends)

    def _parse_all(self, starts: Index, ends: Index) -> Parsed:
        shape, sizes, starts = starts.shape, (ends - starts).ravel(), starts.ravel()
        if not len(sizes):
            return np.empty(shape, np.uint8), np.empty(shape)
        parts = [
            self._parse_batch(starts[at : at + _BATCH], sizes[at : at + _BATCH])
            for at in range(0, len(sizes), _BATCH)
        ]
        kinds, values = map(np.concatenate, zip(*parts, strict=True)) if parts[1:] else parts[0]
        return kinds.reshape(shape), values.reshape(shape)

    def _parse_batch(self, starts: Index, sizes: Index) -> Parsed:
        def parse(which: Index | slice) -> Parsed:
            return self._parse(starts[which], starts[which] + sizes[which])

        longest = sizes.max()
        if longest == 1 == sizes.min():
            chars = self._bytes.take(starts).astype(np.intp)
            return _BYTE_KINDS.take(chars), _BYTE_VALUES.take(chars)
        if self._caches is None or longest > _LONGEST_CACHED:
            return parse(slice(None))
        self._caches[:] = self._caches or [CellCache(1), CellCache(2)]
        return self._caches[int(longest > 8)].look_up(self._bytes, starts, sizes, parse)

    def _trimmed(self, starts: Index, ends: Index) -> tuple[Index, Index]:
        starts, ends = starts.copy(), ends.copy()
        chars = self._bytes
        if self._padded:
            for edge, look, move in ((starts, 0, 1), (ends, -1, -1)):
                for _ in range(WIDEST):
                    char = chars.take(edge + look if look else edge)
                    blank = ((char == _SPACE) | (char == _TAB)) & (starts < ends)
                    if not blank.any():
                        break
                    edge += blank.view(np.int8) * np.int8(move)
        if self._quoted:
            quoted = (chars[starts] == _QUOTE) & (chars[ends - 1] == _QUOTE) & (ends - starts > 1)
            starts += quoted
            ends -= quoted
        return starts, ends - starts

    def _parse(self, starts: Index, ends: Index) -> Parsed:
        starts, sizes = self._trimmed(starts, ends)
        plain, values = read_decimals(self._bytes, starts, sizes, self._commas)
        kinds = np.full(len(starts), NUMBER, np.uint8)
        if not plain.all():
            odd = np.flatnonzero(~plain)
            kinds[odd], values[odd] = self._others(starts[odd], sizes[odd])
        return kinds, values

    def _others(self, starts: Index, sizes: Index) -> Parsed:
        data = self.data
        cells = [data[a:b] for a, b in zip(starts.tolist(), (starts + sizes).tolist(), strict=True)]
        if not b"".join(cells).translate(None, b"0123456789+-.eE"):
            try:
                return np.full(len(cells), NUMBER, np.uint8), np.fromiter(map(float, cells), float)
            except ValueError:
                pass  # such as a date
        both = np.array([parse_cell(cell) for cell in cells], np.float64).reshape(-1, 2)
        return both[:, 0].astype(np.uint8), both[:, 1]


def _within_quotes(text: NDArray[np.uint8], breaks: NDArray[np.bool_], at: Index) -> NDArray[Any]:
    """A quote that is never closed ends with its line."""
    odd = np.logical_xor.accumulate(text == _QUOTE)
    ends_line = breaks[at]
    odd_at_start = np.concatenate([[False], odd[at[ends_line]]])
    return np.asarray(odd[at] ^ odd_at_start[np.cumsum(ends_line) - ends_line])


def ranges(starts: Index, counts: Index) -> Index:
    """`counts[0]` numbers from `starts[0]` on, then those of the next, all in one array."""
    offsets = np.cumsum(counts) - counts
    return np.asarray(np.repeat(starts - offsets, counts) + np.arange(counts.sum()))
