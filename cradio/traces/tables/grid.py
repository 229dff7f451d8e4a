"""A table's cells as its container gives them, and its rows on their way to becoming slots."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.slot.channels import Channel
from cradio.traces.reading import Index
from cradio.traces.text.times import is_time
from cradio.traces.text.values import NUMBER, TEXT
from cradio.traces.timeline import filled

MAX_COLUMNS: Final = 1 << 16
MAX_HELD_BYTES: Final = 128 << 20
"""The most that is held in memory of a table that has to be sorted or transposed."""


class Batch(NamedTuple):
    """Some rows: the columns that were asked for, and any other on request."""

    kinds: NDArray[np.uint8]
    values: Floats
    numbers: Callable[[int], Floats]
    texts: Callable[[int], NDArray[np.bytes_]]
    place: Callable[[int], str]
    """Names a row for a message."""

    def is_clock(self, column: int) -> bool:
        """Whether a column of the sample holds dates or times of day."""
        rows = np.flatnonzero(self.kinds[:, column] == TEXT)[:3]
        return len(rows) > 0 and all(map(is_time, self.texts(column)[rows].tolist()))


@dataclass(frozen=True, slots=True)
class Grid:
    format: str
    headings: Sequence[str]
    """One for each column; empty where it has none."""
    sample: Batch
    """The first rows, with all their columns."""
    batches: Callable[[Index], Iterator[Batch]]
    """Reads all the rows, once, given the columns that must hold states or levels."""
    units: Sequence[str] = ()
    preamble: str = ""
    recorded: Sequence[Channel] = ()
    """The channels, where `cradio record` wrote it."""
    live: bool = False
    rows: int | None = None
    """The number of rows, where it is known beforehand."""
    title: str = ""
    """The name of the one array that holds the values."""


class Rows(NamedTuple):
    values: NDArray[Any]
    times: Floats | None = None
    keys: Index | None = None
    """The number of each row's channel, where a row is not a slot."""

    @property
    def channels(self) -> Index:
        assert self.keys is not None
        return self.keys

    @property
    def stamps(self) -> Floats:
        """The times, with those that are missing filled in."""
        assert self.times is not None
        return filled(self.times)

    def take(self, which: NDArray[Any] | slice) -> "Rows":
        return Rows._make(None if each is None else each[which] for each in self)

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        fields = zip(*parts, strict=True)
        joined = (None if each[0] is None else np.concatenate(each) for each in fields)
        return Rows._make(joined) if parts[1:] else parts[0]


def heads_columns(sample: Batch, blank_corner: bool) -> bool:
    """Whether a first row of numbers, such as 0,1,2 or 2412,2417, names the columns."""
    down = sample.values[1:, 0]
    down = down[np.isfinite(sample.values[1:]).any(axis=1)]  # skip rows that were never filled
    timed = len(down) > 0 and bool((down > 1e9).all())
    corner = int(sample.kinds[0, 0] != NUMBER or sample.is_clock(0) or timed or _rises(down, 3))
    names, body = sample.values[0, corner:], sample.values[1:, corner:]
    body = body[np.isfinite(body)]
    if not (len(body) and len(names) and (sample.kinds[0, corner:] == NUMBER).all()):
        return False
    if len(set(names.tolist())) < len(names) or not np.isfinite(names).all():
        return False
    if blank_corner and _rises(down, 2):
        return True
    if np.isin(body, (0, 1)).all():
        wordy = (sample.kinds[1:, corner:] != NUMBER).all()
        return bool(wordy or (names.max() > 1 and _rises(names, 2)))
    top, bottom = float(body.max()), float(body.min())
    apart = names.max() >= 0 and float(names.min()) > top + (top - bottom) / 2
    return _rises(names, 2) and bool(apart or names.min() >= 0 > top)


def _rises(values: Floats, fewest: int) -> bool:
    return len(values) >= fewest and bool((values[1:] > values[:-1]).all())
