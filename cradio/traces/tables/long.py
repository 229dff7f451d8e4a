"""The long layout, where a row is one reading: a slot ends when a channel comes again."""

import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cradio.errors import InputError
from cradio.slot.arrays import Floats
from cradio.slot.channels import UNKNOWN
from cradio.traces import timeline
from cradio.traces.reading import Index, Notes, Request, listed
from cradio.traces.tables.grid import MAX_COLUMNS, Rows
from cradio.traces.text.lines import decode

_BATCH_CELLS = 1 << 19
_SPARSEST = 1000  # cells of the slots for each reading

_Rule = Callable[[Index, Floats | None], NDArray[np.bool_]]
"""Given the readings' channels and times, says which readings start a slot."""


class ChannelNumbers:
    """Numbers the channels in order of first appearance. A row that names none gets -1."""

    def __init__(self, notes: Notes) -> None:
        self._numbers: dict[float | str, int] = {}
        self.names: list[str] = []
        self._notes = notes

    def number(self, keys: NDArray[Any]) -> Index:
        found, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
        numbers = np.full(len(found), -1)
        for at in np.argsort(first).tolist():
            key = found[at].item()
            if isinstance(key, bytes):
                name = " ".join(decode(key, self._notes).split())
                key = unicodedata.normalize("NFKC", name).casefold()
            else:
                name = f"{key:.12g}" if abs(key) < np.inf else ""
            if name:
                numbers[at] = self._numbers.setdefault(key, len(self._numbers))
                self.names += [name] * (len(self._numbers) - len(self.names))
        if len(self.names) > MAX_COLUMNS:
            raise InputError(
                f"it names over {MAX_COLUMNS:,} channels or frequencies; check that "
                "--channel-column is the right one, and that its values come again"
            )
        return numbers[inverse]


def lacks_channels(rows: Rows) -> bool:
    """Whether the rows that come later may bring channels that these have not."""
    runs = rows.channels[np.flatnonzero(np.diff(rows.channels, prepend=-2))]
    return len(runs) < 2 * len(np.unique(runs))


