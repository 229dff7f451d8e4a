"""The frames of GNU Radio's ZMQ stream sinks.

A frame is little-endian complex64 samples. With "pass tags" it starts with a header, in little
endian: u16 0x5FF0, u8 version 1, u64 offset of the first item, u64 number of tags. Each tag is
a u64 offset and three serialised PMTs (key, value, origin), whose numbers are big-endian. The tags
are of no use here, but only walking them shows where the samples start.
"""

import struct

_HEADER = struct.Struct("<3sQQ")
_MAGIC = b"\xf0\x5f\x01"
_SAMPLE_BYTES = 8
_MAX_PMTS = 100_000  # in one frame

_SYMBOL, _UNIFORM_VECTOR = 0x02, 0x0A
_PAIRS = (0x07, 0x09)  # pair, dictionary
_SEQUENCES = (0x08, 0x0C)  # vector, tuple
# true, false, int32, double, complex, nil, uint64, int64
_FIXED_BYTES = {0x00: 0, 0x01: 0, 0x03: 4, 0x04: 8, 0x05: 16, 0x06: 0, 0x0B: 8, 0x0D: 8}
_ITEM_BYTES = (1, 1, 2, 2, 4, 4, 8, 8, 4, 8, 8, 16)  # u8, s8, ... s64, f32, f64, c32, c64


def split(frame: memoryview) -> tuple[int | None, memoryview]:
    """The offset of the first item, where the frame gives it, and the samples' bytes.

    A ValueError says that the frame does not hold complex64 samples.
    """
    if frame[: len(_MAGIC)] == _MAGIC:
        try:
            _, offset, tags = _HEADER.unpack_from(frame)
            start = _skip_tags(frame, tags)
            if start <= len(frame) and (len(frame) - start) % _SAMPLE_BYTES == 0:
                return offset, frame[start:]
        except (struct.error, LookupError):
            pass  # one frame in 16 million starts like a header by chance
    if len(frame) % _SAMPLE_BYTES:
        raise ValueError(f"a frame of {len(frame)} bytes is not a whole number of samples")
    return None, frame


def _skip_tags(frame: memoryview, tags: int) -> int:
    at, allowed = _HEADER.size, _MAX_PMTS
    for _ in range(tags):
        at, pending = at + 8, 3
        while pending:
            kind, at = frame[at], at + 1
            pending, allowed = pending - 1, allowed - 1
            if allowed < 0:
                raise LookupError("too many tags")
            if kind in _PAIRS:
                pending += 2
            elif kind in _SEQUENCES:
                pending += struct.unpack_from(">I", frame, at)[0]
                at += 4
            elif kind == _SYMBOL:
                at += 2 + struct.unpack_from(">H", frame, at)[0]
            elif kind == _UNIFORM_VECTOR:
                item, length, padding = struct.unpack_from(">BIB", frame, at)
                at += 6 + padding + length * _ITEM_BYTES[item & 0x7F]
            else:
                at += _FIXED_BYTES[kind]
    return at
