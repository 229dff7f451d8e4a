"""JSON, JSON lines and logs of keys and values. A record is a row, and its keys are headings.

    {"time": 1797850000, "power_db": {"a": -91.5, "b": -60}}        a sensor's report
    cradio/lab/sense {"states": {"a": "idle", "b": "busy"}}         after a topic or a time
    {"time": 1797850000, "scan": [{"channel": 11, "rssi": -91}]}    a row for each item
    2026-03-14 09:00:00 freq 433125000 power_db -91.5               also with = or :

A JSON document that holds only arrays is read as an .npz file would be.
"""

import json
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.settings.encoding import detect_encoding
from cradio.traces.containers import choice
from cradio.traces.containers.arrays import Array, read_parts, rows_a_batch
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Stream, damage, guarded
from cradio.traces.tables.headings import Role, read_heading
from cradio.traces.text.lines import Text, decode, shown

MAX_DOCUMENT_BYTES: Final = 32 << 20
_MOST_SHARED = 1 << 24  # cells that are copied from a record into the rows of its list

_Path: TypeAlias = tuple[str | int, ...]
_Row: TypeAlias = dict[_Path, Any]

_JSON = re.compile(r'\{\s*"|^\s*\[\s*(?:[\[{]|-?[\d.]+\s*,)')
_NUMBER = r"[-+]?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
_TIME = r"(?:[\d./-]{8,10}[T ]|[a-z]{3}\s+\d\d?\s)?\d\d?:\d\d:\d\d(?:[.,]\d+)?(?:Z|[-+]\d\d:?\d\d)?"
_LEADING_TIME = re.compile(rf"(?i)[^=\d{{]{{0,24}}?({_TIME})|[\[( ]*({_NUMBER})(?=[\s\]),;:|])")
_PAIR = re.compile(
    rf"""(?ix) (?<![\w.]) ([a-z_][\w./]{{0,60}}+) '? (?:
        (?:\s*+[=:]\s*+|\s++) '? ({_TIME}|{_NUMBER}|idle|busy|nan) (?:\ ?([kmg]?hz|db\w*|m?s|%))?
            (?![\w.:-])
      | (?:=|:\ ?(?=\S{{1,80}}[,;])) ("[^"]*"|[^\s,;]++))"""
)
_LONE_NUMBER = re.compile(rf"(?<![^\s,;]){_NUMBER}(?![^\s,;])")
_decode_json = json.JSONDecoder().raw_decode


def is_document(stream: Stream) -> bool:
    """Whether it is JSON that cannot be read line by line."""
    head = stream.peek(1)
    first, _, rest = (text := head.decode(detect_encoding(head[:4096]), "ignore")).partition("\n")
    by_line = first.rstrip().endswith(("}", "]")) and (rest.strip() or stream.live)
    return bool(_JSON.match(text.lstrip("\ufeff \t\r\n"))) and not by_line


def read_document(stream: Stream, request: Request) -> Reading:
    if len(raw := stream.read(MAX_DOCUMENT_BYTES + 1)) > MAX_DOCUMENT_BYTES:
        raise InputError(
            f"it is over {MAX_DOCUMENT_BYTES >> 20} MiB of JSON; save it as JSON lines"
        )
    text, at, values = raw.decode(detect_encoding(raw), "replace"), 0, []
    with damage("JSON"):
        while found := re.compile(r"[^\s,\ufeff]").search(text, at):
            value, at = _decode_json(text, found.start())
            values.append(value)
        if not values[1:] and (arrays := list(_arrays("", values[0]))) and all(arrays):
            return choice.read("json", [each for each in arrays if each], request)
    if not values[1:] and isinstance(values[0], dict) and _is_indexed(values[0]):
        values = [{"index": key, "": record} for key, record in values[0].items()]
    elif not values[1:] and isinstance(values[0], list):
        values = values[0]
    return _read("json", iter([values]), request, live=False)


