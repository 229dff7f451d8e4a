"""Reads arrays as a table: a matrix with its axes, or several vectors as columns."""

import math
import re
from collections.abc import Callable, Iterator, Sequence
from itertools import chain
from typing import Any, Final, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.traces.reading import Index, Reading, Request
from cradio.traces.tables.grid import MAX_COLUMNS, MAX_HELD_BYTES, Batch, Grid, heads_columns
from cradio.traces.tables.headings import read_heading
from cradio.traces.tables.slots import Table
from cradio.traces.text.values import NAN, Parsed, parse_cell

BATCH_CELLS: Final = 1 << 17
_SAMPLE_ROWS = 256

_Reader: TypeAlias = Callable[[int], Iterator[NDArray[Any]]]
"""Reads an array from its start, the given number of rows at a time."""
Parts: TypeAlias = Sequence[NDArray[Any]]
"""Some rows, as arrays of one length side by side. A two-dimensional part is several columns."""


class Array:
    def __init__(self, name: str, shape: tuple[int, ...], dtype: np.dtype[Any], pieces: _Reader):
        self.name, self.shape, self.dtype, self.pieces = name, shape, dtype, pieces
        self.size = math.prod(shape)
        self.own_name = re.split(r"[/.@]", name)[-1]  # without those of the groups that hold it
        self.heading = read_heading(self.own_name)

    @classmethod
    def of(cls, name: str, array: NDArray[Any]) -> "Array":
        def pieces(step: int) -> Iterator[NDArray[Any]]:
            rows = np.atleast_1d(array)
            return (rows[start : start + step] for start in range(0, len(rows), step))

        return cls(name, array.shape, array.dtype, pieces)

    def whole(self) -> NDArray[Any]:
        check_held(self.name, self.size * self.dtype.itemsize)
        pieces = list(self.pieces(max(1, self.shape[0] if self.shape else 1)))
        if not pieces or pieces[0].size < self.size:
            raise InputError(f"{self.name or 'it'} is cut; copy or save it again")
        return pieces[0]

    def transposed(self) -> "Array":
        return Array.of(self.name, self.whole().T)

    def squeezed(self) -> "Array":
        """The same array without its axes of length 1."""
        shape = tuple(each for each in self.shape if each != 1)

        def pieces(step: int) -> Iterator[NDArray[Any]]:
            if shape and self.shape[0] == 1:
                return Array.of("", self.whole().reshape(shape)).pieces(step)
            return (each.reshape(-1, *shape[1:]) for each in self.pieces(step))

        return self if shape == self.shape else Array(self.name, shape, self.dtype, pieces)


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
    **more: Any,
) -> Reading:
    """Reads arrays of one length side by side. Each field of a structured array is a column."""
    step = rows_a_batch(sum(math.prod(a.shape[1:]) * len(a.dtype.names or "x") for a in arrays))
    batches = (
        [each[name] if name else each for each in pieces for name in each.dtype.names or [""]]
        for pieces in zip(*(each.pieces(step) for each in arrays), strict=False)
    )
    title = arrays[-1].own_name if len(arrays) == 1 or arrays[-1].shape[1:] else ""
    return read_parts(form, batches, headings, arrays[0].shape[0], request, title=title, **more)


def read_parts(
    form: str,
    batches: Iterator[Parts],
    headings: Sequence[str] | None,
    rows: int | None,
    request: Request,
    **more: Any,
) -> Reading:
    """`headings` name the parts or the columns, or else a first row may. `more` goes to Grid."""
    first = next(batches, None)
    if first is None or not len(first[0]):
        raise InputError("it is empty, or cut before the end of its first row; save it again")
    sample, skipped = _sample(first), 0
    if headings is None and heads_columns(sample, blank_corner=False):
        request.notes.add("the first row was taken for the header")
        names = sample.values[0].tolist()
        headings = [f"{each:.12g}" for each in names]
        headings[0] = headings[0] if 0 < names[0] < names[1] else ""
        first, skipped = [each[1:] for each in first], 1
        sample = _sample(first)
    elif headings and len(headings) == len(first):
        headings = [
            f"{name} {at}" if part.ndim > 1 else name
            for name, part in zip(headings, first, strict=True)
            for at in range(math.prod(part.shape[1:]))
        ]

    def converted(wanted: Index) -> Iterator[Batch]:
        done = skipped
        for parts in chain([first], batches):
            if min(map(len, parts)) < max(map(len, parts)):
                raise InputError(f"one of its arrays is cut after row {done:,}; save it again")
            yield _batch(parts, wanted, done)
            done += len(parts[0])

    # A column of dates or durations is given in seconds, whatever its heading.
    kinds = [each.dtype.kind for each in first for _ in range(math.prod(each.shape[1:]))]
    units = ["time s" if kind in "Mm" else "" for kind in kinds]
    grid = Grid(form, headings or [""] * len(units), sample, converted, units, rows=rows, **more)
    return Table(grid, request).read()


def texts(column: NDArray[Any]) -> NDArray[np.bytes_]:
    if column.dtype.kind == "S":
        return np.char.strip(column.astype(f"S{min(128, max(1, column.itemsize))}"))
    cells = (b"" if each is None else each for each in column.tolist())
    words = (c if isinstance(c, bytes) else str(c).encode(errors="replace") for c in cells)
    return np.array([word[:128].strip() for word in words], "S")


def _parsed(part: NDArray[Any]) -> Parsed:
    if part.dtype.kind in "Mm":
        values = (part - np.zeros((), part.dtype)) / np.timedelta64(1, "s")
    elif part.dtype.kind in "biuf":
        values = part.astype(np.float64, copy=False)
    else:
        words, inverse = np.unique(texts(part.ravel()), return_inverse=True)
        both = np.array([parse_cell(word) for word in words.tolist()]).reshape(-1, 2)[inverse]
        return both[:, 0].astype(np.uint8).reshape(part.shape), both[:, 1].reshape(part.shape)
    return np.isnan(values).view(np.uint8) * np.uint8(NAN), values


def _sample(parts: Parts) -> Batch:
    return _batch([each[:_SAMPLE_ROWS] for each in parts], None, 0)


def _batch(parts: Parts, wanted: Index | None, done: int) -> Batch:
    """`done` rows came before. Without `wanted`, all the columns are parsed."""
    edges = np.cumsum([0, *(math.prod(each.shape[1:]) for each in parts)])

    def column(at: int) -> NDArray[Any]:
        part = int(np.searchsorted(edges, at, "right")) - 1
        return parts[part][:, at - edges[part]] if parts[part].ndim > 1 else parts[part]

    if wanted is not None and parts[-1].ndim > 1 and (own := wanted - edges[-2]).min() >= 0:
        in_a_row = (np.diff(own) == 1).all()
        kinds, values = _parsed(parts[-1][:, slice(own[0], own[-1] + 1) if in_a_row else own])
    else:
        chosen = parts if wanted is None else map(column, wanted.tolist())
        kinds, values = map(np.column_stack, zip(*map(_parsed, chosen), strict=True))
    return Batch(
        kinds,
        values,
        lambda at: _parsed(column(at))[1],
        lambda at: texts(column(at)),
        lambda row: f"row {done + row + 1}",
    )
