"""Reads the rows of a table that is text. Other lines are skipped, or refused as damaged."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Final

import numpy as np

from cradio.errors import InputError
from cradio.traces.reading import Index, Notes
from cradio.traces.tables.grid import MAX_COLUMNS, Batch
from cradio.traces.text.cells import SPACES, CellCache, Cells
from cradio.traces.text.lines import Chunk, Text, shown
from cradio.traces.text.times import is_time
from cradio.traces.text.values import EMPTY, FLAG, NAN, NUMBER, STATE, TEXT, parse_cell

SKIPPED: Final = "lines that are not rows of the table, skipped"
_BLANK = "blank lines among the rows, skipped"
_STARTS_ROW = np.isin(np.arange(256), list(b"\0+-.0123456789["))


class Line:
    """One line, looked at cell by cell."""

    def __init__(self, number: int, raw: bytes, separator: bytes, *, names: bool = False) -> None:
        """With `names`, words such as "busy" and "n" are taken for headings, not states."""
        cut = Cells(raw + b"\n", separator)
        if cut.counts[0] > MAX_COLUMNS:
            raise InputError(
                f"line {number} has over {MAX_COLUMNS:,} cells; if each line is a channel, "
                "add --transpose"
            )
        self.number, self.raw, self.cells = number, raw, cut.row(0)
        kinds = [parse_cell(cell)[0] for cell in self.cells]
        self.kinds = [TEXT if kind in (FLAG, STATE) else kind for kind in kinds] if names else kinds
        self.filled = int(cut.filled_counts()[0])
        """The count of cells, without the empty ones at the end."""
        self.is_comment = self.cells[0].startswith(b"#") and kinds[0] == TEXT

    @cached_property
    def is_data(self) -> bool:
        """Whether it has values, and no more words than values."""
        values = sum(kind <= NAN for kind in self.kinds)
        words = [cell for cell, kind in zip(self.cells, self.kinds, strict=True) if kind == TEXT]
        others = len(words) - sum(map(is_time, words[:4]))
        hole = not others and EMPTY in self.kinds[: self.filled] and b"-" not in self.cells
        return not self.is_comment and (values >= max(others, 1) or hole)

    @property
    def could_be_header(self) -> bool:
        """True of "time,11,12", but not of a row of states or levels with one damaged cell."""
        pairs = list(zip(self.cells, self.kinds, strict=True))
        numbers = [cell for cell, kind in pairs if kind == NUMBER]
        return (
            any(kind == TEXT and not is_time(cell) for cell, kind in pairs)
            and not {STATE, FLAG} & set(self.kinds)
            and len(set(numbers)) == len(numbers)
            and not any(cell.startswith(b"-") for cell in numbers)
            and self.cells[0] not in (b"0", b"1")
        )

    @property
    def spellings(self) -> set[str]:
        """How it spells states, other than as numbers."""
        pairs = zip(self.cells, self.kinds, strict=True)
        return {"word" if cell[1:] else "letter" for cell, kind in pairs if kind in (FLAG, STATE)}

    @property
    def is_reading(self) -> bool:
        """Whether it has a level among more words, as a database's export has."""
        pairs = zip(self.cells, self.kinds, strict=True)
        valued = any(kind == STATE or (kind == NUMBER and cell[:1] == b"-") for cell, kind in pairs)
        return valued and not self.is_comment and any(map(is_time, self.cells[:8]))

    @cached_property
    def is_footer(self) -> bool:
        """Whether it starts with a word, as totals and settings do in any language."""
        return self.kinds[0] == TEXT and not is_time(self.cells[0])


