"""NumPy's .npy: a table of states or levels, as an array of one or two dimensions.

The fields of a structured array are its columns. A complex array of one dimension holds IQ samples.
"""

import math
import warnings
from collections.abc import Iterator
from itertools import chain
from typing import Any, Final

import numpy as np
from numpy.lib import format as npy_format
from numpy.lib import recfunctions
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.traces.iq import samples
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Stream
from cradio.traces.tables import transpose
from cradio.traces.tables.columns import MAX_COLUMNS, Columns, Floats, Sample
from cradio.traces.text.values import NAN

MAGIC: Final = b"\x93NUMPY"
_BATCH_CELLS = 1 << 17
_SAMPLE_ROWS = 256


def read(stream: Stream, request: Request) -> Reading:
    shape, by_column, dtype = _header(stream)
    if dtype.kind == "c" and len(shape) == 1:
        order = "be" if dtype.str[0] == ">" else "le"
        return samples.read_raw("npy", f"cf{4 * dtype.itemsize}_{order}", stream, request)
    kinds = [dtype[name] for name in dtype.names] if dtype.names else [dtype]
    if any(each.kind not in "biuf" for each in kinds) or len(shape) > 2 - bool(dtype.names):
        raise InputError(
            f"it holds an array of {str(dtype)[:60]} and shape {shape}; save numbers or booleans, "
            "with slots down and channels across"
        )
    rows, width = (*shape, 1, 1)[:2]
    if request.options.transpose and len(shape) == 2:
        rows, width, by_column = width, rows, not by_column
    if not rows * width or width > MAX_COLUMNS:
        raise InputError(
            f"its array has {rows:,} slots of {width:,} channels; check it, or give --transpose"
        )
    batches = _batches(stream, dtype, rows, width, by_column, request)
    first = next(batches, np.zeros((0, 0)))
    if not len(first):
        raise InputError("it is cut before the end of its first row; save it again")
    head = first[:_SAMPLE_ROWS]
    sample = Sample(_kinds(head), head, np.zeros(head.shape[1], np.bool_))
    columns = Columns(dtype.names, sample, request)

    def converted() -> Iterator[NDArray[Any]]:
        done = 0
        for batch in chain([first], batches):
            if columns.seconds is not None:
                columns.add_times(batch[: columns.timing.wanted, columns.seconds])
            if columns.counter is not None:
                columns.count_rows(batch[:, columns.counter])
            values = batch[:, columns.wanted]
            yield columns.convert(_kinds(values), values, lambda row: f"row {done + row + 1}")  # noqa: B023
            done += len(batch)

    return columns.reading("npy", converted())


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
    if min(shape, default=1) < 0 or not dtype.itemsize:
        raise InputError("its .npy header, at byte 0, gives no sound size; save it again")
    return shape, by_column, dtype


def _kinds(values: Floats) -> NDArray[np.uint8]:
    return np.isnan(values).astype(np.uint8) * np.uint8(NAN)


def _batches(
    stream: Stream, dtype: np.dtype[Any], rows: int, width: int, by_column: bool, request: Request
) -> Iterator[Floats]:
    step = max(_BATCH_CELLS // width, min(_SAMPLE_ROWS, math.ceil(8 * _BATCH_CELLS / width)))
    whole = None
    if by_column and width > 1:
        if (size := rows * width * dtype.itemsize) > transpose.MAX_BYTES:
            raise InputError(
                f"an array stored channel by channel can have up to {transpose.MAX_BYTES >> 20} "
                "MiB; save numpy.ascontiguousarray of it, with slots down"
            )
        data = bytearray()
        while len(data) < size and (piece := stream.read(min(size - len(data), 1 << 20))):
            data += piece
        if len(data) < size:
            raise InputError(f"it is cut at byte {stream.offset:,}; copy or save it again")
        whole = np.frombuffer(data, dtype).reshape(width, rows).T
    for start in range(0, rows, step):
        count = min(step, rows - start)
        if whole is None:
            raw = stream.read(count * width * dtype.itemsize)
            batch = np.frombuffer(raw, dtype, len(raw) // (width * dtype.itemsize) * width)
        else:
            batch = whole[start : start + count]
        with np.errstate(all="ignore"):
            if dtype.names:
                values = recfunctions.structured_to_unstructured(batch, np.float64)
            else:
                values = batch.astype(np.float64).reshape(-1, width)
        yield values
        if batch.size < count * width:
            got = start + batch.size // width
            request.notes.add(f"it is cut after {got:,} of {rows:,} rows; those were read")
            return
    if stream.peek(1):
        request.notes.add(f"bytes after the array, from byte {stream.offset:,}, were ignored")