def _is_indexed(value: dict[str, Any]) -> bool:
    """Whether its keys are times or row numbers, as pandas writes them."""
    return len(value) > 32 and all(key[:1].isdigit() for key in value)


def _arrays(name: str, value: Any) -> Iterator[Array | None]:
    """None stands for a part of the document that has to be read as records."""
    if isinstance(value, dict) and _is_indexed(value):
        yield Array.of("index", _column(list(value)))
        value = list(value.values())
    if isinstance(value, dict):
        for key, inner in value.items():
            yield from _arrays(f"{name}.{key}".lstrip("."), inner)
    elif not name or (isinstance(value, list) and any(isinstance(each, dict) for each in value)):
        yield None
    else:
        yield Array.of(name, _column(value))


def find_format(text: Text) -> str | None:
    """Which kind of records the first lines hold, if any."""
    lines = [decode(line[:400]) for line in text.sample[:64] if line.strip()[:1] not in b"#"]
    if 3 * sum(bool(_JSON.search(line)) for line in lines) > len(lines):
        return "json"
    shapes: Counter[tuple[str, ...]] = Counter()
    for line in filter(re.compile("[A-Za-z]{2}|=").search, lines):
        rest = line[lead.end() :] if (lead := _LEADING_TIME.match(line)) else line
        keys = tuple(pair[0] for pair in _PAIR.findall(rest))
        if len(set(keys)) == len(keys) > ("=" not in rest):
            shapes[keys] += "=" in rest or not _LONE_NUMBER.search(_PAIR.sub("", rest))
    if not 3 * max(shapes.values(), default=0) > len(lines) > 2:
        return None
    # A table with columns of text between its numbers looks alike, but has a header.
    headed = not re.search(r"\d", lines[0]) and len(lines[0].split()) == len(lines[1].split())
    return None if headed else "key_value"


def read_lines(form: str, text: Text, request: Request) -> Reading:
    def records(data: bytes, first: int) -> Iterator[Any]:
        for number, raw in enumerate(data.split(b"\n"), first):
            if (record := _record(form, decode(raw))) is not None:
                yield record
            elif raw.strip()[:1] not in b"#":
                what = "lines that hold no whole record, skipped"
                request.notes.count(what, 1, f"{text.unit} {number}, {shown(raw)}")

    batches = (list(records(*chunk)) for chunk in text)
    head = list(chain.from_iterable(islice(batches, text.sampled_chunks)))
    return _read(form, chain([head], batches), request, live=text.live)


def _record(form: str, line: str) -> Any:
    lead = _LEADING_TIME.match(line)
    record: dict[str, Any] = {"": lead[1] or lead[2]} if lead else {}
    if form == "key_value":
        pairs = _PAIR.findall(line, lead.end() if lead else 0)
        values = {f"{key} {unit}".strip(): number or word for key, number, unit, word in pairs}
        return record | values if values else None
    if start := _JSON.search(line):
        with suppress(ValueError, RecursionError):
            value = _decode_json(line, start.end() - len(start[0].lstrip()))[0]
            if topics := re.findall(r"[a-zA-Z][\w.-]*/[\w./%-]+", line[: min(start.start(), 200)]):
                record["topic"] = topics[-1]
            return record | value if isinstance(value, dict) else value
    return None


def _role(path: _Path) -> Role:
    return read_heading(str(path[-1])).role if path else Role.UNKNOWN


