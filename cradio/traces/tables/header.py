"""Finds the header and the first rows of a table that is text. `body` reads the rest.

# a title, comments or settings         optional
time,a,b                                optional, as is a row of units under it
0.00,1,0                                0/1, words such as idle and busy, or levels
Mean,0.4,0.7                            a footer, which is skipped
"""

import re
from collections import Counter
from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.storage.spreadsheet import from_text
from cradio.traces.reading import Notes, Reading, Request
from cradio.traces.tables import recorded
from cradio.traces.tables.body import SKIPPED, Body, Line
from cradio.traces.tables.grid import MAX_COLUMNS, MAX_HELD_BYTES, Batch, Grid, heads_columns
from cradio.traces.tables.slots import Table
from cradio.traces.text.cells import SPACES, Cells, find_separator
from cradio.traces.text.lines import Chunk, Text, decode, shown
from cradio.traces.text.times import is_time
from cradio.traces.text.values import NUMBER, TEXT, parse_cell

_SAMPLE_CELLS = 1 << 16
_FEWEST_SAMPLE_ROWS = 12
_PIECE = 1024  # cells of a line that are transposed at a time
_UNIT = re.compile(rb"(?i)\W*(db\w{0,3}(/hz)?|[munp]?[sw]|[kmg]?hz|utc|0/1|bool)?\W*|[(\[].*[)\]]")
_DECIMAL_COMMA = re.compile(rb"(?<![^,\n]) ?(-[1-9]\d*+),(\d++)(?![^,\n])")
# A serial monitor puts "09:00:00.250 -> " or "[09:00:00] " before a line's first cell.
_MONITOR_STAMP = re.compile(rb"(?m)^\[?((?:[-\d]{10}[ T])?\d\d:\d\d:[\d.]++)(?: -?>|\]) (?![,;|])")


def read(text: Text, request: Request, form: str = "table") -> Reading:
    notes = request.notes
    if request.options.transpose:
        text = Text(_transposed(text, notes), unit="column")
    separator, unit = find_separator(text.sample), text.unit
    if 2 * sum(bool(_MONITOR_STAMP.match(line)) for line in text.sample) > len(text.sample):
        text = _rewritten(text, _MONITOR_STAMP, rb"\1" + separator)
    if separator == b"," and _has_decimal_commas(text.sample):
        notes.add("commas within levels, as in -85,3, were taken for decimal commas")
        text = _rewritten(text, _DECIMAL_COMMA, rb"\1.\2")
    lines = _sample_lines(text.sample, separator)
    above, body = _split(lines, unit)
    width = Counter(len(line.cells) for line in body).most_common(1)[0][0]
    rows = [line for line in body if len(line.cells) == width]
    labelled = _is_labelled(rows)
    rows[1:] = [line for line in rows[1:] if not (labelled and line.is_footer)]
    width = max(line.filled for line in rows)
    titled = labelled and rows[0].is_footer and rows[0].could_be_header
    if len(rows) > 1 and (titled or heads_columns(_sample(rows, width), not rows[0].cells[0])):
        notes.add(f"{unit} {rows[0].number} was taken for the header")
        above.append(rows.pop(0))
    elif len(rows) == 1 and rows[0].could_be_header:
        numbers = [value for kind, value in map(parse_cell, rows[0].cells) if kind == NUMBER]
        if len(numbers) > 3 and numbers == sorted(numbers):
            raise InputError(f"it has a header, {unit} {rows[0].number}, but no rows")
    numbered = len(rows) > 1 and rows[0].cells[0] == b"1" and rows[1].cells[0] == b"2"
    stated = "\n".join(decode(line.raw) for line in above)
    headings = _oml_headings(stated, width)
    header, units = (None, None) if headings else _header(above, width, separator, numbered)
    if header:
        below_another = len(above) > 1 and above[-2].filled == header.filled == width
        if below_another and all(is_time(line.cells[0]) for line in (header, rows[0])):
            raise InputError(
                f"{unit} {header.number}, {shown(header.raw)}, is a damaged row; correct it"
            )
        if header.filled > len(rows[0].cells):
            raise InputError(
                f"{unit} {header.number} names {header.filled} columns, but the rows have "
                f"{len(rows[0].cells)}; correct the header"
            )
        headings = [from_text(decode(cell, notes)) for cell in header.cells]
        headings = [""] * (width - len(headings)) + headings
        width = max(width, header.filled)
    elif above and separator == b",":
        _refuse_split_numbers(above[-1], width, unit)
    _refuse_log([line for line in lines if line.number >= rows[0].number], rows, unit)
    for line in above:
        if not (header and line.number == header.number) and not line.is_comment:
            notes.count(SKIPPED, 1, f"{unit} {line.number}, {shown(line.raw)}")
    first = max(body[0].number, above[-1].number + 1 if above else 0)
    grid = Grid(
        form,
        (headings or [""] * width)[:width],
        _sample(rows, width),
        Body(text, first, separator, width, header, labelled, notes).batches,
        units=[decode(cell) for cell in units.cells] if units else (),
        preamble=stated,
        recorded=recorded.channels(text.sample),
        live=text.live,
    )
    return Table(grid, request).read()


