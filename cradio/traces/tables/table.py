"""Tables as text: slots down, channels across.

    # a title or comments                   optional
    time,a,b                                optional, as is a column of times or row numbers
    0.00,1,0                                0/1, words such as idle and busy, or levels

This file finds the header and the rows. `columns` works out what the columns are.
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.storage.spreadsheet import from_text
from cradio.traces.reading import Notes, Reading, Request
from cradio.traces.tables import recorded
from cradio.traces.tables.columns import MAX_COLUMNS, Columns, Sample, heads_columns
from cradio.traces.tables.transpose import transposed
from cradio.traces.text.cells import SPACES, Cells, find_separator
from cradio.traces.text.lines import Chunk, Text, decode, shown
from cradio.traces.text.memo import Memo
from cradio.traces.text.times import is_time, parse_time
from cradio.traces.text.values import EMPTY, FLAG, NAN, NUMBER, STATE, TEXT, Index, parse_cell

_SAMPLE_CELLS = 1 << 16
_FEWEST_SAMPLE_ROWS = 12
_SKIPPED = "lines that are not rows of the table, skipped"
_TOTAL = re.compile(rb"(?i)(grand )?(total|sum|mean|average|avg|median|min|max|std|count)")
_BLANK = "blank lines among the rows, skipped"


class _Line(NamedTuple):
    number: int
    raw: bytes
    cells: list[bytes]
    kinds: list[int]
    filled: int
    """The count of cells, less the empty ones at the end."""

    @classmethod
    def of(cls, number: int, raw: bytes, separator: bytes) -> "_Line":
        cut = Cells(raw + b"\n", separator)
        if cut.counts[0] > MAX_COLUMNS:
            raise InputError(
                f"line {number} has over {MAX_COLUMNS:,} cells; if each line is a channel, "
                "add --transpose"
            )
        cells = cut.row(0)
        kinds = [parse_cell(cell)[0] for cell in cells]
        return cls(number, raw, cells, kinds, int(cut.filled_counts()[0]))

    @property
    def is_comment(self) -> bool:
        return self.cells[0].startswith(b"#") and self.kinds[0] == TEXT

    @property
    def is_data(self) -> bool:
        """Whether it has values, and no more words than values."""
        values = sum(kind <= NAN for kind in self.kinds)
        words = [cell for cell, kind in zip(self.cells, self.kinds, strict=True) if kind == TEXT]
        others = len(words) - sum(map(is_time, words[:4]))
        hole = not others and EMPTY in self.kinds[: self.filled] and b"-" not in self.cells
        return not self.is_comment and (values >= max(others, 1) or hole)

    @property
    def could_be_header(self) -> bool:
        """As "time,11,12" could. A row of states or levels with one spoilt cell could not."""
        pairs = list(zip(self.cells, self.kinds, strict=True))
        numbers = [cell for cell, kind in pairs if kind == NUMBER]
        return (
            any(kind == TEXT and not is_time(cell) for cell, kind in pairs)
            and not {STATE, FLAG} & set(self.kinds)
            and len(set(numbers)) == len(numbers)
            and not any(cell.startswith(b"-") for cell in numbers)
            and self.cells[0] not in (b"0", b"1")
        )


def read(text: Text, request: Request) -> Reading:
    if request.options.transpose:
        text = transposed(text, request.notes)
    separator = _separator(text.sample, request.notes)
    above, body = _split(_sample_lines(text.sample, separator), text.unit)
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    rows = [line for line in body if len(line.cells) == width]
    if len(rows) > 1 and _TOTAL.match(rows[-1].cells[0]) and not _TOTAL.match(rows[0].cells[0]):
        rows.pop()
    width = max(line.filled for line in rows)
    if len(rows) > 1 and heads_columns(_sample(rows, width), rows[0].cells):
        request.notes.add(f"{text.unit} {rows[0].number} was taken for the header")
        above.append(rows.pop(0))
    numbered = len(rows) > 1 and rows[0].cells[0] == b"1" and rows[1].cells[0] == b"2"
    header = _header(above, width, separator, numbered)
    headings = None
    if header:
        headings = [from_text(decode(cell, request.notes)) for cell in header.cells]
        headings = [""] * (width - len(headings)) + headings
        width = max(width, header.filled)
        if header.filled > len(rows[0].cells):
            raise InputError(
                f"{text.unit} {header.number} names {header.filled} columns, but the rows have "
                f"{len(rows[0].cells)}; mend the header"
            )
    for line in above:
        if not (header and line.number == header.number) and not line.is_comment:
            request.notes.count(_SKIPPED, 1, f"{text.unit} {line.number}, {shown(line.raw)}")
    places = recorded.places(text.sample)
    columns = Columns(headings and headings[:width], _sample(rows, width), request, places)
    first = header.number + 1 if header else body[0].number
    body_reader = _Body(text.unit, separator, width, header, columns, request.notes)
    return columns.reading("table", body_reader.rows(text, first))


def _separator(sample: Sequence[bytes], notes: Notes) -> bytes:
    separator = find_separator(sample)
    # One column of levels with decimal commas, as in "-85,3", looks like two columns.
    numeric = [line.strip() for line in sample if re.fullmatch(rb"[-\d,\s]*\d\s*", line)]
    titled = [line for line in sample[:8] if line.strip() and line.strip() not in numeric]
    if (
        separator == b","
        and any(b"," in line for line in numeric)
        and all(re.fullmatch(rb"-[1-9]\d*(,\d+)?", line) for line in numeric)
        and not (titled and titled[-1].count(b",") == 1)
    ):
        notes.add("the comma was taken for a decimal comma, in one column of levels")
        return b";"
    return separator


def _sample_lines(sample: Sequence[bytes], separator: bytes) -> list[_Line]:
    lines: list[_Line] = []
    cells = rows = 0
    for number, raw in enumerate(sample, 1):
        if raw.strip() and (line := _Line.of(number, raw, separator)).filled:
            lines.append(line)
            cells += len(line.cells)
            rows += line.is_data
            if cells > _SAMPLE_CELLS * (1 if rows >= _FEWEST_SAMPLE_ROWS else _FEWEST_SAMPLE_ROWS):
                break
    return lines


def _split(lines: list[_Line], unit: str) -> tuple[list[_Line], list[_Line]]:
    """The lines above the first row, and the rows."""
    data = [line for line in lines if line.is_data]
    if not data:
        start = f", as in {unit} {lines[-1].number}, {shown(lines[-1].raw)}" if lines else ""
        raise InputError(
            f"it is text with no rows of states, levels or sweeps{start}; "
            "check that this is the recording"
        )
    width = Counter(len(line.cells) for line in reversed(data)).most_common(1)[0][0]
    usual = [line for line in data if len(line.cells) == width]
    words = Counter(line.kinds.count(TEXT) for line in reversed(usual)).most_common(1)[0][0]
    first = next(line.number for line in usual if line.kinds.count(TEXT) <= words)
    # A line like "gain,30" belongs to a preamble, but one of values alone is a damaged row.
    for line in reversed([line for line in data if line.number < first]):
        labelled = line.kinds[0] == TEXT and not is_time(line.cells[0])
        if line.could_be_header or (labelled and line.filled != width):
            break
        first = line.number
    above = [line for line in lines if line.number < first]
    return above, [line for line in data if line.number >= first]


def _header(above: list[_Line], width: int, separator: bytes, numbered: bool) -> _Line | None:
    """The line nearest the rows that has a cell for each column, unless it only gives units.

    Where the rows are `numbered`, that first column may lack a heading, as R writes it.
    """
    fewest = width - numbered
    plain = (line for line in above if not line.is_comment and len(line.cells) >= fewest)
    most = width if separator == SPACES else MAX_COLUMNS
    fitting = [line for line in plain if min(width, 2) <= line.filled <= most]
    if above and above[-1].is_comment and not fitting:
        # NumPy writes "# a,b", and a spreadsheet may head its row numbers "#".
        number, raw = above[-1][:2]
        for text in (raw.lstrip(b"# \t"), raw):
            line = _Line.of(number, text, separator)
            if line.filled == width > 1 and not re.search(rb"[:=]", text):
                return line
    if len(fitting) > 1 and fitting[-1].number == fitting[-2].number + 1:
        units = [re.fullmatch(rb"(?i)\W*(dbm?|dbfs|[mu]?s)?\W*", c) for c in fitting[-1].cells]
        if all(units):
            fitting.pop()
    return fitting[-1] if fitting else None


def _sample(rows: Sequence[_Line], width: int) -> Sample:
    kinds = np.array([line.kinds[:width] for line in rows], np.uint8)
    values = np.array([[parse_cell(cell)[1] for cell in line.cells[:width]] for line in rows])
    clocks = np.zeros(kinds.shape[1], np.bool_)
    for column in np.flatnonzero((kinds == TEXT).any(axis=0)):
        words = (line.cells[column] for line in rows if line.kinds[column] == TEXT)
        clocks[column] = all(map(is_time, islice(words, 3)))
    return Sample(kinds, values, clocks)


class _Body:
    def __init__(
        self,
        unit: str,
        separator: bytes,
        width: int,
        header: _Line | None,
        columns: Columns,
        notes: Notes,
    ) -> None:
        self._unit, self._separator, self._width = unit, separator, width
        self._header, self._columns, self._notes = header, columns, notes
        self._blanks, self._first_blank = 0, 0
        self._memo = Memo()
        self._labelled = 0 in (columns.counter, columns.seconds, *columns.clocks)

    def rows(self, text: Text, first_line: int) -> Iterator[NDArray[Any]]:
        for chunk in text:
            if chunk.line < first_line:
                *above, rest = chunk.data.split(b"\n", first_line - chunk.line)
                chunk = Chunk(rest, chunk.line + len(above))
            if chunk.data:
                yield self._parse(chunk)

    def _parse(self, chunk: Chunk) -> NDArray[Any]:
        cells, columns = Cells(chunk.data, self._separator, self._memo), self._columns
        fits = cells.counts == self._width
        if not fits.all():
            fits = (cells.counts >= self._width) & (cells.filled_counts() <= self._width)
        rows = np.flatnonzero(fits)
        kinds, values = cells.parse_columns(rows, columns.wanted)
        initials = cells.initials(cells.first[rows])
        odd = initials == ord("#")
        if self._labelled:
            odd |= initials > ord("9")
        if kinds.size and kinds.max() >= EMPTY:
            odd |= (kinds == TEXT).any(axis=1) | (kinds == EMPTY).all(axis=1)
        if odd.any() or len(rows) < len(cells):
            fits[rows[odd]] = False
            for row in np.flatnonzero(~fits).tolist():
                fits[row] = self._is_row(cells, row, chunk.line + row)
            kept = fits[rows]
            rows, kinds, values = rows[kept], kinds[kept], values[kept]
        if len(rows) and self._blanks and self._first_blank < chunk.line + rows[-1]:
            self._notes.count(_BLANK, self._blanks, f"{self._unit} {self._first_blank}")
            self._blanks = 0
        self._read_times(cells, cells.first[rows])
        return columns.convert(kinds, values, lambda row: f"{self._unit} {chunk.line + rows[row]}")

    def _read_times(self, cells: Cells, firsts: Index) -> None:
        columns = self._columns
        if columns.clocks:
            columns.timing.add(
                parse_time(b" ".join(cells.cell(first + column) for column in columns.clocks))
                for first in firsts[: columns.timing.wanted].tolist()
            )
        if columns.seconds is not None and columns.timing.wanted:
            columns.add_times(cells.parse(firsts[: columns.timing.wanted] + columns.seconds)[1])
        if columns.counter is not None:
            columns.count_rows(cells.parse(firsts + columns.counter)[1])

    def _is_row(self, cells: Cells, row: int, number: int) -> bool:
        """True for a slot with no data. Other odd lines are passed over, or refused as damaged."""
        raw = cells.line(row)
        place = f"{self._unit} {number}"
        if not raw.strip(b' \t"' + self._separator) and not (self._width == 1 and b'"' in raw):
            self._first_blank = self._first_blank if self._blanks else number
            self._blanks += 1
            return False
        line = _Line.of(number, raw, self._separator)
        if line.is_comment:
            return False
        header = self._header.cells[: self._header.filled] if self._header else None
        if line.cells[: line.filled] == header:
            self._notes.count("repeats of the header, skipped", 1, place)
            return False
        mend = f"mend or delete that {self._unit}"
        if header and len(set(line.cells) & set(header) - {b""}) > max(1, len(header) // 2):
            raise InputError(f"{place} is a header with other columns; split the file there")
        if self._labelled and (_TOTAL.match(line.cells[0]) or set(line.cells) <= {b"", b"-"}):
            pass
        elif not len(line.cells) >= self._width >= line.filled:
            if line.is_data and not (TEXT in line.kinds[1:] and self._separator == SPACES):
                raise InputError(
                    f"{place} has {len(line.cells)} cells, but the table has {self._width} "
                    f"columns; {mend}"
                )
        else:
            words = [line.cells[at] for at in self._columns.wanted if line.kinds[at] == TEXT]
            if not words:
                return True
            slip = len(self._columns.wanted) == 1 and len(words[0].split()) == 1
            if line.is_data or slip:
                raise InputError(
                    f"{place}: {shown(words[0])} is neither a state nor a level; {mend}"
                )
        self._notes.count(_SKIPPED, 1, f"{place}, {shown(raw)}")
        return False