def _rows(value: Any, path: _Path = ()) -> list[_Row]:
    """Flattens a record. A list of objects or of lists gives a row for each of its items."""
    if not isinstance(value, dict | list):
        return [{path: value}]
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return [row for item in value for row in _rows(item, path if type(item) is dict else ())]
    items = dict(enumerate(value)) if isinstance(value, list) else value
    shared: _Row = {}
    several: list[_Row] = [{}]
    lists = {key: each for key, each in items.items() if isinstance(each, list)}
    # A list of channels pairs up with each list of the same length.
    for size in [len(each) for key, each in lists.items() if _role((key,)) is Role.CHANNEL][:1]:
        lists = {key: each for key, each in lists.items() if len(each) == size}
        if len(lists) > 1:
            items = {key: each for key, each in items.items() if key not in lists}
            several = [{(*path, key): lists[key][at] for key in lists} for at in range(size)]
    for key, inner in items.items():
        if key == "payload" and isinstance(inner, str):  # as mosquitto_sub -F %j quotes it
            inner = _record("json", inner) or inner
        if len(rows := _rows(inner, (*path, key))) == 1:
            shared |= rows[0]
        elif len(rows) > len(several):
            several = rows
    if len(shared) * len(several) > _MOST_SHARED:
        raise InputError("a record repeats too many keys for its list; save a record for each slot")
    return [shared | row for row in several]


def _choose_keys(rows: list[_Row], request: Request) -> tuple[list[_Path], set[_Path]]:
    """The keys that become columns, and those among them that may hold states or levels."""
    paths = list(dict.fromkeys(path for row in rows for path in row))
    groups = {path[:-1]: str(path[-2]) for path in paths if len(path) > 1}
    values = {path for path in paths if _role(path) is Role.LEVEL}
    named = [each for each in groups if _role(each) is Role.LEVEL and not values]
    # A sensor's report may give both states and levels. As in a run, its states count.
    wanted = request.options.array or ("states" if request.options.threshold_db is None else "")
    chosen = [group for group, name in groups.items() if name == wanted]
    if request.options.array and not chosen:
        raise InputError(f"--array: {unknown('key', wanted, groups.values())}")
    for group in (chosen or sorted(named, key=lambda each: groups[each] == "states"))[:1]:
        values = {path for path in paths if path[:-1] == group}
        request.notes.add(f"the key {groups[group][:40]!r} was read; choose another with --array")
        others = (Role.TIME, Role.COUNTER)
        paths = [path for path in paths if path in values or len(path) < 2 or _role(path) in others]
    usual = Counter(map(tuple, rows)).most_common(1)[0][0]
    values = values or {path for path in usual if path != ("",) and _role(path) is not Role.TIME}
    used = {path for row in rows if not values.isdisjoint(row) for path in row}
    return [path for path in paths if path in used], values


def _read(form: str, records: Iterator[list[Any]], request: Request, *, live: bool) -> Reading:
    batches = guarded("JSON", ([row for each in batch for row in _rows(each)] for batch in records))
    first = next(batches)
    paths, values = _choose_keys(first[:4096], request) if first else ([], set())
    if not paths:
        raise InputError("it holds no record with a state or a level; is it the recording?")
    known, step = {path for row in first[:4096] for path in row}, rows_a_batch(len(paths))

    def parts() -> Iterator[list[NDArray[Any]]]:
        for batch in chain([first], batches):
            rows = [row for row in batch if not values.isdisjoint(row)]
            request.notes.count("records with no state or level, skipped", len(batch) - len(rows))
            late = sum(not known.issuperset(row) for row in rows)
            request.notes.count("records with keys that the first lack, which were left out", late)
            for at in range(0, len(rows), step):
                yield [_column([row.get(path) for row in rows[at : at + step]]) for path in paths]

    leaves = Counter(path[-1:] for path in paths)

    def heading(path: _Path) -> str:
        """A key is its own heading, unless it is repeated or is only a position in a list."""
        if int in map(type, path[-1:]):
            return f"{path[-2]} {path[-1]}" if path[1:] else ""
        return " ".join(map(str, path[-1 if leaves[path[-1:]] == 1 else -2 :]))

    title = min((str(p[-2]) for p in values if p[1:]), default="")
    return read_parts(form, parts(), [*map(heading, paths)], None, request, live=live, title=title)


def _column(values: Any) -> NDArray[Any]:
    try:
        return np.array(values, np.float64)
    except (ValueError, TypeError, OverflowError):
        return np.array(values, object)
