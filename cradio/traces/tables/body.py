"""The rows of a table as text, a chunk at a time. Odd lines are skipped, or refused as damaged."""

from collections.abc import Iterator

import numpy as np

from cradio.errors import InputError
from cradio.traces.reading import Index, Notes
from cradio.traces.tables.grid import Batch
from cradio.traces.tables.line import SKIPPED, Line
from cradio.traces.text.cells import SPACES, Cells
from cradio.traces.text.lines import Chunk, Text, shown
from cradio.traces.text.memo import Memo
from cradio.traces.text.values import EMPTY, TEXT

_BLANK = "blank lines among the rows, skipped"
_STARTS_ROW = np.isin(np.arange(256), list(b"\0+-.0123456789["))


class Body:
    def __init__(
        self,
        text: Text,
        first_line: int,
        separator: bytes,
        width: int,
        header: Line | None,
        labelled: bool,
        notes: Notes,
    ) -> None:
        """Where rows are `labelled`, they start with a time or a number, and a word is no row's."""
        self._text, self._first_line, self._unit = text, first_line, text.unit
        self._separator, self._width, self._header = separator, width, header
        self._labelled, self._notes = labelled, notes
        self._blanks, self._first_blank = 0, 0
        self._memo = Memo()

    def batches(self, wanted: Index) -> Iterator[Batch]:
        self._labelled &= 0 not in wanted
        for chunk in self._text:
            if chunk.line < self._first_line:
                *above, rest = chunk.data.split(b"\n", self._first_line - chunk.line)
                chunk = Chunk(rest, chunk.line + len(above))
            if chunk.data:
                yield self._parse(chunk, wanted)

    def _parse(self, chunk: Chunk, wanted: Index) -> Batch:
        cells = Cells(chunk.data, self._separator, self._memo)
        fits = cells.counts == self._width
        if not fits.all():
            fits = (cells.counts >= self._width) & (cells.filled_counts() <= self._width)
        rows = np.flatnonzero(fits)
        kinds, values = cells.parse_columns(rows, wanted)
        initials = cells.initials(cells.first[rows])
        odd = initials == ord("#")
        if self._labelled:
            odd |= ~_STARTS_ROW[initials]
            if 2 * np.count_nonzero(odd) > len(odd) > 0:  # times that start with a name
                chars = cells.texts(cells.first[rows]).view(np.uint8).reshape(len(rows), -1)
                odd &= (chars - np.uint8(ord("0")) < 10).sum(axis=1) < 4
        if kinds.size and kinds.max() >= EMPTY:
            odd |= (kinds == TEXT).any(axis=1) | (kinds == EMPTY).all(axis=1)
        if odd.any() or len(rows) < len(cells):
            fits[rows[odd]] = False
            for row in np.flatnonzero(~fits).tolist():
                fits[row] = self._is_row(cells.line(row), chunk.line + row, wanted)
            kept = fits[rows]
            rows, kinds, values = rows[kept], kinds[kept], values[kept]
        if len(rows) and self._blanks and self._first_blank < chunk.line + rows[-1]:
            self._notes.count(_BLANK, self._blanks, f"{self._unit} {self._first_blank}")
            self._blanks = 0
        firsts = cells.first[rows]
        return Batch(
            kinds,
            values,
            lambda column: cells.numbers(firsts + column),
            lambda column: cells.texts(firsts + column),
            lambda row: f"{self._unit} {chunk.line + rows[row]}",
        )

    def _is_row(self, raw: bytes, number: int, wanted: Index) -> bool:
        """True for a row with no data."""
        place = f"{self._unit} {number}"
        if not raw.strip(b' \t"' + self._separator) and not (self._width == 1 and b'"' in raw):
            self._first_blank = self._first_blank if self._blanks else number
            self._blanks += 1
            return False
        line = Line.of(number, raw, self._separator)
        if line.is_comment:
            return False
        header = self._header.cells[: self._header.filled] if self._header else None
        if line.cells[: line.filled] == header:
            self._notes.count("repeats of the header, skipped", 1, place)
            return False
        mend = f"mend or delete that {self._unit}"
        if header and len(set(line.cells) & set(header) - {b""}) > max(1, len(header) // 2):
            raise InputError(f"{place} is a header with other columns; split the file there")
        remark = line.filled == 1 and line.cells[0][:1].isalpha()  # even if it has a date
        if self._labelled and (line.is_footer or remark or set(line.cells) <= {b"", b"-"}):
            pass
        elif not len(line.cells) >= self._width >= line.filled:
            if line.is_data and not (TEXT in line.kinds[1:] and self._separator == SPACES):
                raise InputError(
                    f"{place} has {len(line.cells)} cells, but the table has {self._width} "
                    f"columns; {mend}"
                )
        else:
            words = [line.cells[at] for at in wanted if line.kinds[at] == TEXT]
            if not words:
                return True
            slip = len(wanted) == 1 and len(words[0].split()) == 1
            if line.is_data or slip:
                raise InputError(
                    f"{place}: {shown(words[0])} is neither a state nor a level; {mend}"
                )
        self._notes.count(SKIPPED, 1, f"{place}, {shown(raw)}")
        return False