@dataclass
class Body:
    text: Text
    first_line: int
    separator: bytes
    width: int
    header: Line | None
    labelled: bool
    """Whether the rows start with a time or a number, so that a line with a word there is none."""
    notes: Notes

    def __post_init__(self) -> None:
        self._blanks = self._first_blank = 0
        self._caches: list[CellCache] = []

    def batches(self, wanted: Index) -> Iterator[Batch]:
        self.labelled &= 0 not in wanted
        for chunk in self.text:
            if chunk.line < self.first_line:
                *above, rest = chunk.data.split(b"\n", self.first_line - chunk.line)
                chunk = Chunk(rest, chunk.line + len(above))
            if chunk.data:
                yield self._parse(chunk, wanted)

    def _parse(self, chunk: Chunk, wanted: Index) -> Batch:
        cells = Cells(chunk.data, self.separator, self._caches)
        fits = cells.counts == self.width
        if not fits.all():
            fits = (cells.counts >= self.width) & (cells.filled_counts() <= self.width)
        rows = np.flatnonzero(fits)
        kinds, values = cells.parse_columns(rows, wanted)
        initials = cells.initials(cells.first[rows])
        odd = initials == ord("#")
        if self.labelled:
            odd |= ~_STARTS_ROW[initials]
            if 2 * np.count_nonzero(odd) > len(odd) > 0:  # times that start with a name
                chars = cells.texts(cells.first[rows]).view(np.uint8).reshape(len(rows), -1)
                odd &= (chars - np.uint8(ord("0")) < 10).sum(axis=1) < 4
        if kinds.size and kinds.max() >= EMPTY:
            odd |= (kinds == TEXT).any(axis=1) | (kinds == EMPTY).all(axis=1)
        if odd.any() or len(rows) < len(cells.first):
            fits[rows[odd]] = False
            for row in np.flatnonzero(~fits).tolist():
                fits[row] = self._is_row(cells.line(row), chunk.line + row, wanted)
            kept = fits[rows]
            rows, kinds, values = rows[kept], kinds[kept], values[kept]
        if len(rows) and self._blanks and self._first_blank < chunk.line + rows[-1]:
            self.notes.count(_BLANK, self._blanks, f"{self.text.unit} {self._first_blank}")
            self._blanks = 0
        firsts = cells.first[rows]
        return Batch(
            kinds,
            values,
            lambda column: cells.numbers(firsts + column),
            lambda column: cells.texts(firsts + column),
            lambda row: f"{self.text.unit} {chunk.line + rows[row]}",
        )

    def _is_row(self, raw: bytes, number: int, wanted: Index) -> bool:
        """Looks closely at an odd line. It is a row with no data, or is skipped or refused."""
        place = f"{self.text.unit} {number}"
        if not raw.strip(b' \t"' + self.separator) and not (self.width == 1 and b'"' in raw):
            self._first_blank = self._first_blank if self._blanks else number
            self._blanks += 1
            return False
        line = Line(number, raw, self.separator)
        if line.is_comment:
            return False
        header = self.header.cells[: self.header.filled] if self.header else None
        if line.cells[: line.filled] == header:
            self.notes.count("repeats of the header, skipped", 1, place)
            return False
        fix = f"correct or delete that {self.text.unit}"
        if header and len(set(line.cells) & set(header) - {b""}) > max(1, len(header) // 2):
            raise InputError(f"{place} is a header with other columns; split the file there")
        remark = line.filled == 1 and line.cells[0][:1].isalpha()  # even if it has a date
        if self.labelled and (line.is_footer or remark or set(line.cells) <= {b"", b"-"}):
            pass
        elif not len(line.cells) >= self.width >= line.filled:
            if line.is_data and not (TEXT in line.kinds[1:] and self.separator == SPACES):
                raise InputError(
                    f"{place} has {len(line.cells)} cells, but the table has {self.width} "
                    f"columns; {fix}"
                )
        else:
            words = [line.cells[at] for at in wanted if line.kinds[at] == TEXT]
            if not words:
                return True
            typo = len(wanted) == 1 and len(words[0].split()) == 1
            if line.is_data or typo:
                raise InputError(
                    f"{place}: {shown(words[0])} is neither a state nor a level; {fix}"
                )
        self.notes.count(SKIPPED, 1, f"{place}, {shown(raw)}")
        return False
