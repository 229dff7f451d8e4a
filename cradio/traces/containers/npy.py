"""NumPy's .npy, an array of one or two dimensions, and .npz, a zip archive of those.

The fields of a structured array are its columns. A complex array of one dimension holds IQ samples.
"""

import math
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Final

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.traces.containers import choice
from cradio.traces.containers.arrays import Array, check_held, read_columns
from cradio.traces.iq import samples
from cradio.traces.reading import Notes, Reading, Request
from cradio.traces.stream import Archive, Stream

MAGIC: Final = b"\x93NUMPY"

_MOST_ITEM_BYTES = 1 << 20


def read(stream: Stream, request: Request, name: str = "") -> Reading:
    array = _array(name, lambda: stream, request.notes)
    dtype, shape = array.dtype, array.shape or (1,)
    if dtype.kind == "c" and len(array.shape) == 1:
        order = "be" if dtype.str[0] == ">" else "le"
        return samples.read_raw("npy", f"cf{4 * dtype.itemsize}_{order}", stream, request)
    if dtype.hasobject or not choice.is_readable(array):
        raise InputError(
            f"it holds an array of {str(dtype)[:60]} and shape {array.shape}; save numbers or "
            "booleans, with slots down and channels across"
        )
    if not array.size:
        raise InputError(f"its array, of shape {shape}, is empty; save it again")
    if request.options.transpose and len(shape) == 2:
        array = array.transposed()
    return read_columns("npy", [array], dtype.names, request)


def read_archive(archive: Archive, request: Request) -> Reading:
    if len(archive.names) == 1:
        return read(archive.main(), request, archive.names[0].removesuffix(".npy"))
    arrays = []
    for name in archive.names:
        array = _array(name.removesuffix(".npy"), partial(archive.member, name), request.notes)
        if array.dtype.hasobject:
            request.notes.add(f"{array.name[:40]!r} is pickled, and was not opened")
        else:
            arrays.append(array)
    return choice.read("npz", arrays, request)


def _header(stream: Stream) -> tuple[tuple[int, ...], bool, np.dtype[Any]]:
    file: Any = stream
    try:
        old = npy_format.read_magic(file) == (1, 0)
        if not old and int.from_bytes(stream.peek(4)[:4], "little") > 1 << 20:
            raise ValueError("it is over 1 MiB long")
        reader = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
        with warnings.catch_warnings(action="ignore"):
            shape, by_column, dtype = reader(file, max_header_size=1 << 20)
    except InputError:
        raise
    except Exception as error:  # NumPy hands the header to Python's own parser
        raise InputError(
            f"its .npy header, at byte 0, is damaged ({str(error)[:80]}); save it again"
        ) from None
    if min(shape, default=1) < 0 or not 0 < dtype.itemsize <= _MOST_ITEM_BYTES or dtype.shape:
        raise InputError("its .npy header, at byte 0, gives no valid size; save it again")
    return shape, by_column, dtype


def _array(name: str, open_it: Callable[[], Stream], notes: Notes) -> Array:
    """`open_it` gives either a new stream each time, or the one whose header was read here."""
    shape, by_column, dtype = _header(open_it())
    rows, *others = shape or (1,)
    row_bytes = math.prod(others) * dtype.itemsize

    def pieces(step: int) -> Iterator[NDArray[Any]]:
        if not (source := open_it()).offset:
            _header(source)
        if by_column and row_bytes > dtype.itemsize:
            check_held("an array stored channel by channel", rows * row_bytes)
            if len(raw := source.read(rows * row_bytes)) < rows * row_bytes:
                raise InputError(f"it is cut at byte {source.offset:,}; copy or save it again")
            whole = np.frombuffer(raw, dtype).reshape(shape, order="F")
            yield from Array.of(name, whole).pieces(step)
            return
        for start in range(0, rows, step):
            count = len(raw := source.read(min(step, rows - start) * row_bytes)) // row_bytes
            yield np.frombuffer(raw, dtype, count * math.prod(others)).reshape(count, *others)
            if count < min(step, rows - start):
                notes.add(f"it is cut after {start + count:,} of {rows:,} rows; those were read")
                return
        if source.peek(1):
            notes.add(f"bytes after the array, from byte {source.offset:,}, were ignored")

    return Array(name, shape, dtype, pieces)
