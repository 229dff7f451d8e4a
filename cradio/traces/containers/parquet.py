"""Parquet, through PyArrow. A column of lists, all of one length, is read as that many columns."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, Final

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError, import_extra
from cradio.traces.containers.arrays import Parts, read_parts, rows_a_batch
from cradio.traces.reading import Reading, Request
from cradio.traces.stream import Files, check_expansion, damage, guarded
from cradio.traces.tables.grid import MAX_COLUMNS

MAGIC: Final = b"PAR1"

_UNEVEN = "its lists differ in length; save a row for each reading"


def read(path: Path, files: Files, request: Request) -> Reading:
    arrow, parquet = (import_extra(each, "parquet") for each in ("pyarrow", "pyarrow.parquet"))
    if request.options.transpose:
        raise InputError("--transpose does not apply to Parquet; give --channel-column")
    with damage("Parquet"):
        raw = files.stack.enter_context(path.open("rb"))
        file = files.stack.enter_context(parquet.ParquetFile(raw))
        # The metadata of single columns are not asked for: where damaged, they abort the process.
        metadata, names = file.metadata, file.schema_arrow.names
        sizes = [metadata.row_group(at).total_byte_size for at in range(file.num_row_groups)]
        rows = metadata.num_rows
        check_expansion(max(rows * len(names) // 8, sum(sizes)), path.stat().st_size)
        step = rows_a_batch(max(1, len(names), min(sum(sizes) // max(1, 8 * rows), MAX_COLUMNS)))

    def as_array(column: Any) -> NDArray[Any]:
        kind = column.type
        if arrow.types.is_dictionary(kind):
            return as_array(column.dictionary_decode())
        if arrow.types.is_decimal(kind) or arrow.types.is_boolean(kind):
            column = column.cast(arrow.float64())
        elif hasattr(kind, "value_field") and not arrow.types.is_nested(kind.value_type):
            if len(set(column.value_lengths().to_pylist())) > 1:
                raise InputError(_UNEVEN)
            return as_array(column.flatten()).reshape(len(column), -1)
        return np.asarray(column.to_numpy(zero_copy_only=False))

    def batches() -> Iterator[Parts]:
        done, shapes = 0, set()
        for batch in file.iter_batches(step, use_threads=False):
            parts = list(map(as_array, batch.columns))
            shapes.add(tuple(each.shape[1:] for each in parts))
            if len(shapes) > 1:
                raise InputError(_UNEVEN)
            files.fraction = (done := done + batch.num_rows) / max(1, rows)
            yield parts

    return read_parts("parquet", guarded("Parquet", batches()), names, rows, request)
