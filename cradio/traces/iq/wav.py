"""IQ samples as two-channel WAV or RF64, through libsndfile.

The header gives the rate. The centre is in the file's name, or in a chunk "auxi": two times of 16
bytes and then a u32 in Hz (SpectraVue, HDSDR, SDR#, SDRuno), or XML (SDR Console).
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
from cradio.traces.stream import Files, Stream, damage, guarded

MAGIC: Final = re.compile(rb"(?s)(RIFF|RF64|BW64)....WAVE")

_BATCH_SAMPLES = 1 << 17
_RAW = {"PCM_U8": "cu8", "PCM_16": "ci16", "PCM_32": "ci32", "FLOAT": "cf32", "DOUBLE": "cf64"}
_HEAD_BYTES = 1 << 16


def read(path: Path, name: str, files: Files, request: Request) -> Reading:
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
    center, start = _chunks(stream.peek(_HEAD_BYTES)[:_HEAD_BYTES])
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


def _chunks(head: bytes) -> tuple[float | None, int | None]:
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