def _oml_headings(preamble: str, width: int) -> list[str] | None:
    """OML states "schema: 2 radio channel:uint32 rssi:int32", and adds three cells to each row."""
    for schema in re.findall(r"(?m)^\W*schema: [1-9]\d* \S+ (.*)", preamble):
        if len(names := re.findall(r"(\w+):\w+", schema)) + 3 == width:
            return ["elapsed", "schema id", "seq", *names]
    return None


def _rewritten(text: Text, pattern: re.Pattern[bytes], new: bytes) -> Text:
    chunks = (Chunk(pattern.sub(new, each.data), each.line) for each in text)
    return Text(chunks, live=text.live, unit=text.unit)


def _has_decimal_commas(sample: Sequence[bytes]) -> bool:
    """Whether levels like -85,3 stand between commas, so that each looks like two cells."""
    lines = [line.strip() for line in sample if line.strip() and not line.startswith(b"#")]
    split = [at for at, line in enumerate(lines) if _DECIMAL_COMMA.search(line)]
    if not split or any(re.search(rb"-\d+\.\d+(,|$)", lines[at]) for at in split[:8]):
        return False
    rows = [line for line in lines if re.search(rb"(?<![^,])-\d+(,|$)", line)]
    counts = Counter(_DECIMAL_COMMA.sub(b"0", line).count(b",") for line in rows)
    commas, alike = counts.most_common(1)[0] if counts else (0, 0)
    if alike < 0.9 * len(rows) or not rows:
        return False
    titles = [line.count(b",") for line in lines[: lines.index(rows[0])][-3:]]
    if any(lines[at].count(b",") in titles for at in split):
        return False
    # With no header to count by, only rows of nothing but such levels are clear.
    bare = all(re.fullmatch(rb"-[1-9]\d*(,\d+)?", line) for line in rows)
    tenths = rb"([^-,][^,]*,|)(-[1-9]\d*,\d,)+-[1-9]\d*,\d"
    return commas in titles or bare or all(re.fullmatch(tenths, line) for line in rows)


def _refuse_split_numbers(title: Line, width: int, unit: str) -> None:
    doubled = title.filled > 2 and 0 <= 2 * title.filled - width <= 2 <= width - title.filled
    if doubled and NUMBER not in title.kinds and not title.is_comment:
        raise InputError(
            f"the header, {unit} {title.number}, names {title.filled} columns, but the rows "
            f"have {width}; if they hold decimal commas, save it with semicolons between cells"
        )


