"""The file of GNU Radio's File Meta Sink, which puts a header before each run of samples.

A header is serialised PMT: for each key, the bytes 09 07 02 (07 07 02 up to version 3.8.2), a u16
length, the key, a type byte and a big-endian number. "strt" is the length of the header, and
"bytes" that of the samples after it.
"""

import re
import struct
from collections.abc import Iterator
from typing import Final

from cradio.errors import InputError
from cradio.sensing import iq
from cradio.traces.iq import samples
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import CHUNK_BYTES, Stream

_KEYS = rb"strt|bytes|version|rx_rate|rx_time|size|type|cplx"
MAGIC: Final = re.compile(rb"(?s)[\t\x07]\x07\x02\0.(%b)" % _KEYS)

_FIXED_BYTES, _MOST_BYTES = 149, 1 << 20
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_TYPES = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}


def read(stream: Stream, request: Request) -> Reading:
    first = _header(stream)
    if b"cplx\0" not in first or (kind := _value(first, b"type")) not in _TYPES:
        raise InputError("its GNU Radio header is not of complex samples; record those")
    rate, center = _value(first, b"rx_rate"), _value(first, b"rx_freq")

    def chunks() -> Iterator[bytes]:
        header = first
        while True:
            retuned = _value(header, b"rx_freq") not in (None, center)
            if retuned or _value(header, b"rx_rate") != rate:
                raise InputError(
                    f"its GNU Radio header before byte {stream.offset:,} changes the rate or the "
                    "frequency; cut the file there, or convert it to SigMF"
                )
            # The length is filled in when a run ends, so that of an interrupted one is 0.
            left = _value(header, b"bytes") or (0 if MAGIC.match(stream.peek(16)) else 1 << 62)
            while left > 0 and (data := stream.read(int(min(left, CHUNK_BYTES)))):
                left -= len(data)
                yield data
            if len(stream.peek(_FIXED_BYTES)) < _FIXED_BYTES:
                return
            header = _header(stream)

    datatype = iq.datatype(_TYPES[int(kind or 0)])
    data = Stream(chunks(), stream.name, live=stream.live)
    stated = rate if rate and 1 < rate <= 1e12 else None  # the sink's default is 1
    return samples.read_stated("gnuradio_meta", datatype, data, center, stated, request)


def _header(stream: Stream) -> bytes:
    head = stream.peek(_FIXED_BYTES)[:_FIXED_BYTES]
    size = _value(head, b"strt") or 0
    if not (MAGIC.match(head) and _FIXED_BYTES <= size <= _MOST_BYTES):
        raise InputError(f"no GNU Radio header starts at byte {stream.offset:,}; copy it again")
    return stream.read(int(size))


def _value(header: bytes, key: bytes) -> float | None:
    _, found, rest = header.partition(b"\x02\0%c%b" % (len(key), key))
    if not found or len(rest) < 2 or not (form := _NUMBERS.get(rest[0])):
        return None
    value = float(struct.unpack_from(form, rest.ljust(9, b"\0"), 1)[0])
    return value if abs(value) < 1e13 else None
