"""Packs what the page fetches. static/feed.js unpacks it, and nothing else may rely on the format.

The layout is JSON, and holds what seldom changes. A frame is, in the host's byte order:

    uint32                   the length of the heading, a multiple of 4
    the heading              JSON
    float32 [channels]       the bars
    int16   [rows, paths]    each link's channel, or the node's, oldest row first
    uint8   [rows, channels] the cells
    uint8   [rows, channels] the levels, if the heading has their scale: 0 is none, 1 the lowest

Whatever grows with the channels is left to NumPy, which releases the interpreter's lock.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from cradio.daemon.page.figures import Bars
from cradio.daemon.page.waterfall import MOST_ROWS, Cell, History, Row

_LEVEL_STEPS = 254
_WIDEST_SPAN_DB = 150.0  # digital silence is at minus infinity, or near it


def pack_layout(name: str, history: History) -> bytes:
    return json.dumps(
        {
            "name": name,
            "channels": [each.name for each in history.channels],
            "centers_hz": [each.center_hz for each in history.channels],
            "links": history.links,
            "slot_seconds": history.period,
            "stride": history.stride,
            "most_rows": MOST_ROWS,
        }
    ).encode()


def pack_frame(heading: Mapping[str, Any], bars: Bars, rows: Sequence[Row]) -> bytes:
    cells = b"".join(row.cells for row in rows)
    levels, scale = _levels(rows, cells)
    whole = {
        # JSON has no NaN, and a page that could not read one figure would show none.
        **{key: None if _not_finite(value) else value for key, value in heading.items()},
        "bars": {"kind": bars.kind, "range": bars.range},
        "row_slots": [row.slot for row in rows],
        "row_reasons": [row.why_missed for row in rows],
        "levels": scale,
    }
    text = json.dumps(whole, separators=(",", ":"), default=np.generic.item).encode()
    text += b" " * (-len(text) % 4)
    paths = b"".join(row.path for row in rows)
    return b"".join(
        [np.uint32(len(text)).tobytes(), text, bars.values.tobytes(), paths, cells, levels]
    )


def _not_finite(value: object) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _levels(rows: Sequence[Row], cells: bytes) -> tuple[bytes, dict[str, float] | None]:
    if not any(row.levels_db for row in rows):
        return b"", None
    none = np.full(len(rows[0].cells), np.nan, np.float32).tobytes()
    levels = np.frombuffer(b"".join(row.levels_db or none for row in rows), np.float32)
    known = np.isfinite(levels) & (np.frombuffer(cells, np.uint8) >= Cell.BUSY)
    if not known.any():
        return b"", None
    high = float(levels.max(where=known, initial=-np.inf))
    low = max(float(levels.min(where=known, initial=np.inf)), high - _WIDEST_SPAN_DB)
    step = max((high - low) / _LEVEL_STEPS, 0.01)
    steps = (levels.clip(low, high) - low) / step + 1.5
    return np.where(known, steps, 0).astype(np.uint8).tobytes(), {"low": low, "step": step}
