"""Arrays as a table: a matrix with its axes, or a column an array."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.traces.reading import Index, Reading, Request
from cradio.traces.tables import layouts
from cradio.traces.tables.grid import MAX_COLUMNS, Batch, Grid, Sample, heads_columns
from cradio.traces.tables.rows import MAX_HELD_BYTES
from cradio.traces.text.times import is_time
from cradio.traces.text.values import EMPTY, NAN, NUMBER, Parsed, parse_cell

BATCH_CELLS: Final = 1 << 17
_SAMPLE_ROWS = 256

Parts: TypeAlias = Sequence[NDArray[Any]]
"""Some rows: arrays of one length, side by side. One of two dimensions is several columns."""


@dataclass(frozen=True, slots=True)
class Array:
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    pieces: Callable[[int], Iterator[NDArray[Any]]]
    """So many rows at a time."""

    @classmethod
    def of(cls, name: str, array: Any) -> "Array":
        """From anything that is sliced as NumPy's arrays are."""

        def pieces(step: int) -> Iterator[NDArray[Any]]:
            if not array.shape:
                yield np.atleast_1d(array[()])
            for start in range(0, array.shape[0] if array.shape else 0, step):
                yield array[start : start + step]

        return cls(name, array.shape, array.dtype, pieces)

    @property
    def own_name(self) -> str:
        """Without those of the groups that hold it."""
        return re.split(r"[/.@]", self.name)[-1]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def whole(self) -> NDArray[Any]:
        check_held(self.name, self.size * self.dtype.itemsize)
        pieces = list(self.pieces(max(1, self.shape[0] if self.shape else 1)))
        if not pieces or pieces[0].size < self.size:
            raise InputError(f"{self.name or 'it'} is cut; copy or save it again")
        return pieces[0]

    def turned(self) -> "Array":
        return Array.of(self.name, self.whole().T)

    def squeezed(self) -> "Array":
        """Without axes of length 1, where it is a vector or has over two."""
        shape = tuple(each for each in self.shape if each != 1)
        if shape == self.shape or not self.size:
            return self
        if not shape or self.shape[0] != 1:
            return Array(
                self.name,
                shape,
                self.dtype,
                lambda step: (each.reshape(-1, *shape[1:]) for each in self.pieces(step)),
            )
        return Array(
            self.name,
            shape,
            self.dtype,
            lambda step: Array.of("", self.whole().reshape(shape)).pieces(step),
        )


def check_held(name: str, size: int) -> None:
    if size > MAX_HELD_BYTES:
        raise InputError(
            f"{name or 'its array'} would have to be held in memory, and is over "
            f"{MAX_HELD_BYTES >> 20} MiB; save it as HDF5 or .npy, with a row for each slot"
        )


