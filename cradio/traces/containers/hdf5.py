"""HDF5, through h5py. That includes netCDF-4, pandas' stores and MATLAB's version 7.3.

Data that a file only points to, in other files, are never read.
"""

import math
import pickletools
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final, cast

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, import_extra
from cradio.traces.containers import choice
from cradio.traces.containers.arrays import Array, check_held
from cradio.traces.containers.matlab import note_object
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import MAX_MEMBERS, Files, check_expansion, damage, guarded
from cradio.traces.tables.headings import read_heading

MAGIC: Final = b"\x89HDF\r\n\x1a\n"

_MOST_ATTRIBUTES = 64
_BOOKKEEPING = re.compile(r"^#|(^|/)_i_")  # MATLAB's references, and PyTables' search indexes
_BUILT_IN_FILTERS = {1, 2, 3, 4, 5, 6, 32000}  # HDF5's own, and h5py's LZF


def read(path: Path, files: Files, request: Request, *, matlab: bool) -> Reading:
    h5py = import_extra("h5py", "hdf5")
    arrays: list[Array] = []
    visited = 0

    def visit(name: str, item: Any) -> None:
        nonlocal visited
        if (visited := visited + 1) > 10 * MAX_MEMBERS:
            raise InputError(f"it has over {10 * MAX_MEMBERS:,} arrays; save the sweeps as one")
        if _BOOKKEEPING.search(name) or "not a netCDF variable" in _text(item, "NAME"):
            return
        if "block1_items" in name and not request.options.array:
            fix = 'save it with format="table", or name one block with --array'
            request.notes.doubt(f"pandas split its columns into blocks by their type; {fix}")
        if "MATLAB_object_decode" in item.attrs:
            note_object(name, _text(item, "MATLAB_class"), request)
        elif isinstance(item, h5py.Dataset) and item.shape is not None:
            if item.is_virtual or item.external:
                request.notes.add(f"{name[:40]!r} lies in other files, and was not opened")
            elif _text(item, "MATLAB_class") != "char":
                arrays.append(_array(name, item, matlab, path.stat().st_size))
        for key in list(item.attrs)[:_MOST_ATTRIBUTES]:
            kind = item.attrs.get_id(key).dtype
            if (kind.kind in "iufS" or h5py.check_string_dtype(kind)) and not key.startswith("_"):
                value = np.asarray(item.attrs[key])
                if value.ndim <= 1 and value.dtype.kind in "iufSOU":
                    arrays.append(Array.of(f"{name}/@{key}".lstrip("/"), value))

    with damage("HDF5"):
        file = files.stack.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=64 << 20))
        visit("", file)
        file.visititems(visit)
    return choice.read("mat" if matlab else "hdf5", arrays, request)


def _text(item: Any, key: str) -> str:
    value = item.attrs.get(key, "")
    return value.decode("latin-1") if isinstance(value, bytes) else str(value)


def _array(name: str, dataset: Any, transposed: bool, file_size: int) -> Array:
    """MATLAB stores its arrays `transposed`, and complex numbers as pairs."""
    shape = dataset.shape[::-1] if transposed else dataset.shape
    dtype = _named_columns(dataset) if "index_kind" in dataset.attrs else dataset.dtype

    def decoded(piece: NDArray[Any]) -> NDArray[Any]:
        if dtype.names == ("real", "imag"):
            return np.asarray(piece["real"] + 1j * piece["imag"])
        return _unpacked(piece, dataset) if dtype.kind in "iuf" else piece.view(dtype)

    def pieces(step: int) -> Iterator[NDArray[Any]]:
        check_expansion(dataset.size * dtype.itemsize, file_size)
        check_held(f"a chunk of {name}", math.prod(dataset.chunks or ()) * dtype.itemsize)
        _load_filters(dataset)
        for start in range(0, shape[0] if shape else 1, step):
            rows = slice(start, start + step) if shape else ...
            piece = dataset[..., rows].T if transposed and shape else dataset[rows]
            yield decoded(np.atleast_1d(piece))

    result = decoded(np.zeros(0, dataset.dtype)).dtype
    return Array(name, shape, result, lambda step: guarded("HDF5", pieces(step)))


def _unpacked(piece: NDArray[Any], dataset: Any) -> NDArray[Any]:
    """Applies netCDF's placeholders, its scale and offset, and its units of time or frequency."""
    attributes, units = dataset.attrs, _text(dataset, "units").lower()
    for key in {"_FillValue", "missing_value"} & set(attributes):
        piece = np.where(np.isin(piece, attributes[key]), np.nan, piece)
    if {"scale_factor", "add_offset"} & set(attributes):
        scale, offset = attributes.get("scale_factor", 1), attributes.get("add_offset", 0)
        piece = piece * np.asarray(scale, np.float64) + offset
    unit, _, since = units.partition(" since ")
    if (seconds := read_heading(unit).seconds) and since and piece.ndim == 1:
        date = re.match(r"\d{4}-\d\d-\d\d([ t]\d\d:\d\d(:\d\d)?)?", since)
        origin = np.datetime64(date[0].upper() if date else 0, "us")
        return np.asarray(origin + (piece * (seconds * 1e6)).round().astype("m8[us]"))
    hertz = read_heading(unit).hertz if unit.endswith("hz") and "/" not in unit else None
    return piece * np.float64(hertz) if hertz and not read_heading(dataset.name).hertz else piece


def _named_columns(table: Any) -> np.dtype[Any]:
    """pandas packs a table's columns into blocks, and lists each block's names in a pickle.

    The pickle is only disassembled, which runs nothing.
    """
    columns: Any = {}
    for field in table.dtype.names:
        (kind, offset), names = table.dtype.fields[field][:2], [field]
        if field != "index":
            codes = pickletools.genops(_text(table, f"{field}_kind").encode("latin-1"))
            names = [str(arg) for code, arg, _ in codes if code.name in ("UNICODE", "INT", "FLOAT")]
        if len(names) != (count := math.prod(kind.shape)):
            names = [f"{field} {at}" for at in range(count)]
        stated = _text(table, f"{field}_kind" if field == "index" else f"{field}_dtype")
        base = kind.base
        if time := re.match(r"(datetime|timedelta)64(?:\[(\w+))?", stated):
            base = np.dtype(f"{time[1]}64[{time[2] or 'ns'}]")
        columns |= {name: (base, offset + at * base.itemsize) for at, name in enumerate(names)}
    return cast("np.dtype[Any]", np.dtype(columns))


def _load_filters(dataset: Any) -> None:
    """Blosc, LZ4, Zstandard and the like come as plug-ins, which importing hdf5plugin registers."""
    properties = dataset.id.get_create_plist()
    for code, *_, name in map(properties.get_filter, range(properties.get_nfilters())):
        known = code in _BUILT_IN_FILTERS
        if not (known or code in import_extra("hdf5plugin", "hdf5").FILTERS.values()):
            raise InputError(
                f"it is compressed with {name.decode('latin-1')[:40]!r} (filter {code}), which "
                "cannot be read; save it with zlib or Blosc"
            )
