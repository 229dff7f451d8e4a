"""The frames of GNU Radio's ZMQ stream sinks.

A frame is little-endian complex64 samples. With "pass tags" it starts with a header, in little
endian: u16 0x5FF0, u8 version 1, u64 offset of the first item, u64 number of tags. Each tag is
a u64 offset and three serialised PMTs (key, value, origin), whose numbers are big-endian.

GNU Radio 3.8.2 and earlier write a dictionary as a chain of pairs, and every float of a uniform
vector as a double. The header does not say which version wrote it, so both layouts are tried.
"""

import struct
from collections.abc import Sequence
from typing import NamedTuple

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"
_SAMPLE_BYTES = 8
_MAX_PMTS = 100_000  # in one frame

_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS = (0x07, 0x09)  # pair, dictionary
_SEQUENCES = (0x08, 0x0C)  # vector, tuple
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_OTHER_BYTES = {0x00: 0, 0x01: 0, 0x05: 16, 0x06: 0}  # true, false, complex, nil
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64
_OLD_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 8, 8, 16, 16)
_WANTED_KEYS = ("rx_freq", "rx_rate", "rx_time")


class Tag(NamedTuple):
    offset: int
    key: str
    value: float
    """For `rx_time`, the sum of its whole and its fractional seconds."""


class Frame(NamedTuple):
    offset: int | None
    """Of the first item, where the frame has a header."""
    samples: memoryview
    tags: Sequence[Tag] = ()
    """Only those that a radio's source block sets."""


def split(frame: memoryview) -> Frame:
    """A ValueError says that the frame does not hold complex64 samples."""
    if frame[: len(_MAGIC)] == _MAGIC:
        for item_bytes in (_ITEM_BYTES, _OLD_ITEM_BYTES):
            try:
                return _with_header(frame, item_bytes)
            except (struct.error, LookupError):
                continue  # also, one frame in 16 million starts like a header by chance
    if len(frame) % _SAMPLE_BYTES:
        raise ValueError(f"a frame of {len(frame)} bytes is not a whole number of samples")
    return Frame(None, frame)


def _with_header(frame: memoryview, item_bytes: Sequence[int]) -> Frame:
    _, offset, count = _HEADER.unpack_from(frame)
    reader, tags = _PmtReader(frame, _HEADER.size, item_bytes), []
    for _ in range(count):
        (where,) = reader.unpack("<Q")
        key, value, _ = reader.leaves(), reader.leaves(), reader.leaves()
        numbers = [each for each in value if not isinstance(each, str)]
        if len(key) == 1 and key[0] in _WANTED_KEYS and numbers:
            tags.append(Tag(where, str(key[0]), sum(numbers)))
    if reader.at > len(frame) or (len(frame) - reader.at) % _SAMPLE_BYTES:
        raise LookupError("the tags do not end where samples could begin")
    return Frame(offset, frame[reader.at :], tags)


class _PmtReader:
    def __init__(self, frame: memoryview, at: int, item_bytes: Sequence[int]) -> None:
        self._frame, self.at, self._item_bytes = frame, at, item_bytes
        self._allowed = _MAX_PMTS

    def unpack(self, layout: str) -> tuple[int, ...]:
        values = struct.unpack_from(layout, self._frame, self.at)
        self.at += struct.calcsize(layout)
        return values

    def leaves(self) -> list[str | float]:
        """Read one PMT, and return the symbols and real numbers in it."""
        found: list[str | float] = []
        pending = 1
        while pending:
            (kind,) = self.unpack("B")
            pending, self._allowed = pending - 1, self._allowed - 1
            if self._allowed < 0:
                raise LookupError("too many tags")
            if kind in _PAIRS:
                pending += 2
            elif kind in _SEQUENCES:
                pending += self.unpack(">I")[0]
            elif kind in _NUMBERS:
                found += self.unpack(_NUMBERS[kind])
            elif kind == _SYMBOL:
                (length,) = self.unpack(">H")
                found.append(str(self._frame[self.at : self.at + length], errors="replace"))
                self.at += length
            elif kind == _UNIFORM_VECTOR:
                item, length, padding = self.unpack(">BIB")
                self.at += padding + length * self._item_bytes[item & 0x7F]
            else:
                self.at += _OTHER_BYTES[kind]
        return found