def rows_a_batch(width: int) -> int:
    if width > MAX_COLUMNS:
        raise InputError(f"its array has {width:,} channels; check it, or give --transpose")
    return max(BATCH_CELLS // width, min(_SAMPLE_ROWS, math.ceil(8 * BATCH_CELLS / width)))


def read_columns(
    form: str,
    arrays: Sequence[Array],
    headings: Sequence[str] | None,
    request: Request,
    preamble: str = "",
) -> Reading:
    """Arrays of one length, side by side. With no `headings`, a first row may give them."""
    width = sum(math.prod(each.shape[1:]) * len(each.dtype.names or "x") for each in arrays)
    step = rows_a_batch(width)
    batches = (
        [field for piece in pieces for field in _fields(piece)]
        for pieces in zip(*(each.pieces(step) for each in arrays), strict=False)
    )
    title = arrays[-1].own_name if len(arrays) == 1 or arrays[-1].shape[1:] else ""
    return read_parts(form, batches, headings, arrays[0].shape[0], request, preamble, title)


def _fields(piece: NDArray[Any]) -> list[NDArray[Any]]:
    return [piece[name] for name in piece.dtype.names] if piece.dtype.names else [piece]


def read_parts(
    form: str,
    batches: Iterator[Parts],
    headings: Sequence[str] | None,
    rows: int,
    request: Request,
    preamble: str = "",
    title: str = "",
) -> Reading:
    first = next(batches, None)
    if first is None or not len(first[0]):
        raise InputError("it is empty, or cut before the end of its first row; save it again")
    sample, skipped = _sample(first), 0
    if headings is None and heads_columns(sample, blank_corner=False):
        request.notes.add("the first row was taken for the header")
        names = sample.values[0].tolist()
        headings = [f"{each:.12g}" for each in names]
        if not 0 < names[0] < names[1]:
            headings = ["", *headings[1:]]
        first, skipped = [each[1:] for each in first], 1
        sample = _sample(first)

    def converted(wanted: Index) -> Iterator[Batch]:
        done = skipped
        for parts in chain([first], batches):
            if min(map(len, parts)) < max(map(len, parts)):
                raise InputError(f"one of its arrays is cut after row {done:,}; save it again")
            yield _batch(parts, wanted, done)
            done += len(parts[0])

    headings = headings or [""] * len(sample.clocks)
    grid = Grid(
        form, headings, sample, converted, preamble=preamble, rows=rows - skipped, title=title
    )
    return layouts.read(grid, request)


def _columns(parts: Parts) -> list[NDArray[Any]]:
    return [each for part in parts for each in (part.T if part.ndim > 1 else [part])]


def texts(column: NDArray[Any]) -> NDArray[np.bytes_]:
    if column.dtype.kind == "S":
        return np.char.strip(column.astype(f"S{min(128, max(1, column.itemsize))}"))
    words = [
        each
        if isinstance(each, bytes)
        else b""
        if each is None
        else str(each).encode(errors="replace")
        for each in column.tolist()
    ]
    return np.array([word[:128].strip() for word in words], "S")


def _parsed(part: NDArray[Any]) -> Parsed:
    if part.dtype.kind in "Mm":
        origin = np.zeros((), part.dtype)
        values = (part - origin) / np.timedelta64(1, "s")
    elif part.dtype.kind in "biuf":
        with np.errstate(all="ignore"):
            values = part.astype(np.float64, copy=False)
    else:
        words, inverse = np.unique(texts(part.ravel()), return_inverse=True)
        both = np.array([parse_cell(word) for word in words.tolist()]).reshape(-1, 2)[inverse]
        return both[:, 0].astype(np.uint8).reshape(part.shape), both[:, 1].reshape(part.shape)
    return np.isnan(values).view(np.uint8) * np.uint8(NAN), values


def _side_by_side(parts: Parts) -> Parsed:
    kinds, values = zip(*map(_parsed, parts), strict=True)
    return np.column_stack(kinds), np.column_stack(values)


def _sample(parts: Parts) -> Sample:
    parts = [each[:_SAMPLE_ROWS] for each in parts]
    columns, (kinds, values) = _columns(parts), _side_by_side(parts)
    clocks = [
        each.dtype.kind in "OSU"
        and not np.isin(kinds[:3, at], (NUMBER, EMPTY)).any()
        and all(map(is_time, texts(each[:3]).tolist()))
        for at, each in enumerate(columns)
    ]
    return Sample(kinds, values, np.array(clocks), lambda at: texts(columns[at]).tolist())


def _batch(parts: Parts, wanted: Index, done: int) -> Batch:
    edges = np.cumsum([0, *(math.prod(each.shape[1:]) for each in parts)])

    def column(at: int) -> NDArray[Any]:
        part = int(np.searchsorted(edges, at, "right")) - 1
        return parts[part][:, at - edges[part]] if parts[part].ndim > 1 else parts[part]

    def numbers(at: int) -> Floats:
        return _parsed(column(at))[1]

    last = parts[-1]
    if last.ndim > 1 and wanted.min() >= edges[-2]:
        own = wanted - edges[-2]
        in_a_row = (np.diff(own) == 1).all()
        kinds, values = _parsed(last[:, own[0] : own[-1] + 1] if in_a_row else last[:, own])
    else:
        kinds, values = _side_by_side([column(at) for at in wanted.tolist()])
    return Batch(
        kinds, values, numbers, lambda at: texts(column(at)), lambda row: f"row {done + row + 1}"
    )
