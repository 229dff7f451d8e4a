"""Rows on their way to becoming slots, and the holding of those that must be seen together."""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cradio.slot.arrays import Floats
from cradio.traces.reading import Index, Notes
from cradio.traces.timeline import TIMES_USED, filled

MAX_HELD_BYTES: Final = 128 << 20
"""Of the values and times of a table that has to be sorted or turned."""

_HEAD_CELLS = 1 << 17
_LIVE_SECONDS = 2.0
_FOOTER_ROWS = 8


class Rows(NamedTuple):
    values: NDArray[Any]
    times: Floats | None = None
    keys: Index | None = None
    """Each row's channel, where a row is not a slot."""

    @property
    def channels(self) -> Index:
        assert self.keys is not None
        return self.keys

    @property
    def stamps(self) -> Floats:
        """A time for every row."""
        assert self.times is not None
        return filled(self.times)

    def take(self, which: NDArray[Any] | slice) -> "Rows":
        values, times, keys = self
        return Rows(
            values[which],
            None if times is None else times[which],
            None if keys is None else keys[which],
        )

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        fields: list[Any] = [
            None if each[0] is None else np.concatenate(each) for each in zip(*parts, strict=True)
        ]
        return Rows(*fields)


def hold(
    batches: Iterator[Rows], needs_all: Callable[[Rows], bool], live: bool
) -> tuple[Rows | None, bool]:
    """The first rows, or all that fit if these show a need; and whether that is all there are."""
    held: list[Rows] = []
    rows = cells = size = 0
    began, asked = time.monotonic(), False
    for batch in batches:
        held.append(batch)
        rows, cells = rows + len(batch.values), cells + batch.values.size
        size += sum(each.nbytes for each in batch if each is not None)
        late = live and time.monotonic() - began > _LIVE_SECONDS
        if not asked and (cells >= _HEAD_CELLS or (live and rows >= TIMES_USED)):
            held, asked = [Rows.joined(held)], True
            late = late or not needs_all(held[0])
        if late or size > MAX_HELD_BYTES:
            return Rows.joined(held), False
    return Rows.joined(held) if held else None, True


def without_footer(batches: Iterator[Rows], notes: Notes) -> Iterator[Rows]:
    """Less a few last rows that have no time, where the rows before them all have."""
    waiting: list[Rows] = []
    timed, begun = True, False
    for batch in batches:
        if batch.times is not None and timed:
            batch, waiting = Rows.joined([*waiting, batch]), []
            assert batch.times is not None
            known = np.flatnonzero(np.isfinite(batch.times))
            end = int(known[-1]) + 1 if len(known) else 0
            tail = batch.values[end:]
            unused = (
                len(tail) <= _HEAD_CELLS and np.isnan(tail).all()
            )  # of an array made in advance
            timed = len(known) >= 0.9 * end and (len(tail) <= _FOOTER_ROWS or bool(unused))
            if timed and end < len(batch.values):
                batch, waiting = batch.take(slice(end)), [batch.take(slice(end, None))]
        if len(batch.values):
            begun = True
            yield batch
    for rows in waiting:
        if not begun:
            yield rows
        else:
            notes.count("last rows with no time, taken for a footer and skipped", len(rows.values))
