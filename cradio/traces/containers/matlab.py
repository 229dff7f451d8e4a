"""MATLAB's .mat up to version 7, through SciPy. Version 7.3 is HDF5.

After a header of 128 bytes, each variable is a u32 type, a u32 length and its data. Type 15 is
such a variable again, compressed with zlib.
"""

import struct
import subprocess
import sys
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cradio.errors import import_extra
from cradio.traces.containers import choice
from cradio.traces.containers.arrays import Array, check_held
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import damage

_COMPRESSED = 15
_DEEPEST = 4
_LOAD = "import sys, scipy.io; scipy.io.loadmat(sys.argv[1], appendmat=False)"


def read(path: Path, request: Request) -> Reading:
    scipy_io = import_extra("scipy.io", "mat")
    with damage("a MATLAB file"), warnings.catch_warnings(action="ignore"):
        check_held("a .mat file before version 7.3", _unpacked_size(path))
        # A damaged type code crashes SciPy's reader, so another process tries the file first.
        trial = subprocess.run([sys.executable, "-P", "-c", _LOAD, path], capture_output=True)
        if trial.returncode < 0:
            raise ValueError("its reader crashed")
        variables = scipy_io.loadmat(path, appendmat=False)
        arrays: list[Array] = []
        for name, value in variables.items():
            if type(value).__name__ == "MatlabOpaque":
                note_object(name, "table" if "table'" in str(value) else "object", request)
            elif not name.startswith("__"):
                arrays += _arrays(name, value, _DEEPEST)
    return choice.read("mat", arrays, request)


def note_object(name: str, kind: str, request: Request) -> None:
    """Tables, strings and datetimes are stored in a form that only MATLAB can decode."""
    text = f"the MATLAB {kind[:20]} {name[:40]!r} cannot be read, and was left out"
    if kind.endswith("table") and not request.options.array:
        fix = "save it with writetable or table2array, or name another array with --array"
        request.notes.doubt(f"{text}; {fix}", "MATLAB")
    else:
        request.notes.add(text)


def _unpacked_size(path: Path) -> int:
    size = 0
    with path.open("rb") as file:
        tag = struct.Struct("<II" if file.read(128).endswith(b"IM") else ">II")
        while len(raw := file.read(tag.size)) == tag.size:
            kind, length = tag.unpack(raw)
            end = file.tell() + length
            if kind == _COMPRESSED:
                length = tag.unpack(zlib.decompressobj().decompress(file.read(1024), tag.size))[1]
            size += length
            file.seek(end)
    return size


def _arrays(name: str, value: Any, depth: int) -> Iterator[Array]:
    """A struct's fields are arrays of their own, and so is a cell array of names."""
    if type(value) is not np.ndarray or not depth:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _arrays(f"{name}.{field}", value.flat[0][field], depth - 1)
    elif value.dtype.names:  # an array of structs, each a row
        for field in value.dtype.names:
            if all(np.size(each) == 1 for each in value[field].flat):
                column = np.array([np.ravel(each)[0] for each in value[field].flat])
                yield from _arrays(f"{name}.{field}", column, depth - 1)
    elif not value.dtype.hasobject:
        yield Array.of(name, value)
    elif all(np.size(each) == 1 and np.asarray(each).dtype.kind == "U" for each in value.flat):
        yield Array.of(name, np.array([each.item() for each in value.flat]))
