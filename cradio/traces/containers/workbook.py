"""A sheet of an .xlsx workbook, through openpyxl, as text with tabs between its cells.

Its titles, units and footers are thus treated like those of the same sheet saved as CSV.
"""

import datetime
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any

from cradio.errors import InputError, import_extra, unknown
from cradio.traces.containers.arrays import check_held
from cradio.traces.reading import Request, listed
from cradio.traces.stream import Archive, Files, check_expansion, damage, guarded
from cradio.traces.text.lines import Chunk, Text
from cradio.traces.text.values import NAN, parse_cell

_BATCH_ROWS = 256


def read_text(archive: Archive, files: Files, request: Request) -> Text:
    openpyxl = import_extra("openpyxl", "xlsx")
    sizes = archive.sizes
    check_expansion(sum(sizes.values()), archive.path.stat().st_size)
    held = [name for name in sizes if name.endswith(".xml") and "worksheets/" not in name]
    check_held("its text and styles", sum(sizes[name] for name in held))
    with damage("a workbook"), warnings.catch_warnings(action="ignore"):
        file = files.stack.enter_context(archive.path.open("rb"))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        sheets = {each.title: each for each in book.worksheets}
        for each in sheets.values():
            each.reset_dimensions()  # some writers state them wrongly
        name = _choose(sheets, request)
    return Text(guarded("a workbook", _chunks(sheets[name], archive.path)), unit="row")


def _choose(sheets: dict[str, Any], request: Request) -> str:
    if (name := request.options.array) is not None:
        if name not in sheets:
            raise InputError(f"--array: {unknown('sheet', name, sheets)}")
        return name
    values = {name: _count_values(sheet) for name, sheet in sheets.items()}
    likely = [name for name, count in values.items() if 10 * count >= max(values.values())]
    if len(likely) != 1:
        raise InputError(
            f"it has several sheets that could be the recording: {listed(likely, 12)}; "
            "choose one with --array"
        )
    if len(sheets) > 1:
        request.notes.add(
            f"of the sheets {listed(list(sheets))}, {likely[0]!r} was read; "
            "choose another with --array"
        )
    return likely[0]


def _count_values(sheet: Any) -> int:
    rows = islice(sheet.iter_rows(values_only=True), _BATCH_ROWS)
    cells = (cell for row in rows for cell in row[:64] if cell is not None)
    return sum(parse_cell(_text(cell).encode())[0] < NAN for cell in cells)


def _text(cell: Any) -> str:
    if isinstance(cell, str):
        return " ".join(cell.replace('"', "'" if "\t" in cell else '"').split())
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return str(cell.date())
    if isinstance(cell, datetime.timedelta):
        return f"{cell.total_seconds():.6f}"
    return "" if cell is None else str(cell)


def _chunks(sheet: Any, path: Path) -> Iterator[Chunk]:
    rows, line, width, size = sheet.iter_rows(values_only=True), 1, 0, 0
    while True:
        with warnings.catch_warnings(action="ignore"):
            lines = ["\t".join(map(_text, row)).rstrip("\t") for row in islice(rows, _BATCH_ROWS)]
        if not lines:
            return
        width = max(width, *(each.count("\t") for each in lines))
        text = "".join(each + "\t" * (width - each.count("\t")) + "\n" for each in lines)
        check_expansion(size := size + len(text), path.stat().st_size)
        yield Chunk(text.encode(errors="replace"), line)
        line += len(lines)
