"""HDF5, through h5py: so also netCDF-4, and MATLAB's version 7.3, whose arrays lie turned.

Data that a file only points to, in other files, are never read.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, import_extra
from cradio.traces.containers import choice
from cradio.traces.containers.arrays import Array, check_held
from cradio.traces.folders import MAX_MEMBERS
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Files, check_expansion, damage, guarded

MAGIC: Final = b"\x89HDF\r\n\x1a\n"

_KIND = "HDF5"
_MOST_ATTRIBUTES = 64


def read(path: Path, files: Files, request: Request, *, matlab: bool) -> Reading:
    h5py = import_extra("h5py", "hdf5")
    arrays: list[Array] = []
    visited = 0

    def visit(name: str, item: Any) -> None:
        nonlocal visited
        if (visited := visited + 1) > 10 * MAX_MEMBERS:
            raise InputError(f"it has over {10 * MAX_MEMBERS:,} arrays; save the sweeps as one")
        if name.startswith("#"):  # MATLAB's own
            return
        if isinstance(item, h5py.Dataset) and item.shape is not None:
            if item.is_virtual or item.external:
                request.notes.add(f"{name[:40]!r} lies in other files, and was not opened")
            elif item.attrs.get("MATLAB_class") != b"char":
                arrays.append(_array(name, item, matlab, path.stat().st_size))
        for key in list(item.attrs)[:_MOST_ATTRIBUTES]:
            kind = item.attrs.get_id(key).dtype
            if (kind.kind in "iufS" or h5py.check_string_dtype(kind)) and not key.startswith("_"):
                value = np.asarray(item.attrs[key])
                if value.ndim <= 1 and value.dtype.kind in "iufSOU":
                    arrays.append(Array.of(f"{name}/@{key}".lstrip("/"), value))

    with damage(_KIND):
        file = files.stack.enter_context(h5py.File(path, "r", locking=False, rdcc_nbytes=64 << 20))
        visit("", file)
        file.visititems(visit)
    return choice.read("mat" if matlab else "hdf5", arrays, request)


def _array(name: str, dataset: Any, turned: bool, file_size: int) -> Array:
    shape = dataset.shape[::-1] if turned else dataset.shape
    paired = dataset.dtype.names == ("real", "imag")
    fill = dataset.attrs.get("_FillValue")
    scale, offset = dataset.attrs.get("scale_factor"), dataset.attrs.get("add_offset")

    def pieces(step: int) -> Iterator[NDArray[Any]]:
        check_expansion(dataset.size * dataset.dtype.itemsize, file_size)
        check_held(f"a chunk of {name}", math.prod(dataset.chunks or ()) * dataset.dtype.itemsize)
        for start in range(0, shape[0] if shape else 1, step):
            rows = slice(start, start + step) if shape else ...
            piece = np.atleast_1d(dataset[..., rows].T if turned and shape else dataset[rows])
            if paired:
                piece = piece["real"] + 1j * piece["imag"]
            if fill is not None and piece.dtype.kind in "iuf":  # as netCDF marks and packs
                piece = np.where(piece == fill, np.nan, piece)
            if scale is not None and piece.dtype.kind in "iuf":
                piece = piece * scale + (0 if offset is None else offset)
            yield piece

    dtype = np.dtype(np.complex128) if paired else dataset.dtype
    return Array(name, shape, dtype, lambda step: guarded(_KIND, pieces(step)))
