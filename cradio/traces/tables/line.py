"""One line of a table as text, looked at closely."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Final

from cradio.errors import InputError
from cradio.traces.tables.grid import MAX_COLUMNS
from cradio.traces.text.cells import Cells
from cradio.traces.text.times import is_time
from cradio.traces.text.values import EMPTY, FLAG, NAN, NUMBER, STATE, TEXT, parse_cell

SKIPPED: Final = "lines that are not rows of the table, skipped"


@dataclass(frozen=True)
class Line:
    number: int
    raw: bytes
    cells: list[bytes]
    kinds: list[int]
    filled: int
    """The count of cells, less the empty ones at the end."""

    @classmethod
    def of(cls, number: int, raw: bytes, separator: bytes) -> "Line":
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

    @property
    def spellings(self) -> set[str]:
        """How it spells states, other than as numbers."""
        pairs = zip(self.cells, self.kinds, strict=True)
        return {"word" if cell[1:] else "letter" for cell, kind in pairs if kind in (FLAG, STATE)}

    def as_names(self) -> "Line":
        """With words such as "busy" and "n" taken for headings, not states."""
        return replace(self, kinds=[TEXT if kind in (FLAG, STATE) else kind for kind in self.kinds])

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