def _refuse_log(lines: Sequence[Line], rows: Sequence[Line], unit: str) -> None:
    """A report of labelled values, one to a line, has lines that would pass for rows."""
    others = [line for line in lines if not line.is_comment and not line.is_data]
    keyed = [line for line in [*others, *rows] if re.match(rb"[\s\"]*[^\d:]+:[\s\",;]", line.raw)]
    labels = {line.raw.split(b":")[0].strip() for line in keyed}
    if len(others) > max(4, len(rows)) and len(keyed) > len(lines) / 2 and len(labels) > 2:
        raise InputError(
            f"it is a report with a value a line, as in {unit} {keyed[0].number}, "
            f"{shown(keyed[0].raw)}, not a table; convert it to rows of time, channel and level"
        )


def _sample_lines(sample: Sequence[bytes], separator: bytes) -> list[Line]:
    lines: list[Line] = []
    cells = rows = 0
    for number, raw in enumerate(sample, 1):
        if raw.strip() and (line := Line(number, raw, separator)).filled:
            lines.append(line)
            cells += len(line.cells)
            rows += line.is_data
            if cells > _SAMPLE_CELLS * (1 if rows >= _FEWEST_SAMPLE_ROWS else _FEWEST_SAMPLE_ROWS):
                break
    # Words for states, and letters such as t and y, are headings if no other row has any.
    data = [line for line in lines if line.is_data][:_FEWEST_SAMPLE_ROWS]
    if data and (spelling := data[0].spellings):
        others = [line.spellings for line in data if line.raw != data[0].raw]
        if others and data[1].raw != data[0].raw and not spelling <= set().union(*others):
            lines = [Line(x.number, x.raw, separator, names=x.raw == data[0].raw) for x in lines]
    return lines


def _split(lines: list[Line], unit: str) -> tuple[list[Line], list[Line]]:
    """The lines above the first row, and the rows."""
    data = [line for line in lines if line.is_data or line.is_reading]
    if sum(line.is_data for line in data) > len(data) / 2 or len(data) < 4:
        data = [line for line in data if line.is_data]
    if not data:
        start = f", as in {unit} {lines[-1].number}, {shown(lines[-1].raw)}" if lines else ""
        raise InputError(
            f"it is text with no rows of states, levels or sweeps{start}; "
            "check that this is the recording"
        )
    plain = [line for line in data if not line.is_footer]
    voters = plain if len(plain) >= _FEWEST_SAMPLE_ROWS else data  # settings may outnumber rows
    width = Counter(len(line.cells) for line in reversed(voters)).most_common(1)[0][0]
    usual = [line for line in voters if len(line.cells) == width]
    words = Counter(line.kinds.count(TEXT) for line in reversed(usual)).most_common(1)[0][0]
    first = next(line.number for line in usual if line.kinds.count(TEXT) <= words)
    labelled = _is_labelled(usual)
    # A line like "gain,30" belongs to a preamble, but one of values alone is a damaged row.
    for line in reversed([line for line in data if line.number < first]):
        if line.could_be_header or (line.is_footer and (labelled or line.filled != width)):
            break
        first = line.number
    above = [line for line in lines if line.number < first]
    return above, [line for line in data if line.number >= first]


def _is_labelled(rows: Sequence[Line]) -> bool:
    """Whether the rows start with a time, a count or a frequency, so that a word ends them."""
    plain = [line for line in rows if not line.is_footer]
    if 2 * len(plain) <= len(rows) or len(plain[0].cells) < 2:
        return False
    numbers = [parse_cell(line.cells[0])[1] for line in plain if line.kinds[0] == NUMBER]
    if not numbers:
        return plain[0].kinds[0] == TEXT
    return min(numbers) >= 0 and max(numbers) > 1


