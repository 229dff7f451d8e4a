"""Text in chunks of whole lines, whatever its encoding and line ends."""

import codecs
import re
from collections.abc import Iterator
from itertools import chain, islice
from typing import Final, NamedTuple

import numpy as np

from cradio.errors import InputError
from cradio.settings.encoding import LEGACY, detect_encoding
from cradio.traces.reading import Notes
from cradio.traces.stream import Stream

MAX_LINE_BYTES: Final = 8 << 20

_SAMPLE_LINES = 256
_LIVE_SAMPLE_LINES = 4
_SAMPLE_BYTES = 2 << 20
_LINE_END = re.compile(rb"\r+\n|\r")
_BETWEEN_CELLS = re.compile(rb"[ ]*[,;|\t][ ]*|[ ]+")
_ZEROED = bytes.maketrans(b"123456789", b"0" * 9)
_DATA_LINE = re.compile(rb'(?im)^[^#\n][^\n]*(?:\d|idle|busy|dbm|[}\]])[ \t",;\']*$|^\d$')


class Chunk(NamedTuple):
    data: bytes
    """Lines that each end in a newline. ASCII stands for itself; `decode` reads the rest."""
    line: int
    """The number of the first, from 1."""


class Text:
    """It can be iterated once. `sample` holds the first lines, for working out the layout."""

    def __init__(self, chunks: Iterator[Chunk], *, live: bool = False, unit: str = "line") -> None:
        self.live, self.unit = live, unit
        """`unit` is what a line is called in messages."""
        head: list[Chunk] = []
        size = rows = 0
        for chunk in chunks:
            head.append(chunk)
            size += len(chunk.data)
            rows += len(list(islice(_DATA_LINE.finditer(chunk.data), _SAMPLE_LINES)))
            enough = _LIVE_SAMPLE_LINES if live or size > _SAMPLE_BYTES else _SAMPLE_LINES
            if rows >= enough or size > MAX_LINE_BYTES:
                break
        self._chunks, self.sampled_chunks = chain(head, chunks), len(head)
        lines = b"".join(chunk.data for chunk in head).split(b"\n", 1 << 16)[:-1]
        ends = (at for at, line in enumerate(lines, 1) if line.strip() and line[:1] != b"#")
        self.sample = tuple(lines[: next(islice(ends, _SAMPLE_LINES - 1, None), None)])

    def __iter__(self) -> Iterator[Chunk]:
        return self._chunks


def decode(raw: bytes, notes: Notes | None = None) -> str:
    try:
        return raw.decode()
    except UnicodeDecodeError:
        if notes is not None:
            notes.add("names that are not UTF-8 were read as Windows-1252; if wrong, save as UTF-8")
        return raw.decode(LEGACY, "replace")


def shown(raw: bytes) -> str:
    """The start of a line or a cell, for a message."""
    text = decode(raw[:200]).strip()
    return repr(text if len(text) <= 40 else text[:40] + "...")


def looks_like_text(head: bytes) -> bool:
    head = head[:4096]
    text = head.decode(detect_encoding(head), "ignore").rstrip("\0\x1a")
    controls = len(re.findall("[\0-\x08\x0e-\x1a\x1c-\x1f\x7f]", text))
    plain = len(text.encode("ascii", "ignore"))
    return controls <= 1 + len(text) // 100 and plain >= len(text) // 3


def _utf8(stream: Stream) -> Iterator[bytes]:
    encoding = detect_encoding(stream.peek(4)[:4096])
    if encoding.startswith(("utf-16", "utf-32")):
        decoder = codecs.getincrementaldecoder(encoding)("replace")
        while data := stream.records():
            yield decoder.decode(data).encode()
    else:
        yield from iter(stream.records, b"")


def read_chunks(stream: Stream, notes: Notes) -> Iterator[Chunk]:
    line, rest, before = 1, b"", b""
    after_return = False
    for data in _utf8(stream):
        if after_return:  # a line end was split between two reads
            data = data.lstrip(b"\r")
            if not data:
                continue
            data = data.removeprefix(b"\n")
        after_return = data.endswith(b"\r")
        if b"\r" in data:
            plain = data.replace(b"\r\n", b"\n")
            data = _LINE_END.sub(b"\n", data) if b"\r" in plain else plain
        end = data.rfind(b"\n") + 1
        if len(rest) + (data.find(b"\n") if end else len(data)) > MAX_LINE_BYTES:
            raise InputError(
                f"line {line} is over {MAX_LINE_BYTES >> 20} MiB long; "
                "if this is not text, name its format with --format"
            )
        if not end:
            rest += data
            continue
        whole, rest = _without_bom(rest + data[:end]), data[end:]
        yield Chunk(whole, line)
        line += int(np.count_nonzero(np.frombuffer(whole, np.uint8) == ord("\n")))
        before = whole if len(whole) > 4096 else before[-4096:] + whole
    if rest := _without_bom(rest).rstrip(b"\0\x1a"):
        if rest.strip() and (stream.cut or _seems_cut(rest, before)):
            notes.add(f"the last line, {line}, has no line end and seems cut; it was left out")
        else:
            yield Chunk(rest + b"\n", line)


def _without_bom(data: bytes) -> bytes:
    # Files that were joined have byte-order marks further down too.
    return data if data.isascii() else data.replace(codecs.BOM_UTF8, b"")


def _seems_cut(last: bytes, before: bytes) -> bool:
    """Whether a line with no end has too few cells, or ends in the mere start of a usual cell.

    "-2" from "-27.31" still parses, so its shape is compared with the cells before it.
    """

    def shapes(line: bytes) -> list[bytes]:
        return _BETWEEN_CELLS.split(line.strip(b" ").translate(_ZEROED).lower())

    def marks(line: bytes) -> int:
        for separator in (b"\t", b";", b"|", b","):
            if separator in earlier[-1]:
                return line.count(separator)
        return len(line.split())

    lines = before[-(1 << 20) :].rsplit(b"\n", 65)[-65:]
    earlier = [line for line in lines if line.strip() and not line.startswith(b"#")]
    rows = [line for line in earlier if _DATA_LINE.match(line)] or earlier
    if rows and marks(last) < sorted(map(marks, rows))[len(rows) // 4]:
        return True
    *others, final = shapes(last[-4096:])
    usual = {shapes(line[-256:])[-1] for line in rows} or set(others[-16:])
    if final in usual or final in others[-16:] or final.endswith(b'"'):
        return False
    return any(shape.startswith(final) for shape in usual)
