"""IQ samples that follow a header: WAV, and the file of GNU Radio's File Meta Sink.

Two-channel WAV and RF64 are read through libsndfile. The header gives the rate. The centre is in
the file's name, or in a chunk "auxi": two times of 16 bytes and then a u32 in Hz (SpectraVue,
HDSDR, SDR#, SDRuno), or XML (SDR Console).

GNU Radio puts a header of serialised PMT before each run of samples. Each key is the bytes 09 07 02
(07 07 02 up to version 3.8.2), a u16 length and its name. Its value is a type byte and a big-endian
number. "strt" is the length of the header, and "bytes" that of the samples after it.
"""

import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

from cradio.errors import InputError, import_extra
from cradio.sensing import iq
from cradio.traces.iq import samples
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import CHUNK_BYTES, Files, Stream, damage, guarded

WAV: Final = re.compile(rb"(?s)(RIFF|RF64|BW64)....WAVE")

_BATCH_SAMPLES = 1 << 17
_RAW = {"PCM_U8": "cu8", "PCM_16": "ci16", "PCM_32": "ci32", "FLOAT": "cf32", "DOUBLE": "cf64"}
_HEAD_BYTES = 1 << 16
_KEYS = rb"strt|bytes|version|rx_rate|rx_time|size|type|cplx"
GNU_RADIO: Final = re.compile(rb"(?s)[\t\x07]\x07\x02\0.(%b)" % _KEYS)

_FIXED_BYTES, _MOST_BYTES = 149, 1 << 20
_NUMBERS = {0x03: ">i", 0x04: ">d", 0x0B: ">Q", 0x0D: ">q"}
_TYPES = {0: "ci8", 1: "ci16", 2: "ci32", 5: "cf32", 6: "cf64"}


def read_wav(path: Path, name: str, files: Files, request: Request) -> Reading:
    soundfile = import_extra("soundfile", "wav")
    with damage("WAV"):
        file = files.stack.enter_context(soundfile.SoundFile(path))
    if file.channels != 2 or file.subtype not in (*_RAW, "PCM_24"):
        raise InputError(
            f"it is a WAV file of {file.channels} x {file.subtype}, so audio; "
            "record the baseband, which has two channels, I and Q"
        )
    stream = files.open(path)
    stream.name = name
    center, start = _wav_chunks(stream.peek(_HEAD_BYTES)[:_HEAD_BYTES])
    # A recorder that was killed leaves the length at 0, and past 4 GiB it wraps.
    invalid = not file.frames or (file.format != "RF64" and path.stat().st_size >> 32)
    if invalid and start and file.subtype in _RAW:
        request.notes.add("its WAV header gives no valid length, so it was read to its end")
        stream.skip(start)
        datatype = _RAW[file.subtype]
    elif invalid:
        raise InputError("its WAV header gives no valid length; convert it to RF64")
    else:
        datatype = "cf32" if file.subtype in ("FLOAT", "DOUBLE") else "ci32"
        stream = Stream(guarded("WAV", _decoded(file, datatype, files)), name)
    return samples.read_stated(
        "wav", iq.datatype(datatype), stream, center, file.samplerate, request
    )


def _decoded(file: Any, datatype: str, files: Files) -> Iterator[bytes]:
    part = iq.datatype(datatype).part
    while len(piece := file.read(_BATCH_SAMPLES, part.name)):
        files.fraction = file.tell() / file.frames
        yield piece.astype(part, copy=False).tobytes()


def _wav_chunks(head: bytes) -> tuple[float | None, int | None]:
    """The centre, and the byte at which the samples start."""
    at, center = 12, None
    while at + 8 <= len(head):
        kind, size = struct.unpack_from("<4sI", head, at)
        if kind == b"data":
            return center, at + 8
        if kind == b"auxi":
            body = head[at + 8 : at + 8 + size]
            center = int.from_bytes(body[32:36], "little") or None
            if b"<?xml" in (text := body.replace(b"\0", b""))[:16]:
                found = re.search(rb'CenterFreq\w*="(\d{1,12})"', text)
                center = int(found[1]) if found else None
        at += 8 + size + size % 2
    return center, None


def read_gnuradio(stream: Stream, request: Request) -> Reading:
    first = _pmt_header(stream)
    if b"cplx\0" not in first or (kind := _pmt(first, b"type")) not in _TYPES:
        raise InputError("its GNU Radio header is not of complex samples; record those")
    rate, center = _pmt(first, b"rx_rate"), _pmt(first, b"rx_freq")

    def chunks() -> Iterator[bytes]:
        header = first
        while True:
            retuned = _pmt(header, b"rx_freq") not in (None, center)
            if retuned or _pmt(header, b"rx_rate") != rate:
                raise InputError(
                    f"its GNU Radio header before byte {stream.offset:,} changes the rate or the "
                    "frequency; cut the file there, or convert it to SigMF"
                )
            # The length is filled in when a run ends, so that of an interrupted one is 0.
            left = _pmt(header, b"bytes") or (0 if GNU_RADIO.match(stream.peek(16)) else 1 << 62)
            while left > 0 and (data := stream.read(int(min(left, CHUNK_BYTES)))):
                left -= len(data)
                yield data
            if len(stream.peek(_FIXED_BYTES)) < _FIXED_BYTES:
                return
            header = _pmt_header(stream)

    datatype = iq.datatype(_TYPES[int(kind or 0)])
    data = Stream(chunks(), stream.name, live=stream.live)
    stated = rate if rate and 1 < rate <= 1e12 else None  # the sink's default is 1
    return samples.read_stated("gnuradio_meta", datatype, data, center, stated, request)


def _pmt_header(stream: Stream) -> bytes:
    head = stream.peek(_FIXED_BYTES)[:_FIXED_BYTES]
    size = _pmt(head, b"strt") or 0
    if not (GNU_RADIO.match(head) and _FIXED_BYTES <= size <= _MOST_BYTES):
        raise InputError(f"no GNU Radio header starts at byte {stream.offset:,}; copy it again")
    return stream.read(int(size))


def _pmt(header: bytes, key: bytes) -> float | None:
    _, found, rest = header.partition(b"\x02\0%c%b" % (len(key), key))
    if not found or len(rest) < 2 or not (form := _NUMBERS.get(rest[0])):
        return None
    value = float(struct.unpack_from(form, rest.ljust(9, b"\0"), 1)[0])
    return value if abs(value) < 1e13 else None
