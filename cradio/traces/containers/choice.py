"""Finds the recording among a file's named arrays, and the axes that belong to it."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, unknown
from cradio.sensing import iq
from cradio.traces.containers.arrays import BATCH_CELLS, Array, read_columns, texts
from cradio.traces.iq import samples
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Stream
from cradio.traces.tables.channels import in_known_band
from cradio.traces.tables.grid import MAX_COLUMNS
from cradio.traces.tables.headings import Role, read_heading
from cradio.traces.text.lines import decode

_RATE = re.compile(r"(?i)fs|sr|rate|samp(le|ling)?_?(rate|freq\w*)")
_CENTER = re.compile(r"(?i)f[c0]|(cent(er|re)_?)?freq(uency)?|(input)?cent(er|re)")
_UNIT = re.compile(r"(?i)_[kmg]?hz$")


def _group(array: Array) -> str:
    return array.name.removesuffix(array.own_name).removesuffix("@")


def read(form: str, arrays: Sequence[Array], request: Request) -> Reading:
    arrays = list({each.name: each.squeezed() for each in arrays if each.size}.values())
    chosen = _choose(arrays, request)
    main = chosen[0]
    if main.dtype.kind == "c":
        return _read_samples(form, main, arrays, request)
    if main.dtype.names or len(main.shape) == 1:
        headings = [name for each in chosen for name in each.dtype.names or [each.own_name]]
        return read_columns(form, chosen, headings, request)
    nearest_first = sorted(arrays, key=lambda each: _group(each) != _group(main))
    return _read_matrix(form, main, nearest_first, request)


def is_readable(array: Array) -> bool:
    if array.dtype.names:
        fields = [array.dtype[name] for name in array.dtype.names]
        plain = all(each.base.kind in "biufMmSUO" and each.ndim <= 1 for each in fields)
        return plain and len(array.shape) == 1
    return array.dtype.kind in "biufc" and 1 <= len(array.shape) <= 2 - (array.dtype.kind == "c")


def _vectors(arrays: Sequence[Array], length: int) -> list[Array]:
    return [each for each in arrays if each.shape == (length,) and not _is_table(each)]


def _is_table(array: Array) -> bool:
    return bool(array.shape[1:]) or array.dtype.kind in "cV"


def _choose(arrays: Sequence[Array], request: Request) -> list[Array]:
    """One array, or vectors of one length that are the columns of a table."""
    shown = ", ".join(
        f"{each.name[:40]!r} ({' x '.join(map(str, each.shape))})"
        for each in sorted(arrays, key=lambda each: -each.size)[:12]
        if each.shape
    )
    found = list(filter(is_readable, arrays))
    if (name := request.options.array) is not None:
        name = name.strip("/")
        named = [each for each in arrays if each.name == name]
        named = named or [each for each in arrays if each.own_name == name]
        named = named or [each for each in arrays if _group(each)[:-1] == name]
        if not named:
            raise InputError(f"--array: {unknown('array', name, [each.name for each in arrays])}")
        found = list(filter(is_readable, named))
    else:
        asides = (Role.TIME, Role.CHANNEL, Role.COUNTER, Role.OTHER)
        likely = [each for each in found if _is_table(each) or each.heading.role not in asides]
        found = [each for each in likely if each.heading.role not in asides]
        # A vector as long as a side of a matrix belongs to it, whatever their names.
        sides = {(side,) for each in likely if each.shape[1:] for side in each.shape}
        axes = [each for each in found if each.shape in sides and not _is_table(each)]
        if axes == found and not any(each.heading.role is Role.LEVEL for each in axes):
            found = likely
    if not found:
        raise InputError(
            f"it has {shown and shown + ', but '}no table of numbers or vector of IQ samples"
            f"{' by that name' * bool(name)}; save one with slots down and channels across"
        )
    # Beside a table, a vector is an axis, and a far smaller array is a setting.
    tables = [each for each in found if _is_table(each)]
    largest = max(each.size for each in found)
    found = [each for each in found if 10 * each.size >= largest]
    found = [each for each in found if each in tables] or found
    main = found[0]
    if main not in tables and len({(each.shape, _group(each)) for each in found}) == 1:
        alike = [each for each in _vectors(arrays, main.size) if _group(each) == _group(main)]
        roles = (Role.TIME, Role.CHANNEL)
        return [each for each in alike if each in found or not name or each.heading.role in roles]
    if len(found) > 1:
        raise InputError(
            f"it has several arrays that could be the recording: {shown}; choose one, as in "
            f"--array {max(found, key=lambda each: each.size).name[:80]!r}"
        )
    if name is None and sum(bool(each.shape) for each in arrays) > 1:
        request.notes.add(f"of {shown}, {main.name[:40]!r} was read; choose another with --array")
    return [main]


def _read_matrix(form: str, main: Array, others: Sequence[Array], request: Request) -> Reading:
    def axis(length: int, role: Role) -> Array | None:
        fitting = _vectors(others, length)
        named = [each for each in fitting if each.heading.role is role]
        unnamed = (each for each in fitting if each.heading.role is Role.UNKNOWN)
        return next(iter(named), None) or next((each for each in unnamed if _is(each, role)), None)

    rows, width = main.shape
    slots_down = sum(map(bool, (axis(rows, Role.TIME), axis(width, Role.CHANNEL))))
    slots_across = sum(map(bool, (axis(width, Role.TIME), axis(rows, Role.CHANNEL))))
    if request.options.transpose or slots_across > slots_down:
        main, (width, rows) = main.transposed(), main.shape
        if not request.options.transpose:
            request.notes.add(f"{main.name[:40]!r} has a row for each channel, as its axes show")
    times, places = axis(rows, Role.TIME), axis(width, Role.CHANNEL)
    stated = "\n".join(f"{name}: {value:.12g}" for name, value in _numbers(others).items())
    headings = ["I", "Q"] if width == 2 and "iq" in main.own_name.lower() else None
    if times or places:
        headings = _names(places) if places and width <= MAX_COLUMNS else [""] * width
    if times and headings:
        headings.insert(0, times.own_name if times.heading.role is Role.TIME else "time")
    return read_columns(form, [*filter(None, [times]), main], headings, request, preamble=stated)


def _is(vector: Array, role: Role) -> bool:
    """Whether the values show that a vector is this kind of axis, where its name does not."""
    first: NDArray[Any] = next(vector.pieces(256))
    if first.dtype.kind in "OSU":
        # pandas' axis0 names the columns of all blocks together.
        return role is Role.CHANNEL and not vector.name.endswith("axis0")
    if first.dtype.kind in "Mm":
        return role is Role.TIME
    if len(first) < 2 or not (first[1:] > first[:-1]).all():
        return False
    if role is Role.TIME:
        return bool(first[0] > 1e12 or (1e9 < first[0] < 2.1e9 and first[1] - first[0] < 1e3))
    in_hertz = 1e6 <= first[0] < 3e11 and first[1] - first[0] >= 1e3
    return bool(in_hertz or vector.heading.of_frequency or in_known_band(first * 1e6))


def _names(axis: Array) -> list[str]:
    values = axis.whole()
    if values.dtype.kind not in "iuf":
        return [decode(each) for each in texts(values).tolist()]
    # Going through text keeps 433.1 in single precision from becoming 433.100006.
    numbers = values.astype(str).astype(np.float64) * (axis.heading.hertz or 1)
    return [f"{each:.12g}" for each in numbers.tolist()]


def _numbers(arrays: Sequence[Array]) -> dict[str, float]:
    """The settings that are stored beside the recording."""
    single = [each for each in arrays if not each.shape and each.dtype.kind in "iuf"][:64]
    return {each.own_name: float(each.whole()[0]) for each in reversed(single)}


def _read_samples(form: str, main: Array, arrays: Sequence[Array], request: Request) -> Reading:
    numbers = {
        _UNIT.sub("", name): value * (read_heading(name).hertz or 1)
        for name, value in _numbers(arrays).items()
    }
    if numbers.get("XDelta", 0) > 0:  # as analysers give the time between samples
        numbers["fs"] = round(1 / numbers["XDelta"], 3)
    numbers = {name: value for name, value in numbers.items() if 1 <= value <= 1e12}

    def stated(pattern: re.Pattern[str]) -> float | None:
        return next((value for name, value in numbers.items() if pattern.fullmatch(name)), None)

    stream = Stream((each.astype("<c8").tobytes() for each in main.pieces(BATCH_CELLS)), "")
    return samples.read_stated(form, iq.CF32, stream, stated(_CENTER), stated(_RATE), request)
