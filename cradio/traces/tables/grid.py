"""A table's cells, as text, a workbook or an array gives them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Final, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.slot.channels import Channel
from cradio.traces.reading import Index
from cradio.traces.text.values import NUMBER

MAX_COLUMNS: Final = 1 << 16

Kinds: TypeAlias = NDArray[np.uint8]
Texts: TypeAlias = NDArray[np.bytes_]


class Sample(NamedTuple):
    """The first rows."""

    kinds: Kinds
    values: Floats
    clocks: NDArray[np.bool_]
    """Which columns hold dates or times of day."""
    texts: Callable[[int], list[bytes]]


class Batch(NamedTuple):
    """Some rows: the columns that were asked for, and any other on request."""

    kinds: Kinds
    values: Floats
    numbers: Callable[[int], Floats]
    texts: Callable[[int], Texts]
    place: Callable[[int], str]
    """Names a row for a message."""


@dataclass(frozen=True, slots=True)
class Grid:
    format: str
    headings: Sequence[str]
    """One a column; empty where it has none."""
    sample: Sample
    batches: Callable[[Index], Iterator[Batch]]
    """All the rows, once only, given the columns that must hold states or levels."""
    units: Sequence[str] = ()
    preamble: str = ""
    recorded: Sequence[Channel] = ()
    """The channels, where `cradio record` wrote it."""
    live: bool = False
    rows: int | None = None
    """Where that is known beforehand."""
    title: str = ""
    """The name of the one array that holds the values."""


def heads_columns(sample: Sample, blank_corner: bool) -> bool:
    """Whether a first row of numbers, such as 0,1,2 or 2412,2417, names the columns."""
    down = sample.values[1:, 0]
    down = down[np.isfinite(sample.values[1:]).any(axis=1)]  # less rows that were never filled
    timed = len(down) > 0 and bool((down > 1e9).all())
    corner = int(sample.kinds[0, 0] != NUMBER or sample.clocks[0] or timed or _rises(down, 3))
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