def _occurrence(keys: Index) -> Index:
    """For each reading, how many of its channel came before."""
    order = np.argsort(keys, kind="stable")
    nth = np.empty_like(keys)
    nth[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return nth


def needs_sorting(rows: Rows) -> bool:
    if rows.times is None or not (np.diff(times := rows.stamps) < 0).any():
        return False
    own = times[rows.channels == rows.channels[0]]
    return timeline.is_unsorted(own) or not (np.diff(own) < 0).any()


def arrange(rows: Rows, request: Request) -> Rows:
    """All of a table's readings, in the order in which they are to be played."""
    if needs_sorting(rows):
        rows = rows.take(timeline.time_order(rows.stamps, request, _occurrence(rows.channels)))
    count = len(np.unique(rows.channels))
    if 1 < count == np.count_nonzero(np.diff(rows.channels)) + 1 <= len(rows.channels) / 2:
        request.notes.add(
            "the channels were listed or measured in turn, and their readings were put side by "
            "side, though they may be from different times"
        )
        if rows.times is not None:
            times = np.where(rows.channels == rows.channels[0], rows.times, np.nan)
            rows = rows._replace(times=times)
        rows = rows.take(np.argsort(_occurrence(rows.channels), kind="stable"))
    return rows


def _without_copies(rows: Rows, notes: Notes) -> Rows:
    """Readings that repeat the channel and time before them are copies, if all repeat the value."""
    same = np.flatnonzero(np.diff(rows.channels) == 0)
    again = same[:0] if rows.times is None else same[rows.times[same] == rows.times[same + 1]]
    count, differ = len(rows.values), (rows.values[again] != rows.values[again + 1]).any()
    if differ or not 0 < len(again) < 0.7 * count:
        return rows
    notes.count("readings that repeat the one before, time and all, left out", len(again))
    return rows.take(np.delete(np.arange(count), again))


class Gatherer:
    """Gathers readings into slots. The first readings show the channels and what ends a slot."""

    def __init__(self, first: Rows, names: list[str], notes: Notes) -> None:
        first = _without_copies(first, Notes())
        keys, self._notes = first.channels, notes
        self._count, head = len(names), keys[: 1 << 16]
        readings = np.bincount(keys)
        if len(rare := np.flatnonzero(20 * readings < np.median(readings))):
            notes.add(f"there are hardly any readings of {listed([names[at] for at in rare])}")
        first_seen = np.argsort(np.unique(keys, return_index=True)[1])
        order = first_seen.tolist()
        if all(re.search(r"\d", name) for name in names):
            order.sort(key=lambda key: _natural(names[key]))
        self.names = [names[key] for key in order]
        self._column = np.argsort(order)
        orders = (self._column, np.argsort(first_seen))
        rules: list[_Rule] = [*map(_by_order, orders), _by_repeat]
        counts = [np.count_nonzero(rule(head, None)) for rule in rules]
        # If a reading is lost, only a fixed order of channels keeps the slots in step.
        fewest = min(counts[:2])
        self._rule = rules[counts.index(fewest) if fewest <= 1.2 * counts[2] + 1 else 2]
        if first.times is not None:
            stamped = _by_time(head, first.times[: len(head)])
            once = len(np.unique(np.cumsum(stamped) * self._count + head)) >= 0.98 * len(head)
            if once and stamped.sum() <= 1.2 * min(counts) + 1:
                self._rule = _by_time
        if self._count * min(counts) > max(1 << 22, _SPARSEST * len(head)):
            raise InputError(
                f"its {self._count:,} channels hardly ever share a slot; "
                "check that --channel-column is the right one"
            )

    def gather(self, batches: Iterator[Rows]) -> Iterator[Rows]:
        waiting: list[Rows] = []
        for batch in batches:
            if (late := batch.channels >= self._count).any():
                what = "readings of channels that the first rows lack, left out"
                self._notes.count(what, np.count_nonzero(late))
                batch = batch.take(~late)
            rows = _without_copies(Rows.joined([*waiting, batch]), self._notes)
            if len(starts := np.flatnonzero(self._rule(rows.channels, rows.times))):
                yield from self._slots(rows, starts)
                waiting = [rows.take(slice(starts[-1], None))]
                if len(waiting[0].values) > 4 * MAX_COLUMNS:
                    raise InputError("its times stand still; give --time-column none")
        for rows in waiting:
            yield from self._slots(rows, np.array([0, len(rows.values)]))

    def _slots(self, rows: Rows, edges: Index) -> Iterator[Rows]:
        step, states = max(1, _BATCH_CELLS // self._count), rows.values.dtype == np.int8
        for at in range(0, len(edges) - 1, step):
            part = edges[at : at + step + 1]
            own = slice(part[0], part[-1])
            slot = np.repeat(np.arange(len(part) - 1), np.diff(part))
            cell = slot * self._count + self._column[rows.channels[own]]
            size, values = (len(part) - 1) * self._count, rows.values[own, 0]
            cells = np.full(size, UNKNOWN if states else np.nan, rows.values.dtype)
            cells[cell] = values
            again = self._rule is _by_time and len(cell) - np.count_nonzero(np.bincount(cell))
            if again:
                what = "readings that repeat a time and a channel, of which the busiest was kept"
                self._notes.count(what, int(again))
                (np.minimum if states else np.fmax).at(cells, cell, values)
            times = None if rows.times is None else rows.times[part[:-1]]
            yield Rows(cells.reshape(-1, self._count), times)


def _natural(name: str) -> list[Any]:
    parts = re.split(r"((?:^-)?\d+(?:\.\d+)?)", name)
    return [float(part) if at % 2 else part for at, part in enumerate(parts)]


def _by_order(ranks: Index) -> _Rule:
    return lambda keys, _: np.diff(ranks[keys], prepend=len(ranks)) <= 0


def _by_time(keys: Index, times: Floats | None) -> NDArray[np.bool_]:
    assert times is not None
    return np.asarray(np.diff(timeline.filled(times), prepend=np.inf) != 0)


def _by_repeat(keys: Index, _: Floats | None) -> NDArray[np.bool_]:
    starts = np.zeros(len(keys), np.bool_)
    seen = set(keys[:1].tolist())
    for at, key in enumerate(keys.tolist()):
        if key in seen:
            starts[at], seen = True, set()
        seen.add(key)
    return starts