def _header(
    above: list[Line], width: int, separator: bytes, numbered: bool
) -> tuple[Line | None, Line | None]:
    """The line nearest the rows that has a cell for each column, and any line of units under it.

    Where the rows are `numbered`, that first column may lack a heading, as R writes it.
    """
    fewest = width - numbered
    plain = (line for line in above if not line.is_comment and len(line.cells) >= fewest)
    most = width if separator == SPACES else MAX_COLUMNS
    fitting = [line for line in plain if min(width, 2) <= line.filled <= most]
    if above and above[-1].is_comment and not fitting:
        # NumPy writes "# a,b", and a spreadsheet may head its row numbers "#".
        number, raw = above[-1].number, above[-1].raw
        for text in (raw.lstrip(b"# \t"), raw):
            line = Line(number, text, separator)
            if line.filled == width > 1 and not re.search(rb"[:=]", text):
                return line, None
    if not fitting:
        return None, None
    last = fitting[-1]
    if last.filled > width and is_time(last.cells[width]):  # as "Timestamp;7 Nov 25;09:00:00"
        return None, None
    for count in (2, 1):  # a logger may put a row of methods under that of units
        names, *under = fitting[-count - 1 :]
        follow = len(under) == count == last.number - names.number
        if follow and all(_are_units(each, names, width) for each in under):
            return names, under[0]
    # Under a list of settings, one to a line, the last of them is no header.
    if len(fitting) > 2 and width <= 3 and last.filled <= 3:
        counted = last.kinds[1:2] == [NUMBER] and NUMBER not in last.kinds[2:]
        if counted or any(line.filled == 1 and line.number > last.number for line in above):
            return None, None
    return last, None


def _are_units(line: Line, names: Line, width: int) -> bool:
    """Units are known by their words or, in any language, since they repeat where names do not."""
    cells, above = ([cell for cell in each.cells[:width] if cell] for each in (line, names))
    repeats = len(set(cells)) < len(cells) and len(set(above)) == len(above) >= width - 1
    return repeats or all(map(_UNIT.fullmatch, line.cells[width > 1 : width]))


def _sample(rows: Sequence[Line], width: int) -> Batch:
    values = np.array([[parse_cell(cell)[1] for cell in line.cells[:width]] for line in rows])
    return Batch(
        np.array([line.kinds[:width] for line in rows], np.uint8),
        values,
        lambda column: values[:, column],
        lambda column: np.array([line.cells[column][:128] for line in rows]),
        lambda row: f"line {rows[row].number}",
    )


def _transposed(text: Text, notes: Notes) -> Iterator[Chunk]:
    """The first slot ends on the last line, so the whole table is held in memory."""
    separator, size = find_separator(text.sample), 0
    lines: list[tuple[int, int, bool, list[NDArray[np.bytes_]]]] = []
    for chunk in text:
        cells = Cells(chunk.data, separator)
        filled = cells.filled_counts()
        if (size := size + len(chunk.data)) > MAX_HELD_BYTES or len(lines) > MAX_COLUMNS:
            raise InputError(
                f"--transpose takes up to {MAX_HELD_BYTES >> 20} MiB and {MAX_COLUMNS:,} lines; "
                "save the table with a row for each slot"
            )
        for row in np.flatnonzero((filled > 0) & (cells.initials(cells.first) != ord("#"))):
            every = cells.first[row] + np.arange(count := cells.counts[row])
            pieces = [cells.texts(every[at : at + _PIECE]) for at in range(0, count, _PIECE)]
            lines.append((chunk.line + int(row), count, filled[row] == 1, pieces))
    width = Counter(line[1] for line in reversed(lines)).most_common(1)[0][0] if lines else 0
    rows: list[list[NDArray[np.bytes_]]] = []
    for number, count, lone, pieces in lines:
        title = lone and not rows and width > 1
        if count == width and not title:
            rows.append(pieces)
        elif title or all(parse_cell(cell)[0] == TEXT for cell in pieces[0][:2].tolist()):
            notes.count(SKIPPED, 1, f"line {number}, {shown(pieces[0][0])}")
        else:
            raise InputError(
                f"line {number} has {count:,} cells, but the others have {width:,}; "
                "correct or delete that line"
            )
    for at, part in enumerate(zip(*rows, strict=True)):
        # A last tab marks the separator even with one channel, and NA keeps a slot with no data.
        slots = (each if any(each) else [b"NA"] * len(rows) for each in np.array(part).T.tolist())
        yield Chunk(b"".join(b"\t".join(each) + b"\t\n" for each in slots), 1 + at * _PIECE)
