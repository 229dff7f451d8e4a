"""Turns a table that has a row for each channel into one that has a row for each slot."""

import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from typing import Final

from cradio.errors import InputError
from cradio.traces.reading import Notes
from cradio.traces.stream import CHUNK_BYTES
from cradio.traces.tables.grid import MAX_COLUMNS
from cradio.traces.text.cells import SPACES, find_separator
from cradio.traces.text.lines import Chunk, Text, shown
from cradio.traces.text.values import TEXT, parse_cell

MAX_BYTES: Final = 128 << 20
"""The first slot ends on the last line, so the whole table is held in memory."""


def transposed(text: Text, notes: Notes) -> Text:
    separator = find_separator(text.sample)
    cell = re.compile(
        rb'("[^"]*+"|\S++)\s*+'
        if separator == SPACES
        else rb'((?:"[^"]*+"|[^%b])*+)%b' % ((re.escape(separator),) * 2)
    )
    lines: list[tuple[int, bytes, int]] = []
    size = 0
    for chunk in text:
        for number, line in enumerate(chunk.data.split(b"\n"), chunk.line):
            if line.strip(b' \t"' + separator) and not line.lstrip(b' "').startswith(b"#"):
                line += separator
                plain = b'"' not in line and separator != SPACES
                count = line.count(separator) if plain else sum(1 for _ in cell.finditer(line))
                lines.append((number, line, count))
        size += len(chunk.data)
        if size > MAX_BYTES or len(lines) > MAX_COLUMNS:
            raise InputError(
                f"--transpose takes up to {MAX_BYTES >> 20} MiB and {MAX_COLUMNS:,} lines; "
                "save the table with a row for each slot"
            )
    widths = Counter(count for _, _, count in reversed(lines))
    width = widths.most_common(1)[0][0] if lines else 0
    rows: list[Iterator[bytes]] = []
    for number, line, count in lines:
        first = [found[1] for found in islice(cell.finditer(line), 2)]
        title = not rows and width > 1 and not line[len(first[0]) :].strip(b" \t" + separator)
        if count == width and not title:
            rows.append(found[1] for found in cell.finditer(line))
        elif title or all(parse_cell(each)[0] == TEXT for each in first):
            place = f"line {number}, {shown(line[:-1])}"
            notes.count("lines that are not rows of the table, skipped", 1, place)
        else:
            raise InputError(
                f"line {number} has {count:,} cells, but the others have {width:,}; "
                "mend or delete that line"
            )
    return Text(_chunks(zip(*rows, strict=True)), unit="column")


def _chunks(columns: Iterator[tuple[bytes, ...]]) -> Iterator[Chunk]:
    lines: list[bytes] = []
    first, size = 1, 0
    for cells in columns:
        # A last tab marks the separator even with one channel, and NA keeps a slot with no data.
        line = (
            b"\t".join(cells) if any(map(bytes.strip, cells)) else b"\t".join([b"NA"] * len(cells))
        )
        lines.append(line + b"\t\n")
        if (size := size + len(line) + 2) >= CHUNK_BYTES:
            yield Chunk(b"".join(lines), first)
            lines, first, size = [], first + len(lines), 0
    if lines:
        yield Chunk(b"".join(lines), first)
